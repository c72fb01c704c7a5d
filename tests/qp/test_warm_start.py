"""An earlier solution is scaled with the bounds that held it, and checked only if it may still be optimal."""

import numpy as np
import pytest

import decomp
import qp
from qp.check.residuals import Verifier
from qp.warm_start import growth, is_stale
from tests.energy_cases import expansion
from tests.hard_cases import Draft
from tests.support import assert_optimal, highs

BOUNDS = ("lower", "upper", "row_lower", "row_upper")


def scaled(p, factor):
    return p.replace(**{name: factor * getattr(p, name) for name in BOUNDS})


@pytest.mark.parametrize("method", ["auto", "partial-inverse", "dantzig-wolfe"])
@pytest.mark.parametrize("factor", [0.9, 1.02])
def test_scaling_every_bound_needs_no_iteration(method, factor):
    blocks = decomp.models.multicommodity_flow(3, 12)
    bigger = blocks.replace(**{name: factor * getattr(blocks.problem, name) for name in BOUNDS})
    result = decomp.solve(bigger, method, warm_start=decomp.solve(blocks))
    assert_optimal(bigger.problem, result, highs(bigger.problem)[1])
    assert result.iterations == 0


@pytest.mark.parametrize("seed", range(10))
def test_a_scaled_start_is_still_solved_where_it_is_not_optimal(seed):
    p = Draft(seed, quadratic=True).build().problem
    bigger = scaled(p, 1.02)
    assert_optimal(bigger, qp.solve(bigger, warm_start=qp.solve(p)), qp.solve(bigger).objective)


def test_a_few_changes_leave_the_start_as_it_is():
    p = expansion(48)[0]
    first, some = qp.solve(p), np.where(np.arange(p.shape[0]) % 10, 1.0, 1.02)
    point = first.x, first.y, first.z
    assert growth(p, *point) == growth(scaled(p, 5.0), *point) == 1
    assert growth(p.replace(row_lower=some * p.row_lower, row_upper=some * p.row_upper), *point) == 1
    assert growth(scaled(p, 1.02), *point) == pytest.approx(1.02)


def test_only_changed_data_makes_a_solution_stale():
    p = expansion(48)[0]
    first = qp.solve(p)
    looser = p.replace(row_upper=p.row_upper + 100.0 * (np.arange(p.shape[0]) == first.y.argmin()))
    problems = p, looser, scaled(p, 1.01)
    assert [is_stale(Verifier(q), first.x, first.y, 1e-8) for q in problems] == [False, True, True]


@pytest.mark.parametrize("method", ["schur", "partial-inverse", "dantzig-wolfe"])
def test_a_stale_start_is_still_the_best_point_at_a_limit(method):
    blocks = decomp.models.multicommodity_flow(3, 12)
    p, first = blocks.problem, decomp.solve(blocks)
    looser = blocks.replace(row_upper=p.row_upper * np.where(blocks.row_block == 0, 1.001, 1))
    assert is_stale(Verifier(looser.problem), first.x, first.y, 1e-6)
    result = decomp.solve(looser, method, warm_start=first, max_iter=1)
    errors = result.primal_residual, result.dual_residual, result.gap
    assert max(errors) <= 1.01 * qp.check(looser.problem, first.x, first.y).error


@pytest.mark.parametrize("method", ["schur", "partial-inverse", "dantzig-wolfe"])
def test_a_dearer_column_that_is_not_used_needs_no_iteration(method):
    blocks = decomp.models.multicommodity_flow(3, 12)
    first = decomp.solve(blocks)
    dearer = blocks.replace(c=blocks.problem.c + (first.z == first.z.max()))
    result = decomp.solve(dearer, method, warm_start=first)
    assert (result.status, result.iterations) == ("optimal", 0)
