"""The continuous quadratic knapsack problem, in linear time (Brucker 1984; Gossis 1995, section 5.8.3)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qp.arrays import Floats, as_floats, as_vector, first
from qp.problem import INFINITE

_ROUNDING = 1e-13  # of a'x, relative to the sum of its terms
_REFINEMENTS = 3


def knapsack(
    d: ArrayLike, c: ArrayLike, a: ArrayLike, b: float, lower: ArrayLike = 0.0, upper: ArrayLike = np.inf
) -> tuple[Floats, float]:
    """Minimise sum(d * x**2) / 2 + c'x subject to a'x = b and lower <= x <= upper.

    Returns `x` and the multiplier of the constraint, with x = clip((multiplier * a - c) / d, lower, upper).
    Scalars broadcast. `d` is positive, `a` has any signs and zeros, and bounds may be infinite. Raises ValueError
    if no x within the bounds meets the constraint.
    """
    from qp.knapsack import kernels

    given = {"d": d, "c": c, "a": a, "lower": lower, "upper": upper}
    vectors = {name: _vector(value, name) for name, value in given.items()}
    n = _common_size(vectors)
    target = float(as_vector(b, 1, "b")[0])
    if np.isinf(target):
        raise ValueError("b is infinite")

    data = tuple(map(kernels.read_only, vectors.values()))
    x, multiplier = np.empty(n), 0.0
    for attempt in range(_REFINEMENTS):
        change = kernels.multiplier(n, data, target)
        multiplier += change
        reached, size, faults = kernels.primal(data, change, x)  # checks the data too, which saves a pass over it
        if not faults and abs(reached - target) <= _ROUNDING * size < np.inf:
            break
        if attempt == 0:
            _require_solvable(vectors, target)
        if not np.isfinite(multiplier + size):
            raise ValueError("the solution overflows double precision: rescale d, c and a")
        # Where d is tiny, the last bit of the multiplier moves x a long way. Solve again for what is left of it.
        vectors["c"] = vectors["c"] - change * vectors["a"]
        data = tuple(map(kernels.read_only, vectors.values()))
    return x, multiplier


def _vector(value: Any, name: str) -> Floats:
    """`value` as a scalar or a vector of doubles, copied only if it is not one already."""
    ready = type(value) is np.ndarray and value.dtype == np.float64
    vector = value if ready else as_floats(value, name)
    if vector.ndim == 2 and 1 in vector.shape:
        vector = vector.ravel()
    if vector.ndim > 1:
        raise ValueError(f"{name} must be a vector or a scalar, but has shape {vector.shape}")
    return vector


def _common_size(vectors: dict[str, Floats]) -> int:
    sizes = {name: vector.size for name, vector in vectors.items() if vector.ndim}
    if len(set(sizes.values())) > 1:
        raise ValueError("the vectors differ in length: " + ", ".join(f"{k} has {n}" for k, n in sizes.items()))
    return max(sizes.values(), default=1)


def _require_solvable(vectors: dict[str, Floats], b: float) -> None:
    data = dict(zip(vectors, np.broadcast_arrays(*map(np.atleast_1d, vectors.values())), strict=True))
    for name, vector in data.items():
        if (bad := first(np.isnan(vector))) is not None:
            raise ValueError(f"{name} is NaN at entry {bad}")
        if name in ("d", "c", "a") and (bad := first(np.isinf(vector))) is not None:
            raise ValueError(f"{name} is infinite at entry {bad}")
    if (bad := first(data["d"] <= 0)) is not None:
        raise ValueError(f"d must be positive, but is {data['d'][bad]} at entry {bad}")
    a, lower, upper = data["a"], data["lower"], data["upper"]
    if (bad := first((lower > upper) | (lower >= INFINITE) | (upper <= -INFINITE))) is not None:
        raise ValueError(f"entry {bad} admits no value: lower is {lower[bad]}, upper is {upper[bad]}")
    ends = np.stack([lower, upper])[:, a != 0]
    ends = a[a != 0] * np.where(np.abs(ends) < INFINITE, ends, np.copysign(np.inf, ends))
    least, most = ends.min(axis=0), ends.max(axis=0)
    if not (least - _ROUNDING * np.abs(least)).sum() <= b <= (most + _ROUNDING * np.abs(most)).sum():
        raise ValueError(f"infeasible: within the bounds a'x spans [{least.sum()}, {most.sum()}], but b is {b}")
