"""The inverse of a simplex basis of [W I], as a product of elementary matrices ("etas").

An eta has a pivot row p, a scale and a sparse column a, and does  v[p] *= scale;  v -= a v[p].  The bases of
recourse problems are nearly triangular, so most of their columns are etas as they stand; only the rest, the bump,
needs Gaussian elimination. Each simplex pivot appends one more eta.
"""

from typing import Any, NamedTuple

import numpy as np

from qp.arrays import Floats, Ints
from qp.runtime.jit import lean_inline_kernel, lean_inner_kernel

BASIC = 0
MAX_ROWS = 2000  # a step takes time in proportion to the rows; beyond this HiGHS's sparser steps win
MAX_UPDATES = 48  # about where a longer product costs more than a new factorisation
_SINGULAR = 1e-11
_THRESHOLD = 0.1  # a pivot of the bump is at least this fraction of its column's largest entry
DROP = 1e-14
_FRONT, _BACK, _ENTRIES, _UPDATES = np.arange(4)  # not Python's integers, for which Numba would compile each call anew
Index = Any  # an array of uint32, which spares the kernels the test for negative indices


class Matrix(NamedTuple):
    """One block's W, by columns and by rows. Variable n + i is the slack of row i."""

    m: int
    n: int
    col_start: Index
    col_row: Index
    col_value: Floats
    row_start: Index
    row_col: Index
    row_value: Floats


class Etas(NamedTuple):
    """`head[i]` is the variable whose pivot row is i. `tally` is indexed by _FRONT, _BACK, _ENTRIES and _UPDATES."""

    head: Ints
    tally: Ints
    span: Index  # each eta's pivot row, first entry and end
    scale: Floats
    rows: Index
    value: Floats


class Scratch(NamedTuple):
    """The part of the basis that has no pivot yet: its entries per row and column, and lists to work through."""

    in_row: Ints
    in_column: Ints
    row_xor: Ints  # of the columns left in a row, and so the column itself when one is left
    columns: Ints
    stack: Ints
    dense: Floats


def allocate(m: int, n: int, nonzeros: int) -> tuple[Etas, Scratch]:
    """Room for any block of at most these sizes. A bump that fills in beyond it makes `factor` fail."""
    etas, entries = 2 * m + MAX_UPDATES + 2, 4 * nonzeros + (MAX_UPDATES + 4) * m
    head, count, span = np.zeros(m, np.int64), np.zeros(4, np.int64), np.zeros((etas, 3), np.uint32)
    in_row, in_column, row_xor, columns, stack = (np.zeros(max(m, n) + 1, np.int64) for _ in range(5))
    return (
        Etas(head, count, span, np.zeros(etas), np.zeros(entries, np.uint32), np.zeros(entries)),
        Scratch(in_row, in_column, row_xor, columns, stack, np.zeros(m)),
    )


@lean_inner_kernel
def forward(etas: Etas, v: Floats) -> None:
    """v <- inverse(B) v."""
    span, scale, index, value = etas.span, etas.scale, etas.rows, etas.value
    for k in range(etas.tally[_FRONT]):
        pivot = v[span[k, 0]]
        if pivot != 0.0:
            pivot *= scale[k]
            v[span[k, 0]] = pivot
            for e in range(span[k, 1], span[k, 2]):
                v[index[e]] -= value[e] * pivot


@lean_inner_kernel
def backward(etas: Etas, v: Floats) -> None:
    """v <- inverse(B)' v."""
    span, scale, index, value = etas.span, etas.scale, etas.rows, etas.value
    for k in range(etas.tally[_FRONT] - 1, -1, -1):
        total = v[span[k, 0]]
        for e in range(span[k, 1], span[k, 2]):
            total -= value[e] * v[index[e]]
        v[span[k, 0]] = total * scale[k]


@lean_inner_kernel
def replace(etas: Etas, m: int, row: int, variable: int, column: Floats) -> bool:
    """Put `variable`, with `column` = inverse(B) a, in the place of head[row]. False asks for a new `factor`."""
    count, index, value = etas.tally, etas.rows, etas.value
    end = count[_ENTRIES]
    if count[_UPDATES] >= MAX_UPDATES or end + m > index.size:
        return False
    for i in range(m):
        if abs(column[i]) > DROP and i != row:
            index[end], value[end] = i, column[i]
            end += 1
    _close(etas, row, 1.0 / column[row], end, _FRONT)
    count[_UPDATES] += 1
    etas.head[row] = variable
    return True


