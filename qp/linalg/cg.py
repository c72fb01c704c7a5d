"""Preconditioned conjugate gradients (Gossis 1995, Algorithm 3.1)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qp.arrays import Floats, as_floats, as_vector
from qp.linalg.preconditioners import Preconditioner, make_preconditioner, symmetric_matrix
from qp.settings import require_between, require_count

Operator = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class CGResult:
    """The last iterate. `residuals[k]` is |b - Ax| / |b| after k steps, as the recurrence has it.

    `operations` counts additions and multiplications, the preconditioner's set-up included, but not what a callable
    does.
    """

    x: Floats
    converged: bool
    iterations: int
    residuals: Floats
    operations: float


def pcg(
    A: Any,
    b: ArrayLike,
    preconditioner: str | Operator | None = None,
    *,
    tol: float = 1e-8,
    max_iter: int | None = None,
    x0: ArrayLike | None = None,
    callback: Callable[[Floats], object] | None = None,
) -> CGResult:
    """Solve Ax = b for a symmetric positive definite A, until |b - Ax| <= tol |b|.

    `A` is a dense or sparse matrix, or a function that multiplies by it. `preconditioner` is a name that
    `make_preconditioner` knows, or a function that applies an approximate inverse. `max_iter` defaults to ten times
    the size. `callback` gets each iterate, and ends the solve by returning True. A direction without positive
    curvature ends it too, as not converged.
    """
    size = as_floats(b, "b").size
    rhs = _finite_vector(b, size, "b")
    require_between("tol", tol, 0)
    max_iter = 10 * size if max_iter is None else max_iter
    require_count("max_iter", max_iter)
    multiply, precondition, set_up, per_step = _operators(A, preconditioner, size)
    scale = np.abs(rhs).max(initial=0)  # the iteration runs on b / scale, so that no square overflows
    if scale == 0:
        return CGResult(rhs, True, 0, np.zeros(1), set_up)
    x = np.zeros(size) if x0 is None else _finite_vector(x0, size, "x0") / scale
    r = rhs / scale
    norm = np.sqrt(r @ r)
    if x0 is not None:
        r = r - multiply(x)
    residuals = [np.sqrt(r @ r) / norm]
    p, previous = np.zeros(size), 1.0
    while residuals[-1] > tol and len(residuals) <= max_iter:
        z = precondition(r)
        current = r @ z
        p = z + (current / previous) * p
        product = multiply(p)
        curvature = p @ product
        if not (current > 0 and 0 < curvature < np.inf):
            break
        alpha, previous = current / curvature, current
        x, r = x + alpha * p, r - alpha * product
        residuals.append(np.sqrt(r @ r) / norm)
        if callback is not None and isinstance(halt := callback(scale * x), bool | np.bool_) and halt:
            break
    steps = len(residuals) - 1
    return CGResult(scale * x, bool(residuals[-1] <= tol), steps, np.array(residuals), set_up + steps * per_step)


def _operators(A: Any, preconditioner: str | Operator | None, size: int) -> tuple[Operator, Operator, float, float]:
    """The two functions of an iteration, with the operations of the set-up and of one step."""
    per_step = 12.0 * size  # three inner products and three updates
    multiply = A
    if not callable(A):
        matrix = symmetric_matrix(A)
        if matrix.shape[0] != size:
            raise ValueError(f"A has shape {matrix.shape}, but b has {size} entries")
        dense = isinstance(A, np.ndarray)
        multiply = (matrix.toarray() if dense else matrix).dot
        per_step += 2.0 * (size**2 if dense else matrix.nnz)
    if preconditioner is None or (isinstance(preconditioner, str) and preconditioner == "none"):
        return multiply, np.asarray, 0.0, per_step
    if not callable(preconditioner):
        if callable(A):
            raise ValueError(f"the preconditioner {preconditioner!r} needs A as a matrix, not as a function")
        preconditioner = make_preconditioner(A, preconditioner)
    if isinstance(preconditioner, Preconditioner):
        return multiply, preconditioner, preconditioner.set_up_operations, per_step + preconditioner.operations
    return multiply, preconditioner, 0.0, per_step


def _finite_vector(value: ArrayLike, size: int, name: str) -> Floats:
    vector = as_vector(value, size, name)
    if np.isinf(vector).any():
        raise ValueError(f"{name} is infinite at entry {np.isinf(vector).argmax()}")
    return vector
