import bz2
import csv
import gzip
import io
import json
import lzma
import subprocess
import sys

import pytest

import decomp
from decomp.cli import main
from decomp.cli.progress import PlainProgress
from qp.result import Record
from tests.files import EXAMPLES, assert_same_problem, chain_of_stages, edited
from tests.support import cases, highs, needs_data

BAKERY = EXAMPLES / "bakery"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in `tmp_path`; returns its status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return command


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def table(path):
    with open(path, newline="", encoding="utf-8") as stream:
        return {(line["kind"], line["name"]): line for line in csv.DictReader(stream)}


@pytest.mark.parametrize("name", ["bakery", "workshops.mps", "portfolio.lp"])
def test_json_is_alone_on_standard_output(run, name):
    status, out, err = run("solve", EXAMPLES / name, "--json", "--jobs", 1)
    facts = strict(out)
    assert (status, facts["status"]) == (0, "optimal")
    assert facts["objective"] == pytest.approx(highs(decomp.read(EXAMPLES / name).problem)[1], abs=1e-7, rel=1e-7)
    assert err.splitlines()[-1].split()[0] == str(facts["iterations"])


def test_solution_and_plot(run, tmp_path):
    names = ("CHAIRS1", "=A1"), ("TABLES1", '-t,"1'), ("TIMBER", "@wood")
    edited("workshops.dec", tmp_path, names[2])
    model = edited("workshops.mps", tmp_path, *names)
    status, out, err = run("solve", model, "--solution", "s.csv", "--plot", "p.png", "--quiet")
    assert (status, out.split()[:2], err) == (0, ["status", "optimal"], "")
    lines, expected = table("s.csv"), decomp.solve(decomp.read(model))
    assert len(lines) == 9 and lines["column", "'=A1"]["block"] == "1"
    assert float(lines["column", "'-t,\"1"]["value"]) == pytest.approx(expected.x[1])
    timber = lines["row", "'@wood"]
    assert [float(timber[name]) for name in ("block", "value", "dual")] == pytest.approx([0, 200, expected.y[4]])
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_infeasible_gives_null_and_the_ray(run, tmp_path):
    model = edited("workshops.mps", tmp_path, ("TIMBER    200", "TIMBER    -1"))
    status, out, _ = run("solve", model, "--json", "--solution", "s.csv")
    assert (status, strict(out)["status"], strict(out)["objective"]) == (1, "infeasible", None)
    assert float(table("s.csv")["row", "TIMBER"]["ray"]) != 0


@pytest.mark.parametrize(("flag", "ending"), [("--max-iter", "iteration_limit"), ("--time-limit", "time_limit")])
def test_limits(run, flag, ending):
    status, out, _ = run("solve", BAKERY, "--json", flag, 0)
    assert (status, strict(out)["status"]) == (1, ending)


def test_ctrl_c_while_solving_reports_the_best_point(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(PlainProgress, "record", interrupt)
    status, out, _ = run("solve", BAKERY, "--json", "--solution", "s.csv")
    assert (status, strict(out)["status"], len(table("s.csv"))) == (1, "interrupted", 44)
    monkeypatch.setattr(decomp, "read", interrupt)
    assert run("solve", BAKERY) == (1, "", "decomp: interrupted\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "missing.mps"], "missing.mps: no such file"),
        (["solve", "x" * 5000], "no such file"),
        (["solve", BAKERY, "--method", "simplex"], "invalid choice"),
        (["solve", BAKERY, "--tol", "nan"], "--tol: expected a number between 0 and 1"),
        (["solve", BAKERY, "--scenarios", "2.5"], "--scenarios: expected a whole number"),
        (["solve", BAKERY, "--jobs", "0"], "jobs"),
        (["solve", BAKERY, "--max-scenarios", "5"], "6 scenarios are more than the limit of 5"),
        (["solve", BAKERY, "--solution", "no/s.csv"], "there is no folder no"),
        (["solve", BAKERY, "--solution", "."], "it is a folder"),
        (["solve", BAKERY, "--plot", "p.doc"], "must end in one of: .png"),
        (["solve", BAKERY, "--plot", "p.png", "--solution", "./p.png"], "it is also another output"),
        (["solve", BAKERY, "--solution", "s.xlsx"], "cannot be written as .xlsx"),
        (["solve", BAKERY, "--solution", "s.csv.zip"], "cannot be written as .zip"),
        (["solve", BAKERY, "--solution", "-", "--json"], "both need standard output"),
        (["convert", BAKERY, "out.lp"], "must end in .mps"),
        ([], "required"),
    ],
)
def test_bad_input_is_refused_before_any_work(run, tmp_path, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out, list(tmp_path.iterdir())) == (2, "", [])
    assert message in err and "primal" not in err


