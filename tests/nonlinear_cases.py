"""Small nonlinear problems with known solutions, and an independent KKT check."""

import numpy as np
import scipy.sparse as sp

import decomp

HS71_OPTIMUM, HS71_SOLUTION = 17.0140173, [1.0, 4.7429994, 3.8211503, 1.3794082]


def hs71_arguments():
    """Problem 71 of Hock and Schittkowski (1981), with dense derivatives."""

    def hessian(x, multipliers, factor):
        a, b, c, d = x
        s = 2 * a + b + c
        cost = np.array([[2 * d, d, d, s], [d, 0, 0, a], [d, 0, 0, a], [s, a, a, 0]])
        product = x.prod() / np.outer(x, x) * (1 - np.eye(4))
        return factor * cost + multipliers[0] * product + 2 * multipliers[1] * np.eye(4)

    return {
        "x0": [1, 5, 5, 1],
        "objective": lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        "gradient": lambda x: [x[3] * (x[0] + x[:3].sum()), x[0] * x[3], x[0] * x[3] + 1, x[0] * x[:3].sum()],
        "hessian": hessian,
        "constraints": lambda x: [x.prod(), x @ x],
        "jacobian": lambda x: np.array([x.prod() / x, 2 * x]),
        "row_lower": [25, 40],
        "row_upper": [np.inf, 40],
        "lower": 1,
        "upper": 5,
        "col_block": [1, 1, 2, 2],
    }


def hs71(**changes):
    return decomp.NonlinearProblem(**{**hs71_arguments(), **changes})


def quadratic(x0, c, Q, A=None, P=(), **others):
    """minimise x'Qx/2 + c'x, with the rows A[i]x + x'P[i]x/2. Zeros drop out of the sparse patterns."""
    c, Q, P = np.array(c, float), np.array(Q, float), np.array(P, float).reshape(-1, len(c), len(c))
    if A is not None:
        A = np.array(A, float)
        P = P if P.size else np.zeros((len(A), *Q.shape))
        others.update(constraints=lambda x: A @ x + P @ x @ x / 2, jacobian=lambda x: sp.csr_array(A + P @ x))
    return decomp.NonlinearProblem(
        x0,
        lambda x: c @ x + x @ Q @ x / 2,
        lambda x: c + Q @ x,
        lambda x, multipliers, factor: sp.csc_array(factor * Q + np.tensordot(multipliers, P, 1)),
        **others,
    )


def assert_kkt(problem, result, tol=1e-5):
    """The result is `optimal`, and meets the KKT conditions as computed here."""
    assert result.status == "optimal", (result, result.message)
    p, functions, x = problem.outline, problem.functions(), result.x
    rows, gradient, jacobian = functions.constraints(x), functions.gradient(x), functions.jacobian(x)
    assert (x >= p.lower).all() and (x <= p.upper).all()
    assert (np.maximum(p.row_lower - rows, rows - p.row_upper) <= tol * (1 + np.abs(rows))).all()
    assert np.abs(gradient - jacobian.T @ result.y - result.z).max() <= tol * (1 + np.abs(gradient).max())
    for multiplier, value, lower, upper in (
        (result.y, rows, p.row_lower, p.row_upper),
        (result.z, x, p.lower, p.upper),
    ):
        signed = -multiplier if p.maximize else multiplier
        distance = np.where(signed > 0, value - lower, np.where(signed < 0, upper - value, 0))
        assert np.abs(signed * distance).max(initial=0) <= tol * (1 + abs(result.objective))
