"""Entries that rounding has left of a 0, like the sunshine that a sine leaves at dusk."""

import numpy as np

from qp.arrays import Sparse, entry_rows
from qp.linalg.scaling import group_maxima

_NOISE = 1e-13
_FEWEST = 3  # a sine leaves one every day, while a single one may well be meant
_PROFILE = 12  # entries; in a shorter column, a tiny one is more likely a change of units


def without_noise(A: Sparse) -> Sparse | None:
    """A without the entries that are tiny by themselves, in their row and in a long column; None if it has none.

    The row  output <= 1e-16 * capacity  leaves its output no room, so that its multiplier would grow without limit.
    """
    sizes = np.abs(A.data)
    if (tiny := np.flatnonzero((sizes < _NOISE) & (sizes > 0))).size < _FEWEST:
        return None
    i, j = entry_rows(A), A.indices
    beside = np.minimum(group_maxima(sizes, i, A.shape[0])[i[tiny]], group_maxima(sizes, j, A.shape[1])[j[tiny]])
    long = np.bincount(j)[j[tiny]] >= _PROFILE
    if (noise := tiny[long & (sizes[tiny] < _NOISE * beside)]).size < _FEWEST:
        return None
    A = A.copy()
    A.data[noise] = 0.0
    A.eliminate_zeros()
    return A
