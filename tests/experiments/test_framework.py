import csv

import numpy as np
import pytest

import experiments.__main__ as command
import qp
from decomp.models import klee_minty
from decomp.plot.style import new_figure
from experiments.framework import add_legend, catalogue, experiment, public_case, reference_optimum, verdict
from tests.support import needs_data


@experiment({"gossis-table-9.1": "A table"})
def good(session):
    right = session.solve("right", klee_minty(3), "barnes")
    wrong = session.check("wrong", right.result, optimum=2.0)
    cut = session.solve("cut", klee_minty(3), "barnes", max_iter=1)
    rows = [{"value": run.cell(0.123456), "published value": 7} for run in (right, wrong, cut)]
    session.table("gossis-table-9.1", rows, verdict(False, "a claim", "The evidence"))


@experiment({"gossis-table-9.2": "Needs data"})
def needy(session):
    public_case("netlib", "afiro")


@experiment({"gossis-table-9.3": "Breaks"})
def broken(session):
    raise RuntimeError("a fault")


@experiment({"gossis-table-9.4": "Is interrupted"})
def interrupted(session):
    session.check("stopped", qp.solve(klee_minty(3), "barnes", callback=lambda record: True), 1.0)


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.delenv("DECOMP_DATA", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def run(scripts, *names):
        monkeypatch.setattr(command, "catalogue", lambda: {name: e for e in scripts for name in e.titles})
        return command.main([*names, "--out", str(tmp_path)])

    return run


def test_failed_runs_show_as_failed(run, tmp_path):
    assert run([good], "gossis-table-9.1") == 0
    assert list(csv.reader((tmp_path / "gossis-table-9.1.csv").read_text().splitlines())) == [
        ["value", "published value"],
        ["0.123456", "7"],
        ["failed (wrong objective)", "7"],
        ["failed (iteration_limit)", "7"],
    ]
    assert "| 0.123 | 7 |" in (tmp_path / "gossis-table-9.1.md").read_text()
    assert "Does not hold: a claim. The evidence." in (tmp_path / "README.md").read_text()


def test_missing_data_and_faults_spare_the_other_tables(run, tmp_path, capsys):
    assert run([needy, good], "all") == 0
    log = capsys.readouterr().err
    assert "python -m experiments fetch" in log and "Skipped for want of public problems: gossis-table-9.2" in log
    assert run([needy], "gossis-table-9.2") == 1
    assert run([broken], "all") == 1
    page = (tmp_path / "README.md").read_text()
    assert page.index("Does not hold") < page.index("Not run") < page.index("a fault")


def test_an_interrupted_run_keeps_its_finished_tables(run, tmp_path):
    assert run([good, interrupted, broken], "all") == 130
    files = {"README.md", "index.json", "gossis-table-9.1.csv", "gossis-table-9.1.md"}
    assert {path.name for path in tmp_path.iterdir()} == files


def test_a_quick_run_leaves_the_full_tables_alone(run, tmp_path, monkeypatch, capsys):
    assert run([good], "all", "--quick") == run([good], "all", "--quick") == run([good], "all") == 0
    with pytest.raises(SystemExit, match="2"):
        run([good], "all", "--quick")
    assert "results of a full run" in capsys.readouterr().err
    monkeypatch.chdir(tmp_path)
    assert command.main(["all"]) == command.main(["all", "--quick"]) == 0
    full, quick = (tmp_path / folder / "gossis/gossis-table-9.1.md" for folder in ("figures", "figures/quick"))
    assert "Quick" not in full.read_text() and "Quick" in quick.read_text()


def test_a_legend_lists_what_can_be_seen():
    figure = new_figure(4, 3)
    axes = figure.subplots()
    for label, y in {"a": [1, 2], "b": [1, 2.001], "c": [2, 1], "d": [np.nan, np.nan]}.items():
        axes.plot([0, 1], y, label=label)
    remarks = add_legend(figure, [axes], 2)
    assert [text.get_text() for text in figure.legends[0].texts] == ["a", "b", "c"]
    assert "coincide: a; b." in remarks and "no curve, for: d." in remarks


def test_bad_input(run, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        run([good], "gossis-table-91")
    assert "did you mean gossis-table-9.1" in capsys.readouterr().err
    (tmp_path / "README.md").write_text("Someone's own page")
    with pytest.raises(SystemExit, match="2"):
        run([good], "all")
    assert (tmp_path / "README.md").read_text() == "Someone's own page"


def test_list_shows_every_name(capsys):
    assert command.main(["list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(catalogue())


@needs_data
@pytest.mark.parametrize(("folder", "name"), [("netlib", "afiro"), ("smps", "lands"), ("dec", "gap8_4")])
def test_public_cases_agree_with_highs(folder, name):
    case = public_case(folder, name)
    assert reference_optimum(case.read()) == pytest.approx(case.optimum)