@lean_inner_kernel
def factor(W: Matrix, state: Ints, etas: Etas, s: Scratch) -> bool:
    """Factor the basis of the variables whose `state` is BASIC. False if they are no basis."""
    count, span, scale = etas.tally, etas.span, etas.scale
    count[_FRONT], count[_BACK], count[_ENTRIES], count[_UPDATES] = 0, scale.size, 0, 0
    size = _count_entries(W, state, etas.head, s)
    if size < 0 or not (_column_singletons(W, state, etas, s, size) and _row_singletons(W, etas, s)):
        return False
    if not _bump(W, state, etas, s, size):
        return False
    for k in range(count[_BACK], scale.size):  # the upper triangle's etas, which act in the reverse of their order
        to = count[_FRONT]
        span[to, 0], span[to, 1], span[to, 2], scale[to] = span[k, 0], span[k, 1], span[k, 2], scale[k]
        count[_FRONT] += 1
    return True


@lean_inline_kernel
def _close(etas: Etas, row: int, scale: float, end: int, side: np.signedinteger) -> None:
    """Make an eta of the entries up to `end`, behind those at the _FRONT or before those at the _BACK."""
    count, span = etas.tally, etas.span
    k = count[side] - side
    if end > count[_ENTRIES] or scale != 1.0:
        span[k, 0], span[k, 1], span[k, 2], etas.scale[k] = row, count[_ENTRIES], end, scale
        count[_ENTRIES] = end
        count[side] += 1 if side == _FRONT else -1


@lean_inner_kernel
def _count_entries(W: Matrix, state: Ints, head: Ints, s: Scratch) -> int:
    """Give the basic slacks their rows and list the basic columns. Their number, or -1 if it is the wrong one."""
    in_row, row_xor, in_column, columns = s.in_row, s.row_xor, s.in_column, s.columns
    size = open_rows = 0
    for i in range(W.m):
        head[i] = W.n + i if state[W.n + i] == BASIC else -1
        open_rows += head[i] < 0
        in_row[i] = row_xor[i] = 0
    for j in range(W.n):
        columns[size] = j
        size += state[j] == BASIC
    for k in range(size):
        j, entries = columns[k], 0
        for e in range(W.col_start[j], W.col_start[j + 1]):
            i = W.col_row[e]
            entries += head[i] < 0
            in_row[i] += 1
            row_xor[i] ^= j
        in_column[j] = entries
    return size if size == open_rows else -1


@lean_inner_kernel
def _column_singletons(W: Matrix, state: Ints, etas: Etas, s: Scratch, size: int) -> bool:
    head, in_column, stack, index, value = etas.head, s.in_column, s.stack, etas.rows, etas.value
    top = 0
    for k in range(size):
        stack[top] = s.columns[k]
        top += in_column[s.columns[k]] == 1
    while top:
        top -= 1
        j, row, pivot, end = stack[top], -1, 0.0, etas.tally[_ENTRIES]
        for e in range(W.col_start[j], W.col_start[j + 1]):
            i = W.col_row[e]
            if head[i] < 0:
                row, pivot = i, W.col_value[e]
            else:
                index[end], value[end] = i, W.col_value[e]
                end += 1
        if abs(pivot) < _SINGULAR:
            return False
        _close(etas, row, 1.0 / pivot, end, _BACK)
        head[row], in_column[j] = j, -1
        if s.in_row[row] > 1:
            for e in range(W.row_start[row], W.row_start[row + 1]):
                other = W.row_col[e]
                if state[other] == BASIC:
                    in_column[other] -= 1
                    stack[top] = other
                    top += in_column[other] == 1
    return True


