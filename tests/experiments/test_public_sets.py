"""The independent checks catch false claims, and the command reports them."""

import numpy as np
import pytest

import qp
from experiments import public_sets
from experiments.fetch import read_index
from experiments.measuring import checks
from tests.support import needs_data

# Maximise 3a + 2b with a + b <= 4 and a <= 3: the optimum is 11, at (3, 1).
BEST = qp.Problem([3, 2], [[1, 1]], row_upper=4, upper=[3, np.inf], maximize=True)
EMPTY = qp.Problem([1, 1], [[1, 1], [1, 1]], [-np.inf, 2], [1, np.inf])
ENDLESS = qp.Problem([-1, 0], [[1, -1]], row_upper=1)


def result(status="optimal", objective=11.0, x=(3, 1), y=(2,), z=(1, 0), ray=None):
    x, y, z = (np.array(values, float) for values in (x, y, z))
    ray = None if ray is None else np.array(ray, float)
    return qp.Result(qp.Status(status), objective, x, y, z, ray, 1, "made up", [], 0.0, 0.0, 0.0, {})


def verdict(problem, claim, status, optimum=None):
    return public_sets.assess(problem, claim, status, optimum, 1e-6)["verdict"]


@pytest.mark.parametrize(
    "change",
    [
        {"x": (3, 1.01)},
        {"x": (2, 2)},
        {"y": (2.1,)},
        {"y": (3,), "z": (0, -1.1)},
        {"y": (1,), "z": (2, 1)},
        {"x": (np.nan, 1)},
    ],
)
def test_a_point_that_is_not_optimal_is_false_even_without_a_reference(change):
    assert verdict(BEST, result(), "optimal") == "solved"
    assert verdict(BEST, result(**change), "optimal") == "false"


def test_the_status_and_the_objective_must_be_those_of_the_index():
    assert verdict(BEST, result(), "optimal", 11.0) == "solved"
    assert verdict(BEST, result(), "optimal", 11.001) == "false"
    assert verdict(BEST, result(objective=12.0), "optimal", 11.0) == "false"
    assert verdict(BEST, result(), "infeasible") == "false"
    assert verdict(BEST, result("time_limit"), "optimal", 11.0) == "unsolved"


@pytest.mark.parametrize(
    ("ray", "word"), [((-1, 1), "solved"), ((1, -1), "false"), ((-0.9, 1), "false"), ((0, 0), "false"), (None, "false")]
)
def test_farkas_vectors(ray, word):
    assert verdict(EMPTY, result("infeasible", ray=ray), "infeasible") == word


@pytest.mark.parametrize(
    ("ray", "x", "word"),
    [((1, 1), (0, 0), "solved"), ((1, 0.9), (0, 0), "false"), ((0, 1), (0, 0), "false"), ((1, 1), (2, 0), "false")],
)
def test_improving_rays(ray, x, word):
    assert verdict(ENDLESS, result("unbounded", x=x, ray=ray), "unbounded") == word


def test_curvature_stops_a_ray():
    bowl = qp.Problem([-1, 0], [[1, -1]], row_upper=1, Q=np.eye(2))
    assert checks.ray_error(bowl, np.ones(2), np.zeros(2)) > 0.1


@needs_data
def test_the_command_counts_and_keeps_earlier_rows(tmp_path):
    options = ["--out", str(tmp_path), "--jobs", "1"]
    assert public_sets.main(["--only", "afiro", "galenet", "lpex_ubd", "hs118", *options]) == 0
    assert public_sets.main(["maros", "--only", "hs118", "--methods", "barnes", *options]) == 0
    table = [(row["set"], row["solved"], row["refused"]) for row in read_index(tmp_path / "public-sets.csv")]
    assert table == [("netlib", "1", "0"), ("maros", "1", "0"), ("maros", "0", "1"), ("infeasible", "2", "0")]


def test_a_false_claim_fails_the_command(tmp_path, monkeypatch, capsys):
    (tmp_path / "netlib").mkdir()
    (tmp_path / "netlib" / "a.lp").write_text("Minimize\n obj: x\nSubject To\n c: x >= 1\nEnd\n")
    (tmp_path / "netlib" / "index.csv").write_text("name,files,rows,status,optimum\nafiro,a.lp,1,optimal,2\n")
    monkeypatch.setenv("DECOMP_DATA", str(tmp_path))
    assert public_sets.main(["--only", "afiro", "--out", str(tmp_path)]) == 1
    assert "False claims: netlib/afiro by predictor-corrector" in (tmp_path / "public-sets.md").read_text()
    assert public_sets.main(["--only", "blend", "--out", str(tmp_path)]) == 1
    assert "experiments fetch" in capsys.readouterr().err
