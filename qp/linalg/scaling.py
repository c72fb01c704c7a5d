"""Equilibration and typical sizes, from which the methods choose their scales."""

import numpy as np

from qp.arrays import Floats, Ints, Sparse, entry_rows

_GEOMETRIC_SWEEPS = 4
_NO_LIMIT = 1e4  # larger bounds are often not meant to bind
_NOISE = 1e-11  # a bound this far below the largest is what rounding has left of a 0


def ruiz_scales(A: Sparse, sweeps: int = 5, extra_row: Floats | float = 0.0) -> tuple[Floats, Floats]:
    """Factors for the rows and for the columns that bring each one's largest entry near 1 (Ruiz scaling).

    Each sweep halves the logarithm of what is left. The columns also count `extra_row`, which is not scaled itself.
    """
    (m, n), i, j, size = A.shape, entry_rows(A), A.indices, np.abs(A.data)
    rows, columns = 1 / group_maxima(size, i, m), np.ones(n)  # in full, so the columns do not inherit the rows' units
    for _ in range(sweeps):
        scaled = size * rows[i] * columns[j]
        rows /= np.sqrt(group_maxima(scaled, i, m))
        columns /= np.sqrt(np.maximum(group_maxima(scaled, j, n), extra_row * columns))
    return rows, columns


def equilibrate(A: Sparse) -> Floats:
    """Ruiz's factors as powers of 2, first for the columns and then for the rows."""
    return powers_of_two(np.concatenate(ruiz_scales(A)[::-1]))


def geometric_scales(A: Sparse) -> tuple[Floats, Floats]:
    """Factors that bring the geometric mean of each row and column near 1.

    Unlike Ruiz's, they undo any change of units, because every entry has a say and not only the largest.
    """
    (m, n), i, j = A.shape, entry_rows(A), A.indices
    columns = np.ones(n)
    for _ in range(_GEOMETRIC_SWEEPS):
        rows = 1 / geometric_means(A.data * columns[j], i, np.ones(m))
        columns = 1 / geometric_means(A.data * rows[i], j, np.ones(n))
    return rows, columns


def powers_of_two(factors: Floats) -> Floats:
    """The nearest factors that scale without rounding."""
    return np.exp2(np.round(np.log2(factors)))


def typical_size(values: Floats, power: float = 1.0) -> float:
    """A mean of the finite, nonzero magnitudes, or 0. With a `power` below 1, a few huge ones sway it less."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float((sizes**power).mean() ** (1 / power)) if sizes.size else 0.0


def typical_values(lower: Floats, upper: Floats, block: Ints, count: int) -> Floats:
    """A guess at the size of each block's values: what its bounds demand or, failing that, what they allow."""
    allowed = np.maximum(*(np.abs(np.where(np.isfinite(bound), bound, 0.0)) for bound in (lower, upper)))
    allowed, demanded = np.minimum(allowed, _NO_LIMIT), np.abs(np.clip(0.0, lower, upper))
    noise = _NOISE * allowed.max(initial=0)
    fallback = geometric_means(allowed * (allowed > noise), block, np.ones(count))
    return geometric_means(demanded * (demanded > noise), block, fallback)


def geometric_means(values: Floats, group: Ints, fallback: Floats) -> Floats:
    """The geometric mean of each group's nonzero magnitudes, or its `fallback` if it has none."""
    present = values != 0
    count = np.bincount(group[present], minlength=fallback.size)
    total = np.bincount(group[present], np.log(np.abs(values[present])), fallback.size)
    return np.where(count > 0, np.exp(total / np.maximum(count, 1)), fallback)


def group_maxima(values: Floats, groups: Ints, count: int) -> Floats:
    """The largest value of each group, or 1 if it has none."""
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return np.where(largest > 0, largest, 1.0)
