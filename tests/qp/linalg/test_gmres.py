import numpy as np
import pytest

from qp.linalg.gmres import Gmres


@pytest.mark.parametrize("seed", range(3))
def test_the_residual_is_the_least_over_the_krylov_space(seed):
    rng = np.random.default_rng(seed)
    A, b = rng.normal(size=(30, 30)) + 4 * seed * np.eye(30), rng.normal(size=30)
    images = np.column_stack([np.linalg.matrix_power(A, k) @ b for k in range(1, 5)])
    x, residual, iterations = Gmres(lambda v: (v, A @ v), 30).solve(b, 0, 4)
    least = np.linalg.norm(b - images @ np.linalg.lstsq(images, b)[0])
    assert iterations == 4 and [residual, np.linalg.norm(b - A @ x)] == pytest.approx([least, least])


def test_later_right_hand_sides_reuse_the_subspace():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(25, 25))
    solver, total = Gmres(lambda v: (v, A @ v), 25), 0
    for b in rng.normal(size=(4, 25)):
        x, _, iterations = solver.solve(b, 1e-10, 100)
        assert x == pytest.approx(np.linalg.solve(A, b), abs=1e-8)
        total += iterations
    assert total == 25


def test_stagnation_is_passed_and_a_singular_matrix_ends_it():
    b = np.eye(6)[0]
    assert Gmres(lambda v: (v, np.roll(v, 1)), 6).solve(b, 1e-12, 10).x == pytest.approx(np.roll(b, -1))
    assert Gmres(lambda v: (v, 0 * v), 6).solve(b, 1e-12, 10).residual == 1
