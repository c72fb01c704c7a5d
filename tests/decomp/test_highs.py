"""The method `highs` where HiGHS itself gives no answer, or a wrong one."""

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from qp.integer.units import large_units
from qp.simplex.highs import Outcome, Simplex
from tests.support import DATA, needs_data


@pytest.mark.parametrize("seed", [1, 2])
def test_an_infeasible_lp_gets_its_certificate(seed):
    blocks = decomp.models.multicommodity_flow(commodities=3)
    A = blocks.problem.A.copy()
    A.data *= np.random.default_rng(seed).uniform(0.99, 1.01, A.nnz)
    result = decomp.solve(blocks.replace(A=A), "highs")
    assert result.status == "infeasible" and "cannot be met together" in result.message


@pytest.mark.parametrize(("cost", "status"), [(-1, "unbounded"), (1, "numerical_error")])
def test_a_failure_of_highs_is_told_and_only_a_proof_is_taken_from_elsewhere(monkeypatch, cost, status):
    monkeypatch.setattr(Simplex, "advance", lambda *_: Outcome.FAILED)
    monkeypatch.setattr(Simplex, "solution", lambda _: (np.zeros(2), np.zeros(1)))
    result = decomp.solve(qp.Problem([cost, 2], [[1, 1]], 1), "highs")
    assert result.status == status and "HiGHS gave neither" in result.message


@needs_data
def test_short_slices_do_not_keep_the_dual_method_in_its_first_phase():
    result = decomp.solve(decomp.read(DATA / "smps" / "4node_16").replace(lower=-np.inf), "highs")
    assert result.status == "unbounded" and result.iterations < 100


def lot_sizing(seed, unit, periods=16):
    """Making anything in a period has a fixed cost, and what is left over goes into stock."""
    rng, one = np.random.default_rng(seed), sp.eye_array(periods)
    demand, zero = unit * rng.uniform(1, 9, periods), np.zeros(periods)
    A = sp.block_array([[one, 0.99 * sp.eye_array(periods, k=-1) - one, None], [one, None, -200 * unit * one]])
    c = np.r_[rng.uniform(1, 2, periods) / unit, np.full(periods, 0.3 / unit), rng.uniform(5, 30, periods)]
    whole = np.arange(3 * periods) >= 2 * periods
    sides = np.r_[demand, zero - np.inf], np.r_[demand, zero]
    return qp.Problem(c, A, *sides, 0, np.where(whole, 1, np.inf), integer=whole)


@pytest.mark.parametrize("unit", [1e5, 1e7, 1e9])
@pytest.mark.parametrize("seed", range(4))
def test_an_integer_optimum_does_not_depend_on_the_unit(seed, unit):
    result = decomp.solve(lot_sizing(seed, unit), "highs", time_limit=20)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(decomp.solve(lot_sizing(seed, 1), "highs").objective, rel=2e-4)


def test_a_demand_that_is_a_rounded_zero_does_not_spoil_an_integer_point():
    """HiGHS leaves the demand of 5e-10 unserved."""
    demand = [5e-10, 3e6]
    p = qp.Problem([1, 1, 1], [[1, 0, 0], [0, 1, 1e6]], demand, demand, integer=[False, False, True])
    result = decomp.solve(p, "highs")
    assert result.status == "optimal" and result.x.tolist() == pytest.approx([5e-10, 0, 3], rel=1e-6, abs=1e-16)


@pytest.mark.parametrize("beside", [1, 1e9])
def test_a_loose_budget_or_a_large_neighbour_leaves_small_values_their_units(beside):
    """The small part opens a plant of capacity 2 at a cost of 1, makes 2 at a cost of 1 each, and sells them at 3."""
    small, lots = [[1, 0, -2], [-1, 1, 0], [1, 1, 0]], lot_sizing(0, beside)
    parts = ([1, -3, 1], [-np.inf] * 3, [0, 0, 1e15], [0] * 3, [np.inf, np.inf, 1], [False, False, True])
    names = "c", "row_lower", "row_upper", "lower", "upper", "integer"
    data = {name: np.append(part, getattr(lots, name)) for name, part in zip(names, parts, strict=True)}
    result = decomp.solve(qp.Problem(A=sp.block_diag([small, lots.A]), **data), "highs", time_limit=20)
    assert result.status == "optimal" and result.x[:3].tolist() == pytest.approx([2, 2, 1])


@pytest.mark.parametrize("seed", range(4))
def test_permits_in_tonnes_stay_small_beside_output_in_watts(seed):
    """Permits are bought and sold without a limit, so nothing but the emissions shows their size."""

    def solve(unit):
        p = lot_sizing(seed, unit)
        emitted = np.r_[np.full(16, 0.01 / unit), np.zeros(32)]
        A = sp.block_array([[p.A, None], [emitted[None], [[-1, 1]]]])
        sides, upper = (np.append(p.row_lower, -np.inf), np.append(p.row_upper, 0.3)), np.r_[p.upper, np.inf, np.inf]
        traded = qp.Problem(np.r_[p.c, 90, -40], A, *sides, 0, upper, integer=np.r_[p.integer, False, False])
        assert large_units(traded)[0][-2:].tolist() == [1, 1]
        return decomp.solve(traded, "highs", time_limit=20)

    result = solve(1e8)
    assert result.status == "optimal" and result.objective == pytest.approx(solve(1).objective, rel=2e-4)
