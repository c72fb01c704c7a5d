"""The benchmark counts only right answers, gives its peers the same problem, and keeps its rows."""

import math
from functools import partial

import numpy as np
import pytest

import decomp
import qp
from experiments.benchmark import bench, general, layer, main, opf, peers, profile, solvers, structured
from experiments.fetch import read_index
from experiments.measuring import checks
from experiments.measuring.child import Child
from experiments.measuring.sheet import Sheet
from tests.experiments import tasks
from tests.support import highs, needs_data


def run(solver, objective=1.0, seconds=1.0, status="optimal", **more):
    row = {"solver": solver, "status": status, "seconds": seconds, "objective": objective, "infeasibility": 0.0}
    return row | {"accuracy": 1e-6, "limit": 100.0} | more


def cut(solver, limit):
    return {"solver": solver, "status": "cut off", "accuracy": 1e-6, "limit": limit}


def verdicts(rows, optimum=None):
    bench.judge(rows, optimum)
    return [row["verdict"] for row in rows]


def test_only_feasible_answers_at_the_optimum_count():
    rows = [run("auto"), run("piqp", 1.001), run("ipx", infeasibility=1e-3), run("hipo", status="unknown")]
    rows += [run("schur", status="inaccurate"), cut("simplex", 3.0)]
    assert verdicts(rows, 1.0) == ["correct", "objective off", "not feasible", "correct", "inaccurate", "cut off"]


def test_without_a_known_optimum_an_answer_needs_a_proof_or_a_second():
    assert verdicts([run("auto", **{"KKT error": 1e-9}), run("piqp", 1.1)]) == ["correct", "objective off"]
    assert verdicts([run("auto", **{"KKT error": 1e-2})]) == ["unconfirmed"]
    assert verdicts([run("auto", 1.1), run("piqp"), run("ipx")]) == ["objective off", "correct", "correct"]


@pytest.mark.parametrize(
    ("others", "ratio"),
    [
        ([run("piqp", seconds=12.0), cut("ipx", 12.0)], "6"),
        ([run("piqp", seconds=4.0), cut("ipx", 4.0)], "2"),
        ([run("piqp", 2.0, 0.1), cut("ipx", 30.0)], "> 15"),
        ([run("piqp", seconds=12.0), cut("ipx", 6.0)], "> 3"),
        ([run("piqp", seconds=12.0), cut("ipx", 12.0) | {"status": "unavailable: no module"}], "6"),
    ],
)
def test_a_cut_off_gives_a_lower_bound(others, ratio):
    ours, rivals = run("auto", seconds=2.0), others + [cut(name, 30.0) for name in ("hipo", "clarabel", "simplex")]
    bench.judge([ours, *rivals], 1.0)
    assert bench.ratio(rivals, ours) == ratio


def test_means_and_profiles():
    assert general.shifted_mean([0.0, 3.0], 1.0) == pytest.approx(1.0)
    curves = profile.slowdowns({"a": [1.0, 6.0, math.nan], "b": [2.0, 2.0, 5.0]})
    assert (curves["a"].tolist(), curves["b"].tolist()) == ([1, 3], [1, 1, 2])


def test_a_sheet_replaces_only_the_rows_that_are_run_again(tmp_path):
    sheet = partial(Sheet, tmp_path / "s", "title", lambda sheet: ([{"cases": len(sheet.cases)}], []))
    first = sheet()
    first.put("1e4", "a", {"seconds": 0.5, "rows": 1234567, "data": "00123456"})
    first.put("1e4", "b", {"seconds": 2.5})
    first.save()
    second = sheet()
    second.put("1e4", "b", {"seconds": 1.5})
    second.save()
    assert sheet().cases == {"1e4": {"a": first.cases["1e4"]["a"], "b": second.cases["1e4"]["b"]}}
    assert "cores" in (tmp_path / "s.md").read_text()


def test_a_child_is_killed_at_its_limit_and_starts_again():
    with Child() as child:
        assert child.run(tasks.sleep, 0.05) == {"status": "cut off"}
        first = child.run(tasks.identify, 60.0)
        assert child.run(tasks.fail, 60.0) == {"status": "crashed: KeyError: 'lost'"}
        assert child.run(tasks.identify, 60.0) == first
        assert child.run(tasks.die, 60.0) == {"status": "crashed: exit code 3"}


