import numpy as np
import pytest
import scipy.sparse as sp

import qp
from decomp import models
from qp.subproblem.resolve import Batch, Subproblem
from tests.block_cases import SHAPES, random_blocks


def assert_kkt(p, G, c, penalty, proximal, answer):
    x, y, z = answer[:3]
    gradient = c + penalty * G.T @ (G @ x) + proximal * x + (0 if p.Q is None else p.Q @ x)
    assert answer.converged
    assert gradient - p.A.T @ y - z == pytest.approx(0, abs=1e-7 * (1 + np.abs(gradient).max()))
    for value, multiplier, lower, upper in ((x, z, p.lower, p.upper), (p.A @ x, y, p.row_lower, p.row_upper)):
        assert value == pytest.approx(np.clip(value - multiplier, lower, upper), abs=1e-6)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_sequence_of_solves_meets_the_kkt_conditions(shape, quadratic):
    for seed in range(4):
        p, rng = random_blocks(shape, seed, quadratic).problem, np.random.default_rng(seed)
        G = sp.csr_array(rng.normal(size=(seed, p.c.size)))
        subproblem = Subproblem(p, G)
        for noise, penalty, proximal in ((0, 0, 0), (0, 1, 1e-3), (1, 1, 0.1), (1e-3, 50, 0.1), (0, 0, 0)):
            c = p.c + noise * rng.normal(size=p.c.size)
            assert_kkt(p, G, c, penalty, proximal, subproblem.solve(c, penalty, proximal, 1e-10))


def test_a_small_change_takes_a_step_or_two():
    p = models.multicommodity_flow(3, 12).problem
    G, rng = sp.eye_array(p.c.size, format="csr")[::2], np.random.default_rng(0)
    subproblem = Subproblem(p, G)
    assert subproblem.solve(p.c, 0.1, 0.0, 1e-8).iterations > 5
    for _ in range(5):
        c = p.c * (1 + 1e-5 * rng.normal(size=p.c.size))
        answer = subproblem.solve(c, 0.1, 0.0, 1e-8)
        assert_kkt(p, G, c, 0.1, 0.0, answer)
        assert answer.iterations <= 3


def test_a_large_dense_block_goes_through_the_supernodal_factor():
    p, G = models.random_lp(260, 300), sp.eye_array(300, format="csr")[:50]
    subproblem = Subproblem(p, G)
    assert subproblem._batch._heavy
    for c in (p.c, 1.001 * p.c, p.c[::-1]):
        assert_kkt(p, G, c, 1.0, 0.0, subproblem.solve(c, 1.0, 0.0, 1e-10))


@pytest.mark.parametrize("problem", [qp.Problem([1, 1], [[1, 1]], row_upper=-1), qp.Problem([-1, 0], [[1, -1]], 0, 0)])
def test_no_solution_ends_unconverged_and_finite(problem):
    subproblem = Subproblem(problem, sp.csr_array((0, 2)))
    for _ in range(2):
        answer = subproblem.solve(problem.c, 0.0, 0.0, 1e-8)
        assert not answer.converged and np.isfinite(np.concatenate(answer[:3])).all()


def test_a_batch_has_a_target_and_a_penalty_for_each_output():
    batch = Batch(qp.Problem([0, 0], upper=[10, 2]), sp.csr_array([[1.0, 0], [0, 3.0]]), np.array([0, 1, 0, 1]))
    batch.c[:], batch.target[:], batch.penalty[:] = [1, -1], [4, 9], [0.5, 2]
    list(batch.solve(1e-10))
    assert np.concatenate([batch.x, batch.Gx, batch.z]) == pytest.approx([2, 2, 2, 6, 0, -19])
