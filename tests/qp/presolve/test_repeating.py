"""The reductions of one problem, made again in another with the same matrices."""

from collections import Counter

import numpy as np
import pytest

from qp.presolve import presolve
from qp.result.memo import Memo
from tests.qp.presolve.test_presolve import (
    assert_restores,
    assert_well_formed,
    interior_solution,
    planted,
    random_classes,
)
from tests.support import highs


def moved(problem, x, rng):
    """Bounds of the same kinds around a point near x, some at other distances from it, and some other costs."""

    def few(size):
        return rng.choice([-2, -0.5, 0.01, 0.5, 2], size) * (rng.random(size) < 0.15)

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
        for changed in (moved(problem, x, rng) for _ in range(4)):
            reduction = presolve(changed, structure, Memo(memo))
            repeated[reduction.repeated] += 1
            if reduction.repeated and (expected := highs(changed))[0] == "optimal":
                assert_well_formed(reduction)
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


def test_a_matrix_that_was_edited_in_place_is_reduced_anew():
    problem, memo = planted(3)[0], Memo()
    presolve(problem, None, memo)
    problem.A.data[0] += 1
    assert not presolve(problem, None, memo).repeated
