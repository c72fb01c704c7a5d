"""The reductions of one problem, made again in another with the same matrices."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse as sp

import qp
from qp.presolve import presolve
from qp.result.memo import Memo
from tests.qp.presolve.test_presolve import (
    INF,
    assert_restores,
    assert_well_formed,
    interior_solution,
    planted,
    random_classes,
)
from tests.support import highs


def moved(problem, x, rng, share):
    """Bounds of the same kinds around a point near x, some at other distances from it, and some other costs."""

    def few(size):
        return rng.choice([-2, -0.5, 0.01, 0.5, 2, 20], size) * (rng.random(size) < share)

    step, changes = few(x.size), {"c": problem.c + few(x.size) * rng.integers(2)}
    for prefix, value, move in (("", x, step), ("row_", problem.A @ x, problem.A @ step)):
        lower, upper = getattr(problem, prefix + "lower"), getattr(problem, prefix + "upper")
        below, above = (np.abs(room + few(value.size) * (lower < upper)) for room in (value - lower, upper - value))
        changes[prefix + "lower"] = value + move - below * (lower < upper)
        changes[prefix + "upper"] = value + move + above * (lower < upper)
    return problem.replace(**changes)


@pytest.mark.parametrize("classes", [False, True])
def test_repeated_reductions_keep_the_solutions(classes):
    repeated = Counter()
    for seed in range(400):
        (problem, (x, _, _)), rng = planted(seed), np.random.default_rng(seed)
        structure = random_classes(problem, seed) if classes else None
        presolve(problem, structure, memo := Memo())
        for changed in (moved(problem, x, rng, share) for share in (0.1, 0.1, 0.2, 0.7)):
            reduction = presolve(changed, structure, memo if seed % 2 else Memo(memo))  # a chain, or not
            repeated[reduction.repeated] += 1
            assert_well_formed(reduction)
            if reduction.repeated and (expected := highs(changed))[0] == "optimal":
                point = assert_restores(changed, reduction, interior_solution(reduction.problem), floor=1e-9)
                assert point.objective == pytest.approx(expected[1], abs=1e-6), seed
    assert min(repeated.values()) > 300


@pytest.mark.parametrize("quadratic", [False, True])
def test_the_same_data_is_reduced_in_the_same_way(quadratic):
    for seed in range(200):
        problem, memo = planted(seed, quadratic)[0], Memo()
        first, second = (presolve(problem, None, memo) for _ in range(2))
        assert second.repeated and not first.repeated, seed
        for name in ("c", "offset", "lower", "upper", "row_lower", "row_upper"):
            assert np.array_equal(getattr(first.problem, name), getattr(second.problem, name)), seed


def test_slacks_that_a_row_has_come_to_fix_are_not_absorbed_as_well():
    """Row 0 caps the sum of the slacks of the other rows. A second step for each would overrun the tape."""
    k, reach = 10, np.linspace(9, 5, 10)
    A = sp.vstack([sp.csr_array(np.r_[0, np.ones(k)][None]), sp.hstack([np.ones((k, 1)), sp.eye_array(k)])])
    bounds = np.r_[-INF, -reach], np.r_[2 * k, reach], np.r_[-20, np.zeros(k)], np.r_[20, np.ones(k)]
    problem = qp.Problem(np.r_[1, np.zeros(k)], A, *bounds)
    presolve(problem, None, memo := Memo())
    reduction = presolve(closed := problem.replace(row_upper=np.r_[0, reach]), None, memo)
    assert reduction.repeated and reduction._stages[0].tape.size <= sum(problem.shape)
    assert qp.solve(closed, warm_start=qp.solve(problem)).objective == pytest.approx(-5)


def test_parallel_rows_that_have_both_become_redundant_stay_free():
    problem = qp.Problem([-1, -2], [[1, 1], [2, 2]], -5, [1.5, 3.2], 0, 1)
    presolve(problem, None, memo := Memo())
    reduction = presolve(problem.replace(row_upper=[2.5, 5]), None, memo)
    assert_well_formed(reduction)
    assert reduction.repeated and highs(reduction.problem) == ("optimal", -3)


def test_a_matrix_that_was_edited_in_place_is_reduced_anew():
    problem, memo = planted(3)[0], Memo()
    presolve(problem, None, memo)
    problem.A.data[0] += 1
    assert not presolve(problem, None, memo).repeated
