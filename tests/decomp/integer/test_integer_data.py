"""Integrality on its way into a problem, and out of a result."""

import csv
import json
import warnings

import highspy
import numpy as np
import pytest

import decomp
import qp
from decomp.cli import main
from decomp.io.writing import write_model
from tests.integer_cases import assert_solved, by_scipy, integer_blocks, servers
from tests.support import cases, needs_data

INF = np.inf


def test_the_mask_is_checked_and_travels():
    p = qp.Problem([1, 2], [[1, 1]], 1.5, integer=[1, 0])
    assert p.integer.tolist() == p.replace(c=3).integer.tolist() == [True, False] and "MILP" in repr(p)
    assert qp.Problem([1]).integer.tolist() == [False] and qp.Problem([1]).replace(c=[1, 2], A=None, lower=0, upper=1)
    assert decomp.BlockProblem.from_blocks([p, p], [[[1, 1]]] * 2).problem.integer.tolist() == [True, False] * 2
    for mask, fault in (([0, 2], "truth value"), ([1], "has shape"), ("yes", "real numbers")):
        with pytest.raises(ValueError, match=fault):
            qp.Problem([1, 2], integer=mask)
    assert [qp.check(p, x).error for x in ([1, 0.5], [1.25, 0.5])] == [0, 0.25] and qp.check(p, [1, 0]).error > 0.1


def test_files_keep_their_integers_only_if_asked(tmp_path):
    lower, upper = [0, 0, -INF, -INF, 2, 0, 3], [INF, INF, INF, 4, INF, 1, 3]
    p = qp.Problem(np.ones(7), np.ones((1, 7)), 1, 2, lower, upper, integer=[1, 0, 1, 1, 1, 0, 1])
    write_model(decomp.BlockProblem(p, 0, 0), tmp_path / "p.mps")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(tmp_path / "p.mps"))
    lp = highs.getLp()
    assert (lp.col_lower_, lp.col_upper_, list(map(int, lp.integrality_))) == (lower, upper, p.integer.tolist())
    highs.writeModel(str(tmp_path / "q.lp"))
    for name in ("p.mps", "q.lp"):
        with warnings.catch_warnings(action="error"):
            found = decomp.read(tmp_path / name, integers=True).problem
        assert (found.integer.tolist(), found.upper.tolist(), found.relaxed) == (p.integer.tolist(), upper, None)
        with pytest.warns(UserWarning, match=r"integers=True \(--integers\)"):
            assert not decomp.read(tmp_path / name).problem.integer.any()


def test_the_command_shows_the_bound_and_no_duals(tmp_path, capsys):
    blocks = integer_blocks("binary over mixed", 1)
    write_model(blocks, model := tmp_path / "p.mps")
    outputs = ["--solution", str(tmp_path / "x.csv"), "--plot", str(tmp_path / "x.png")]
    assert main(["solve", str(model), "--integers", "--mip-gap", "0", "--json", *outputs]) == 0
    printed = capsys.readouterr()
    answer = json.loads(printed.out)
    assert answer["objective"] == pytest.approx(by_scipy(blocks.problem)) == answer["bound"]
    assert (answer["dual_residual"], answer["relaxed_integers"]) == (None, 0) and "bound" in printed.err
    assert {line["dual"] for line in csv.DictReader((tmp_path / "x.csv").read_text().splitlines())} == {""}


def test_plots_and_tables_have_the_bound():
    result = decomp.solve(servers(), "benders")
    objective, bound = decomp.plot.convergence(result).axes[0].lines
    assert (objective.get_ydata()[-1], bound.get_ydata()[-1]) == (result.objective, result.bound)
    pytest.importorskip("pandas")
    assert result.to_frame("history")["bound"].is_monotonic_increasing


def test_the_measures_of_a_stochastic_program_keep_its_integers():
    program, tools = servers(scenarios=2), decomp.stochastic
    result = decomp.solve(program, mip_gap=0)
    assert tools.evaluate(program, result.block(0).x, mip_gap=0).expected == pytest.approx(result.objective)
    assert tools.evaluate(program, np.full(4, 0.5)).expected == INF
    assert tools.cvar(program, 0.5).problem.integer.sum() == program.problem.integer.sum()
    rows, columns, p = program.row_block, program.col_block, program.problem
    alone = [
        qp.Problem(
            (p.c * np.where(columns, 2, 1))[own := np.isin(columns, (0, k))],
            p.A[rows == k][:, own],
            p.row_lower[rows == k],
            p.row_upper[rows == k],
            upper=p.upper[own],
            integer=p.integer[own],
        )
        for k in (1, 2)
    ]
    foreseen = np.mean([by_scipy(one) for one in alone])
    assert tools.evpi(program, result, mip_gap=0) == pytest.approx(result.objective - foreseen, abs=1e-5)


@needs_data
@pytest.mark.parametrize("name", ["sslp_5_25_50", "cap41_benders"])
def test_public_optima(name):
    case = cases("integer")[name]
    blocks = decomp.read(case["paths"][0], integers=True)
    result = decomp.solve(blocks)
    assert result.method == "benders"
    assert_solved(blocks.problem, result, float(case["optimum"]))
