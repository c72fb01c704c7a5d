"""Rows that are multiples of each other."""

from functools import partial

import numpy as np

from qp.arrays import Floats, Ints
from qp.presolve.workspace import (
    ABSORBED,
    LOWER,
    MERGE,
    ROUNDING,
    UPPER,
    Pattern,
    Records,
    Workspace,
    sides_of,
)
from qp.runtime.jit import kernel
from qp.runtime.simd import raw

_LEVELS = 2.0**14  # of a row's signature: few enough that rounding almost never moves a row to another
_PROBES = 16  # keeps the search linear when many rows share a signature
_GOLDEN = 0x1E3779B97F4A7C15  # a multiplier that spreads consecutive numbers over all bits


def merge_parallel(work: Workspace) -> int:
    """Free each row that repeats an earlier one, which takes over its bounds. Returns their number."""
    rows = work.rows
    keys, seen = np.empty(len(rows), np.int64), np.zeros(len(work.columns), np.uint32)
    signed = _sign_rows(*work.matrix, rows, work.columns, keys, seen)
    if merged := signed and _merge_alike(keys, signed, work):
        work.note(partial(_merge_again, keys, signed), np.flatnonzero(keys))
    return merged


def _merge_again(keys: Ints, signed: int, work: Workspace) -> None:
    """A row that has become free must have no key."""
    _merge_alike(keys * (sides_of(work.rows["lower"], work.rows["upper"]) > 0), signed, work)


def _merge_alike(keys: Ints, signed: int, work: Workspace) -> int:
    return work.apply(_merge, keys, np.full(2 << signed.bit_length(), -1, np.int32))


@kernel
def _sign_rows(
    starts: Ints, indices: Pattern, data: Floats, rows: Records, columns: Records, keys: Ints, seen: Pattern
) -> int:
    """Hash each row's live entries up to a factor; 0 for a row that can have no double. Counts the others.

    Most rows are ruled out unread. Each sets one of 16 bits of its last column, picked by its length and first
    column, and only a bit that is set twice (then also in the upper half) calls for a closer look.
    """
    index, value = raw(indices), raw(data)
    for i in range(len(rows)):
        keys[i] = 0
        if rows[i].count > 1:
            bit = 1 << (((np.int64(index[rows[i].first]) + 7 * rows[i].count) * _GOLDEN >> 32) & 15)
            last = index[rows[i].last]
            seen[last] |= bit | (seen[last] & bit) << 16
            keys[i] = bit << 16
    signed = 0
    for i in range(len(rows)):
        suspect = keys[i] and seen[index[rows[i].last]] & keys[i]
        keys[i] = 0
        if not suspect:
            continue
        key = 0
        weighted = total = lead = 0.0
        for p in range(starts[i], starts[i + 1]):
            a, column = value[p], columns[index[p]]
            if a != 0 and column.lower != column.upper:
                key = (key + index[p] + 1) * _GOLDEN
                weighted += a * (key >> 32)
                total += abs(a)
                lead = a
        if total > 0:
            level = np.int64(weighted / (total if lead > 0 else -total) * (_LEVELS / 2.0**31))
            keys[i] = (key + level) * _GOLDEN | 1
            signed += 1
    return signed


@kernel
def _merge(
    starts: Ints,
    indices: Pattern,
    data: Floats,
    rows: Records,
    columns: Records,
    tape: Records,
    top: int,
    keys: Ints,
    table: Ints,
) -> tuple[int, float, int]:
    index, value = raw(indices), raw(data)
    before = top
    for k in range(len(rows)):
        for probe in range(_PROBES if keys[k] else 0):
            slot = ((keys[k] >> 32) + probe) & (len(table) - 1)
            i = np.int64(table[slot])
            if i < 0:
                table[slot] = k
                break
            if keys[i] != keys[k]:
                continue
            # An equation is the one to keep.
            swap = rows[k].lower == rows[k].upper and rows[i].lower < rows[i].upper
            stays, goes = (k, i) if swap else (i, k)

            # Walk both rows, for the range of the ratios of their live entries and for their fixed parts.
            p, q, p_end, q_end = starts[stays], starts[goes], starts[stays + 1], starts[goes + 1]
            smallest, largest, own_fixed, fixed, own_sum, total = np.inf, -np.inf, 0.0, 0.0, 0.0, 0.0
            while p < p_end or q < q_end:
                if p < p_end and (value[p] == 0 or columns[index[p]].lower == columns[index[p]].upper):
                    own_fixed += value[p] * columns[index[p]].lower if value[p] else 0.0
                    p += 1
                elif q < q_end and (value[q] == 0 or columns[index[q]].lower == columns[index[q]].upper):
                    fixed += value[q] * columns[index[q]].lower if value[q] else 0.0
                    q += 1
                elif p < p_end and q < q_end and index[p] == index[q]:
                    smallest, largest = min(smallest, value[q] / value[p]), max(largest, value[q] / value[p])
                    own_sum, total = own_sum + abs(value[p]), total + abs(value[q])
                    p, q = p + 1, q + 1
                else:
                    largest = np.inf
                    break
            kept, row = rows[stays], rows[goes]
            equation = kept.lower == kept.upper
            ratio = total / own_sum if largest > 0 else -total / own_sum
            if not largest - smallest <= 10 * ROUNDING * abs(ratio):
                continue

            # The bounds of the row that goes, as bounds of the row that stays.
            one, two = (row.lower - fixed) / ratio + own_fixed, (row.upper - fixed) / ratio + own_fixed
            low, high = max(min(one, two), kept.lower), min(max(one, two), kept.upper)
            sides = LOWER * (low > kept.lower) + UPPER * (high < kept.upper)
            size = min(abs(low), abs(high)) + abs(own_fixed) + abs(fixed / ratio)
            if low - high > ABSORBED * size:
                continue
            if equation:
                sides = 0
                low = high = kept.lower
            elif high - low <= ROUNDING * size:
                low = high = (low + high) / 2
            kept.lower, kept.upper, kept.swept = low, high, False
            row.lower, row.upper, row.count, row.swept = -np.inf, np.inf, 0, False
            table[slot] = stays
            step = tape[top]
            step.kind, step.sides, step.row, step.other, step.value = MERGE, sides, goes, stays, ratio
            top += 1
            break
    return top, 0.0, top - before