@lean_inner_kernel
def _row_singletons(W: Matrix, etas: Etas, s: Scratch) -> bool:
    head, in_row, row_xor, stack, index, value = etas.head, s.in_row, s.row_xor, s.stack, etas.rows, etas.value
    top = 0
    for i in range(W.m):
        stack[top] = i
        top += (head[i] < 0) & (in_row[i] == 1)
    while top:
        top -= 1
        row = stack[top]
        if in_row[row] != 1:
            return False
        j, pivot, end = row_xor[row], 0.0, etas.tally[_ENTRIES]
        for e in range(W.col_start[j], W.col_start[j + 1]):
            i = W.col_row[e]
            if i == row:
                pivot = W.col_value[e]
                continue
            index[end], value[end] = i, W.col_value[e]
            end += 1
            in_row[i] -= 1
            row_xor[i] ^= j
            stack[top] = i
            top += (head[i] < 0) & (in_row[i] == 1)
        if abs(pivot) < _SINGULAR:
            return False
        _close(etas, row, 1.0 / pivot, end, _FRONT)
        head[row], s.in_column[j] = j, -1
    return True


@lean_inner_kernel
def _bump(W: Matrix, state: Ints, etas: Etas, s: Scratch, size: int) -> bool:
    """Left-looking elimination, the column with the fewest open rows first."""
    columns, in_column = s.columns, s.in_column
    left, first = 0, etas.tally[_FRONT]
    for k in range(size):
        columns[left] = columns[k]
        left += in_column[columns[k]] >= 0
    while left:
        best = 0
        for k in range(left):
            if in_column[columns[k]] < in_column[columns[best]]:
                best = k
        j = columns[best]
        left -= 1
        columns[best] = columns[left]
        if etas.tally[_ENTRIES] + W.m > etas.rows.size:
            return False
        row = _split(etas, s, _eliminate(W, j, etas, first, s))
        if row < 0:
            return False
        etas.head[row] = j
        for e in range(W.row_start[row], W.row_start[row + 1]):
            in_column[W.row_col[e]] -= state[W.row_col[e]] == BASIC
    return True


@lean_inline_kernel
def _eliminate(W: Matrix, j: int, etas: Etas, first: int, s: Scratch) -> int:
    """Column j after the etas from `first` on, in `s.dense`, with its pattern in `s.stack`. The pattern's length."""
    dense, pattern, span = s.dense, s.stack, etas.span
    size = 0
    for e in range(W.col_start[j], W.col_start[j + 1]):
        pattern[size] = W.col_row[e]
        dense[W.col_row[e]] = W.col_value[e]
        s.in_row[W.col_row[e]] -= 1
        size += 1
    for k in range(first, etas.tally[_FRONT]):
        if abs(dense[span[k, 0]]) > DROP:
            dense[span[k, 0]] *= etas.scale[k]
            for e in range(span[k, 1], span[k, 2]):
                i = etas.rows[e]
                pattern[size] = i
                size += dense[i] == 0.0
                entry = dense[i] - etas.value[e] * dense[span[k, 0]]
                dense[i] = entry if entry != 0.0 else 1e-100  # stays marked as part of the pattern
    return size


@lean_inline_kernel
def _split(etas: Etas, s: Scratch, size: int) -> int:
    """Choose the pivot row of an eliminated column, or -1, and store the column's upper and lower parts."""
    dense, pattern, head = s.dense, s.stack, etas.head
    largest, row = _SINGULAR / _THRESHOLD, -1
    for k in range(size):
        if head[pattern[k]] < 0:
            largest = max(largest, abs(dense[pattern[k]]))
    for k in range(size):
        i = pattern[k]
        if head[i] < 0 and abs(dense[i]) >= _THRESHOLD * largest and (row < 0 or s.in_row[i] < s.in_row[row]):
            row = i
    for lower in range(2 if row >= 0 else 0):
        end = etas.tally[_ENTRIES]
        for k in range(size):
            i = pattern[k]
            if i != row and abs(dense[i]) > DROP and (head[i] < 0) == lower:
                etas.rows[end], etas.value[end] = i, dense[i]
                end += 1
        _close(etas, row, 1.0 / dense[row] if lower else 1.0, end, _FRONT if lower else _BACK)
    for k in range(size):
        dense[pattern[k]] = 0.0
    return row