def test_solution_is_compressed_or_printed_as_its_name_says(run, tmp_path):
    run("solve", BAKERY, "--solution", "s.csv")
    plain = (tmp_path / "s.csv").read_bytes()
    status, out, err = run("solve", BAKERY, "--solution", "-")
    assert (status, out.encode(), len(list(tmp_path.iterdir()))) == (0, plain, 1) and "optimal" in err
    for suffix, module in {"gz": gzip, "BZ2": bz2, "xz": lzma}.items():
        run("solve", BAKERY, "--solution", f"s.csv.{suffix}")
        assert module.decompress((tmp_path / f"s.csv.{suffix}").read_bytes()) == plain


def test_relaxed_integers_are_reported(run, tmp_path):
    model = edited("workshops.mps", tmp_path, (" UP", " UI BND TABLES1 99\n UI"))
    answer = strict(run("solve", model, "--json", "--method", "schur")[1])
    assert answer["relaxed_integers"] == answer["info"]["relaxed_integers"] == 2
    assert "2 integer columns were relaxed" in answer["message"]
    assert "2 integer columns, so" in run("solve", model, "--quiet")[1]
    assert strict(run("inspect", model, "--json")[1])["relaxed_integers"] == 2
    assert strict(run("solve", BAKERY, "--json")[1])["relaxed_integers"] == 0


def test_a_sample_shows_its_branching(run, tmp_path):
    model = chain_of_stages(tmp_path, 4)
    _, out, err = run("solve", model, "--scenarios", 30)
    assert "branching   3 x 3 x 3.33\n" in out and "3 stages have too few outcomes" in err
    _, out, err = run("inspect", model, "--scenarios", 125, "--json")
    assert (strict(out)["branching"], err) == ([5, 5, 5], "")


def test_warning_is_one_line(run, tmp_path):
    model = edited("workshops.mps", tmp_path, (" UP", " UI"))
    assert run("inspect", model)[2] == f"decomp: warning: {model}, line 26: {decomp.io.text.RELAXED}\n"


def test_inspect(run, tmp_path):
    status, out, _ = run("inspect", BAKERY, "--json", "--scenarios", "1e2", "--plot", "s.svg")
    expected = {"rows": 301, "columns": 401, "blocks": 100, "linking_columns": 1, "scenarios": 100, "stages": 2}
    assert status == 0 and expected.items() <= strict(out).items() and (tmp_path / "s.svg").exists()
    assert strict(out)["method"] == decomp.solve(decomp.read(BAKERY, scenarios=100)).method
    assert "rows per block     2\n" in run("inspect", EXAMPLES / "workshops.mps")[1]


def test_convert(run, tmp_path):
    assert run("convert", BAKERY, "flat.mps", "--scenarios", 5, "--seed", 3)[0] == 0
    flat, original = decomp.read("flat.mps"), decomp.read(BAKERY, scenarios=5, seed=3)
    assert_same_problem(flat.problem, original.problem)
    assert flat.col_block.tolist() == original.col_block.tolist()


def test_inputs_are_never_overwritten(run, tmp_path):
    model, dec = edited("workshops.mps", tmp_path), edited("workshops.dec", tmp_path)
    assert "it is also an input" in run("convert", model, "workshops.mps")[2]
    assert "it is also an input" in run("solve", model, "--solution", dec)[2]
    assert run("convert", model, "workshops.qps")[0] == 0
    assert [file.read_text() for file in (model, dec)] == [(EXAMPLES / file.name).read_text() for file in (model, dec)]


@needs_data
def test_power_flow(run):
    case = cases("opf")["pglib_opf_case5_pjm"]
    status, out, _ = run("solve", case["paths"][0], "--json", "--solution", "s.csv")
    assert (status, strict(out)["objective"]) == (0, pytest.approx(float(case["optimum"]), rel=1e-4))
    facts = strict(run("inspect", case["paths"][0], "--json", "--areas", 2)[1])
    assert (facts["kind"], facts["blocks"]) == ("NLP", 2)
    assert "nonlinear" in run("convert", case["paths"][0], "out.mps")[2]


def test_terminal_gets_the_live_display(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    assert main(["solve", str(BAKERY)]) == 0
    assert "\x1b[" in terminal.getvalue() and "4.55000" in terminal.getvalue()


def test_long_logs_are_thinned(capsys):
    progress = PlainProgress()
    for k in range(1, 5001):
        progress.record(Record(k, k / 1024, 0, 0, 0, 0))
    assert len(capsys.readouterr().err.splitlines()) == 1 + 200 + 4


def test_as_a_process():
    done = subprocess.run([sys.executable, "-m", "decomp", "solve", __file__], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.endswith("line 1: expected a section header, found 'import'\n")
