"""Sizes of a problem's data, by group, from which the methods choose their scales."""

import numpy as np

from qp.arrays import Floats, Ints, Sparse, entry_rows

_SCALING_PASSES = 6


def equilibrate(rows: Sparse) -> Floats:
    """Powers of 2 for the columns and then the rows that bring each one's largest entry near 1 (Ruiz 2001)."""
    m, n = rows.shape
    i, j, size = n + entry_rows(rows), rows.indices, np.abs(rows.data)
    scale = np.ones(n + m)
    for turn in range(_SCALING_PASSES):
        largest, scaled = np.zeros(n + m), size * scale[i] * scale[j]
        np.maximum.at(largest, i, scaled)
        if turn:  # the first pass takes the rows' units out in full, so the columns do not inherit them
            np.maximum.at(largest, j, scaled)
        scale /= np.where(largest > 0, largest, 1.0) ** (0.5 if turn else 1.0)
    return np.exp2(np.round(np.log2(scale)))


def typical_values(lower: Floats, upper: Floats, block: Ints, count: int) -> Floats:
    """A guess at the size of each block's values: what its bounds demand or, failing that, what they allow."""
    allowed = np.maximum(*(np.abs(np.where(np.isfinite(bound), bound, 0.0)) for bound in (lower, upper)))
    fallback = geometric_means(np.minimum(allowed, 1e4), block, np.ones(count))  # larger bounds are often no limits
    return geometric_means(np.clip(0.0, lower, upper), block, fallback)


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
