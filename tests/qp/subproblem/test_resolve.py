import numpy as np
import pytest
import scipy.sparse as sp

import qp
from decomp import models
from qp.methods import DEFAULT
from tests.block_cases import SHAPES, random_blocks
from tests.qp.subproblem.test_contract import set_up, solve


def assert_solves(batch, p, G, c, penalty, proximal, tol):
    solve(batch, c, penalty, proximal, tol=tol)
    x, y, z = batch.x, batch.y, batch.z
    gradient = c + penalty * G.T @ (G @ x) + proximal * x + (0 if p.Q is None else p.Q @ x)
    assert batch.converged.all()
    assert gradient - p.A.T @ y - z == pytest.approx(0, abs=1e-7 * (1 + np.abs(gradient).max()))
    for value, multiplier, lower, upper in ((x, z, p.lower, p.upper), (p.A @ x, y, p.row_lower, p.row_upper)):
        assert value == pytest.approx(np.clip(value - multiplier, lower, upper), abs=1e-6)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_sequence_of_solves_meets_the_kkt_conditions(shape, quadratic):
    for seed in range(4):
        p, rng = random_blocks(shape, seed, quadratic).problem, np.random.default_rng(seed)
        G = sp.csr_array(rng.normal(size=(seed, p.c.size)))
        batch = set_up(DEFAULT, [p], [G])[0]
        for noise, penalty, proximal in ((0, 0, 0), (0, 1, 1e-3), (1, 1, 0.1), (1e-3, 50, 0.1), (0, 0, 0)):
            c = p.c + noise * rng.normal(size=p.c.size)
            assert_solves(batch, p, G, c, penalty, proximal, 1e-10)


def test_a_small_change_takes_a_step_or_two():
    p = models.multicommodity_flow(3, 12).problem
    G, rng = sp.eye_array(p.c.size, format="csr")[::2], np.random.default_rng(0)
    batch = set_up(DEFAULT, [p], [G])[0]
    solve(batch, p.c, 0.1, 0.0, tol=1e-8)
    assert batch.iterations[0] > 5
    for _ in range(5):
        c = p.c * (1 + 1e-5 * rng.normal(size=p.c.size))
        assert_solves(batch, p, G, c, 0.1, 0.0, 1e-8)
        assert batch.iterations[0] <= 3


def test_a_large_dense_block_goes_through_the_supernodal_factor():
    p, G = models.random_lp(260, 300), sp.eye_array(300, format="csr")[:50]
    batch = set_up(DEFAULT, [p], [G])[0]
    assert batch._heavy
    for c in (p.c, 1.001 * p.c, p.c[::-1]):
        assert_solves(batch, p, G, c, 1.0, 0.0, 1e-10)


@pytest.mark.parametrize("problem", [qp.Problem([1, 1], [[1, 1]], row_upper=-1), qp.Problem([-1, 0], [[1, -1]], 0, 0)])
def test_no_solution_ends_unconverged_and_finite(problem):
    batch = set_up(DEFAULT, [problem], [sp.csr_array((0, 2))])[0]
    for _ in range(2):
        solve(batch, problem.c, 0.0, 0.0, tol=1e-8)
        assert not batch.converged[0]
