import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse as sp

from decomp.models import random_spd
from qp.linalg import make_preconditioner, pcg
from qp.linalg.preconditioners import KINDS

# Kershaw's matrix is positive definite, yet its incomplete factorisation meets a negative pivot.
KERSHAW = np.array([[3.0, -2, 0, 2], [-2, 3, -2, 0], [0, -2, 3, -2], [2, 0, -2, 3]])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dense", [False, True])
def test_agrees_with_a_direct_solve(kind, dense):
    A, b = random_spd(40, 0.2, 1e3, seed=1), np.arange(40.0)
    result = pcg(A.toarray() if dense else A, b, kind, tol=1e-12)
    assert result.converged and result.operations > 0
    assert result.x == pytest.approx(np.linalg.solve(A.toarray(), b), rel=1e-7)
    assert result.residuals.shape == (result.iterations + 1,)
    assert result.residuals[0] == 1 and result.residuals[-1] <= 1e-12


@pytest.mark.parametrize("kind", ["setiono", "van-loan"])
def test_incomplete_factor_matches_the_matrix_on_its_pattern(kind):
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(6, 6))
    A = sp.kronsum(line, line).toarray()
    M = make_preconditioner(A, kind)
    L = M.scale[:, None] * M.factor.toarray()
    assert M.shift == 0 and not L[A == 0].any()
    assert (L @ L.T)[A != 0] == pytest.approx(A[A != 0])
    assert M(L @ L.T @ np.arange(36.0)) == pytest.approx(np.arange(36.0))


@pytest.mark.parametrize("kind", ["setiono", "van-loan"])
def test_a_breakdown_shifts_the_diagonal(kind):
    assert make_preconditioner(KERSHAW, kind).shift > 0
    assert pcg(KERSHAW, KERSHAW.sum(axis=1), kind).x == pytest.approx(1)


def test_diagonal_preconditioners():
    r = np.arange(1.0, 5)
    assert make_preconditioner(KERSHAW, "diagonal")(r) == pytest.approx(r / 3)
    assert make_preconditioner(KERSHAW, "row-norm")(r) == pytest.approx(r / 17**0.5)
    assert make_preconditioner(KERSHAW, "van-loan-fixed").factor.diagonal() == pytest.approx(1)


def test_functions_start_and_limits():
    A, b = random_spd(20).toarray(), np.ones(20)
    exact = pcg(lambda v: A @ v, b, lambda r: np.linalg.solve(A, r))
    assert exact.converged and exact.iterations == 1
    assert pcg(A, b, x0=exact.x).iterations == 0
    for cut in (pcg(A, b, max_iter=1), pcg(A, b, callback=lambda x: True)):
        assert not cut.converged and cut.iterations == 1
    assert not pcg(A, 0 * b).x.any()
    assert pcg(A, 1e200 * b).x == pytest.approx(1e200 * exact.x)
    assert not pcg(-A, b).converged


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.ones((2, 3)), [1, 1]), "square"),
        ((np.eye(3), [1, 1]), "b has 2"),
        (([[1, 2], [0, 1]], [1, 1]), "not symmetric"),
        ((np.eye(2), [1, np.inf]), "infinite"),
        ((np.eye(2), [1, 1], "jacobi"), "must be one of"),
        ((-np.eye(2), [1, 1], "diagonal"), "not positive definite"),
        ((lambda v: v, [1, 1], "setiono"), "as a matrix"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(ValueError, match=words):
        pcg(*arguments)


def test_the_package_loads_its_solvers_on_demand():
    code = "import sys, qp; assert 'qp.linalg.cg' not in sys.modules; qp.linalg.pcg; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