@pytest.mark.parametrize("name", ["piqp", "clarabel"])  # HiGHS's thread count is fixed by its first use in a process
def test_a_peer_gets_every_kind_of_row_and_bound(name):
    pytest.importorskip(name)
    rng, inf = np.random.default_rng(0), np.inf
    A = rng.uniform(-1, 1, (5, 6))
    rows = A.sum(axis=1) + np.array([[0, -1, -inf, -1, -inf], [0, 1, 1, inf, inf]])
    p = qp.Problem(rng.uniform(0, 1, 6), A, *rows, [1, 0, -inf, -inf, 0, 0], [1, 2, 3, inf, 4, 5], maximize=True)
    x = np.asarray(solvers.LP_PEERS[name](p)().point())
    assert checks.infeasibility(p, x) < 1e-6
    assert p.objective(x) == pytest.approx(highs(p)[1], abs=1e-6)


def test_a_refused_option_is_not_passed_over():
    with pytest.raises(peers.Unavailable, match="solver=nothing"):
        peers.highs("nothing", qp.Problem([1.0]))


def test_the_sorted_knapsack_is_right():
    d, c, a = np.random.default_rng(0).uniform(1, 10, (3, 30))
    x = layer.sorted_knapsack(d, c, a, a.sum() / 3, np.zeros(30), np.ones(30))
    p = qp.Problem(c, [a], a.sum() / 3, a.sum() / 3, 0, 1, np.diag(d))
    assert checks.infeasibility(p, x) < 1e-12
    assert p.objective(x) == pytest.approx(highs(p)[1], rel=1e-7)


@needs_data
@pytest.mark.parametrize(("name", "module"), [("pypower", "pypower"), ("ipopt", "casadi")])
def test_the_opf_peers_reach_the_published_cost_with_tight_angle_limits(name, module):
    pytest.importorskip(module)
    grid, optimum, _ = opf.grid("case14_ieee__sad")
    x = solvers.OPF_PEERS[name](grid)().point()
    assert grid.objective(x) == pytest.approx(optimum, rel=opf.FIVE_DIGITS)
    assert grid.infeasibility(x) < 1e-5 < grid.infeasibility(x * 1.001)


@needs_data
@pytest.mark.parametrize("name", ["pypsa_grid", "oemof"])
def test_a_generator_gives_the_model_of_the_stored_file(name, tmp_path, monkeypatch):
    pytest.importorskip(name.partition("_")[0])
    stored = structured.CASES[name].small()
    monkeypatch.setenv("DECOMP_DATA", str(tmp_path))
    built = structured.CASES[name].small()
    assert built.optimum is None and built.problem.problem.shape == stored.problem.problem.shape
    assert decomp.solve(built.problem).objective == pytest.approx(stored.optimum, rel=1e-7)


def test_a_quick_run_from_end_to_end(tmp_path):
    command = ["structured", "--quick", "--only", "capacity", "--cutoff", "1e6", "--out", str(tmp_path), "--solvers"]
    assert main([*command, "auto"]) == 0
    assert main([*command, "ipx"]) == 0
    runs = read_index(tmp_path / "structured-quick-runs.csv")
    assert [(row["solver"], row["verdict"]) for row in runs] == [("auto", "correct"), ("ipx", "correct")]
    (line,) = read_index(tmp_path / "structured-quick.csv")
    assert float(line["ratio"]) == pytest.approx(float(runs[1]["seconds"]) / float(runs[0]["seconds"]), rel=1e-2)
    assert (tmp_path / "structured-quick-profile.png").is_file()


def test_auto_and_its_fastest_rival_are_timed_in_turns(tmp_path):
    assert main(["choice", "--quick", "--only", "capacity", "--out", str(tmp_path), "--solvers", "auto", "direct"]) == 0
    (line,) = read_index(tmp_path / "choice-quick.csv")
    assert line["rival"] == "direct" and float(line["slowdown"]) > 0


def test_a_what_if_is_timed_beside_a_cold_solve(tmp_path):
    assert main(["what-if", "--quick", "--out", str(tmp_path)]) == 0
    runs = read_index(tmp_path / "what-if-quick-runs.csv")
    assert runs and {row["verdict"] for row in runs} == {"correct"}
    for row in runs:
        assert float(row["ratio"]) == pytest.approx(float(row["seconds"]) / float(row["cold seconds"]), rel=1e-2)


def test_without_the_data_a_case_says_how_to_get_it(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("DECOMP_DATA", str(tmp_path))
    assert main(["structured", "--only", "ssn", "--out", str(tmp_path)]) == 1
    assert "experiments fetch" in capsys.readouterr().err


@pytest.mark.parametrize("arguments", [["nothing"], ["opf", "--only", "ssn"], ["--solvers", "x"], ["--cutoff", "0"]])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
