"""An LDL' factorisation that recomputes only what has changed.

Between two warm steps a bound or two turn active or free, which changes as many entries of the diagonal. Only the
columns of L on the way from those to the root of the elimination tree differ, and a left-looking factorisation can
renew just these. Unlike a rank-one downdate, that is as accurate as starting afresh.
"""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats, Ints
from qp.runtime.jit import kernel, lean_inner_kernel
from qp.runtime.simd import raw
from qp.subproblem.resolve.state import Matrix, Records, Vectors, members

_ROUNDING = 1e-15  # a pivot below this fraction of the terms that made it has no correct digit


class Factor(NamedTuple):
    """L below its diagonal by columns, the pivots, and where the entries of each row of L are."""

    start: Ints
    indices: Ints
    value: Floats
    pivot: Floats
    inverse: Floats
    row_start: Ints
    row_column: Ints
    row_place: Ints
    work: Floats  # all zero between calls


def analyse(matrix: Matrix, parent: Ints, counts: Ints) -> Factor:
    """The pattern of L, from the elimination tree and the columns' counts. Columns of count 0 are left out."""
    n, start = parent.size, np.append(0, np.cumsum(counts, dtype=np.int64))
    index, row_column = np.empty((2, start[-1]), np.int32)
    pivot, inverse, work = np.zeros((3, n))
    rows = np.zeros(n + 1, np.int64), row_column, np.empty(start[-1], np.int64)
    factor = Factor(start, index, np.zeros(start[-1]), pivot, inverse, *rows, work)
    _fill_pattern(matrix, parent, factor, start[:-1].copy(), np.full(n, -1))
    return factor


@kernel
def _fill_pattern(matrix: Matrix, parent: Ints, f: Factor, end: Ints, seen: Ints) -> None:
    """Row i of L has an entry in each column on the way up the tree from an entry of row i of K."""
    count = 0
    for i in range(parent.size):
        for p in range(matrix.start[i], matrix.start[i + 1]):
            j = matrix.indices[p]
            while j < i and seen[j] != i and end[j] < f.start[j + 1]:
                seen[j] = i
                f.indices[end[j]], f.row_column[count], f.row_place[count] = i, j, end[j]
                end[j] += 1
                count += 1
                j = parent[j]
        f.row_start[i + 1] = count


@lean_inner_kernel
def refactor(b: Records, matrix: Matrix, f: Factor, vectors: Vectors) -> None:
    """Renew the stale columns of one block's factor."""
    start, index, value, pivots, work = raw(f.start), raw(f.indices), raw(f.value), raw(f.pivot), raw(f.work)
    row_start, row_column, row_place = raw(f.row_start), raw(f.row_column), raw(f.row_place)
    k_start, k_index, k_value, stale = raw(matrix.start), raw(matrix.indices), raw(matrix.value), raw(vectors.stale)
    operations = 0
    for j in range(b.first, b.end):
        if not stale[j]:
            continue
        stale[j] = 0
        for p in range(k_start[j], k_start[j + 1]):
            if k_index[p] >= j:
                work[k_index[p]] = k_value[p]
        shift = vectors.diagonal[j]
        pivot = work[j] + shift
        mass, work[j] = abs(pivot), 0.0
        for q in range(row_start[j], row_start[j + 1]):
            k, place = row_column[q], row_place[q]
            multiple = value[place] * pivots[k]
            pivot -= multiple * value[place]
            mass += abs(multiple * value[place])
            for p in range(place + 1, start[k + 1]):
                work[index[p]] -= multiple * value[p]
            operations += start[k + 1] - place
        # In a quasi-definite matrix each pivot has the sign of its shift, and at least its size.
        sign = 1.0 if shift > 0 else -1.0
        pivots[j] = sign * max(abs(pivot), abs(shift), _ROUNDING * mass)
        f.inverse[j] = inverse = 1 / pivots[j]
        for p in range(start[j], start[j + 1]):
            value[p], work[index[p]] = work[index[p]] * inverse, 0.0
        if start[j] < start[j + 1]:
            stale[index[start[j]]] = 1
    b.work += operations


@lean_inner_kernel
def substitute(b: Records, f: Factor, rhs: Floats) -> None:
    """Solve with one block's factor, in place."""
    start, index, value, inverse, x = raw(f.start), raw(f.indices), raw(f.value), raw(f.inverse), raw(rhs)
    for j in members(b):
        known = x[j]
        for p in range(start[j], start[j + 1]):
            x[index[p]] -= value[p] * known
    for j in range(b.end - 1, b.first - 1, -1):
        total = x[j] * inverse[j]
        for p in range(start[j], start[j + 1]):
            total -= value[p] * x[index[p]]
        x[j] = total
    b.work += 2 * (start[b.end] - start[b.first])
