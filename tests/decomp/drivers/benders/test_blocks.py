"""The simplex kernels, against HiGHS and the certificates' checks."""

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from decomp.drivers.benders import blocks as block_module
from decomp.drivers.benders.blocks import UNBOUNDED, BlockSolver
from decomp.drivers.benders.stages import two_stages
from qp.check.certificates import farkas_vector
from qp.check.residuals import Verifier
from qp.simplex.pivoting import INFEASIBLE, OPTIMAL
from tests.support import highs


def random_block(rng, m, n, density, integer):
    """Mixed bounds, with costs that keep it bounded. Small integers make it degenerate."""

    def draw(*shape):
        return rng.integers(-2, 3, shape).astype(float) if integer else rng.normal(size=shape)

    def bounds(value):
        room = np.abs(draw(2, value.size)) * (rng.random(value.size) < 0.8)
        lower, upper = np.where(rng.random((2, value.size)) < 0.3, np.inf, room)
        multiplier = draw(value.size)
        return value - lower, value + upper, multiplier * np.isfinite(np.where(multiplier > 0, lower, upper))

    A, x = draw(m, n) * (rng.random((m, n)) < density), draw(n)
    (lower, upper, z), (row_lower, row_upper, y) = bounds(x), bounds(A @ x)
    return qp.Problem(A.T @ y + z, A, row_lower, row_upper, lower, upper)


def solver_of(problems):
    whole = decomp.BlockProblem.from_blocks(problems, [sp.csr_array((0, p.shape[1])) for p in problems])
    stages = two_stages(whole, np.ones(whole.problem.shape[0]))
    return BlockSolver(stages.scenarios(range(len(problems))), np.arange(len(problems)) == 0, None)


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize(("m", "n", "density"), [(1, 1, 1.0), (6, 10, 0.5), (30, 50, 0.1), (70, 90, 0.3)])
def test_blocks_are_solved_and_re_solved_without_highs(m, n, density, integer):
    rng = np.random.default_rng(m)
    problems = [random_block(rng, m, n, density, integer) for _ in range(6)]
    solver, seen = solver_of(problems), set()
    for size in (0.0, 0.01, 0.3, 0.0):
        shift = size * rng.normal(size=(6, m))
        list(solver.solve(solver.bounds, shift.ravel(), 1e-9))
        verdicts, values, x, y = solver.answers
        for k, p in enumerate(problems):
            moved = qp.Problem(p.c, p.A, p.row_lower - shift[k], p.row_upper - shift[k], p.lower, p.upper)
            own_x, own_y = x.reshape(6, n)[k], y.reshape(6, m)[k]
            if verdicts[k] == OPTIMAL:
                assert Verifier(moved).measure(own_x, own_y).error < 1e-8
                assert values[k] == pytest.approx(highs(moved)[1], abs=1e-7)
                assert solver.dual_objectives(np.array([k]), False)[0] - own_y @ shift[k] == pytest.approx(
                    values[k], abs=1e-6
                )
            else:
                assert verdicts[k] == INFEASIBLE and farkas_vector(Verifier(moved), own_y) is not None
                assert solver.dual_objectives(np.array([k]), True)[0] - own_y @ shift[k] == pytest.approx(
                    values[k], rel=1e-5
                )
        seen.update(verdicts.tolist())
    assert OPTIMAL in seen and solver.highs_solves == 0
    before = solver.pivots
    list(solver.solve(solver.bounds, np.zeros(6 * m), 1e-9))
    assert solver.pivots - before <= m  # only variables with two bounds and no reduced cost can have moved


def test_an_unbounded_block_gets_its_ray_from_highs():
    solver = solver_of([qp.Problem([-1.0, 0.0], [[1.0, -1.0]], 0.0, 0.0), qp.Problem([1.0], [[1.0]], 2.0)])
    list(solver.solve(solver.bounds, np.zeros(2), 1e-9))
    assert solver.answers.verdict.tolist() == [UNBOUNDED, OPTIMAL]
    assert solver.answers.x == pytest.approx([1, 1, 2]) and solver.highs_solves == 1


def test_a_tall_block_keeps_a_model_of_its_own():
    m = block_module.MAX_ROWS + 1
    solver = solver_of([qp.Problem(np.ones(m), sp.eye_array(m), 1.0)])
    for shift in (0.0, 0.25):
        list(solver.solve(solver.bounds, np.full(m, shift), 1e-9))
        assert solver.answers.value[0] == pytest.approx(m * (1 - shift))
    assert solver.highs_solves == 2 and solver.pivots <= m + 1
