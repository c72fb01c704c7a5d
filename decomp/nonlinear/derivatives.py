"""The derivative checker."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.nonlinear.functions import Functions
from qp.arrays import Floats, Sparse

_STEP = 1e-5  # near the cube root of the rounding unit, which is best for central differences
_FACTOR = 0.7  # not 1, so that a Hessian that forgets its factor is found out


class Mismatch(NamedTuple):
    """An entry of the `gradient` (row 0), `jacobian` or `hessian` that disagrees with its finite difference."""

    derivative: str
    row: int
    column: int
    given: float
    estimate: float


def mismatches(functions: Functions, x: Floats, multipliers: Floats, tol: float) -> list[Mismatch]:
    """Compare every entry, inside the pattern or not. The Hessian is compared only if the first derivatives pass."""

    def lagrangian_gradient(v: Floats) -> Floats:
        return _FACTOR * functions.gradient(v) + functions.jacobian(v).T @ multipliers

    def compare(name: str, function: Callable[[Floats], Floats], given: Sparse) -> Iterator[Mismatch]:
        columns, p = sp.csc_array(given), functions.outline
        for j in np.flatnonzero(p.lower < p.upper).tolist():
            estimate, noise = _difference(function, x, j, p.lower[j], p.upper[j])
            column = columns[:, [j]].toarray().ravel()
            for i in np.flatnonzero(np.abs(column - estimate) > tol * (1 + np.abs(estimate)) + noise):
                yield Mismatch(name, int(i), j, float(column[i]), float(estimate[i]))

    found = [
        *compare("gradient", lambda v: np.array([functions.objective(v)]), functions.gradient(x)[None]),
        *compare("jacobian", functions.constraints, functions.jacobian(x)),
    ] or [*compare("hessian", lagrangian_gradient, functions.hessian(x, multipliers, _FACTOR))]
    return sorted(found, key=lambda entry: -abs(entry.given - entry.estimate) / (1 + abs(entry.estimate)))


def _difference(
    function: Callable[[Floats], Floats], x: Floats, j: int, lower: float, upper: float
) -> tuple[Floats, Floats]:
    """A second-order difference along column j that stays within its bounds, and a bound on its rounding error."""
    step = min(_STEP * max(1.0, abs(x[j])), (upper - lower) / 4)
    stencil = {-1: -0.5, 1: 0.5}
    if not lower < x[j] - step < x[j] + step < upper:
        stencil = {0: -1.5, 1: 2.0, 2: -0.5}
        step = step if upper - x[j] > x[j] - lower else -step
    unit = np.arange(x.size) == j
    terms = np.array([weight / step * function(x + k * step * unit) for k, weight in stencil.items()])
    return terms.sum(axis=0), 100 * np.finfo(float).eps * np.abs(terms).sum(axis=0)
