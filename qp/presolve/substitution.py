"""Rows in terms of new columns."""

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Sparse
from qp.presolve.workspace import ROUNDING, Pattern, kernel_matrix
from qp.problem import Problem
from qp.runtime.jit import kernel
from qp.runtime.simd import raw

_SHORT = 40  # entries; a longer row is not sorted by insertion


def substituted_rows(
    p: Problem, rows: Ints, origin: Floats, mapping: Sparse, lower: Floats, upper: Floats, fill: int = 0
) -> Sparse:
    """Some rows of A for  x = origin + mapping @ new_x,  which adds at most `fill` entries.

    Their bounds `lower` and `upper` lose the activity at `origin`. Entries that cancel stay as zeros.
    """
    room = p.A.nnz + fill
    new = starts, indices, data = np.zeros(rows.size + 1, np.int32), np.empty(room, np.int32), np.empty(room)
    place = np.full(mapping.shape[1], -1, np.int32)
    in_order = _substitute(kernel_matrix(p.A), rows, origin, kernel_matrix(mapping), place, new, lower, upper)
    A = sp.csr_array((data[: starts[-1]], indices[: starts[-1]], starts), shape=(rows.size, mapping.shape[1]))
    if not in_order:
        A.sort_indices()
    return A


def shift_bounds(p: Problem, rows: Ints, origin: Floats, lower: Floats, upper: Floats) -> None:
    """Change the bounds as `substituted_rows` does, for a caller that has the matrix already."""
    if origin.any():
        substituted_rows(p, rows, origin, sp.csr_array((origin.size, 0)), lower, upper)


@kernel
def _substitute(
    old: tuple[Ints, Pattern, Floats],
    rows: Ints,
    origin: Floats,
    mapping: tuple[Ints, Pattern, Floats],
    places: Ints,
    new: tuple[Ints, Ints, Floats],
    lower: Floats,
    upper: Floats,
) -> bool:
    """Says whether the entries of all new rows are in order."""
    start, index, value, at, place = raw(old[0]), raw(old[1]), raw(old[2]), raw(origin), raw(places)
    own_start, target, factor = raw(mapping[0]), raw(mapping[1]), raw(mapping[2])
    new_index, new_value = raw(new[1]), raw(new[2])
    top, in_order = 0, True
    for k in range(len(rows)):
        begin, highest, rising = top, np.int64(-1), True
        constant = size = 0.0
        for p in range(start[rows[k]], start[rows[k] + 1]):
            constant += value[p] * at[index[p]]
            size += abs(value[p] * at[index[p]])
            for q in range(own_start[index[p]], own_start[index[p] + 1]):
                j, a = np.int64(target[q]), value[p] * factor[q]
                if place[j] >= begin:
                    total = new_value[place[j]] + a
                    new_value[place[j]] = total if abs(total) > ROUNDING * abs(a) else 0.0
                else:
                    place[j], new_index[top], new_value[top] = top, j, a
                    top, rising, highest = top + 1, rising and bool(j > highest), j
        in_order &= rising or top - begin <= _SHORT
        for p in range(begin + 1, 0 if rising or not in_order else top):
            j, a, q = new_index[p], new_value[p], p
            while q > begin and new_index[q - 1] > j:
                new_index[q], new_value[q], q = new_index[q - 1], new_value[q - 1], q - 1
            new_index[q], new_value[q] = j, a
        new[0][k + 1] = top
        lower[k] = lower[k] - constant if abs(lower[k] - constant) > ROUNDING * size else 0.0
        upper[k] = upper[k] - constant if abs(upper[k] - constant) > ROUNDING * size else 0.0
    return in_order
