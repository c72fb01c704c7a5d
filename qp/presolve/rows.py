"""Reductions that the range of a row's activity shows: empty, redundant, forcing and singleton rows."""

from functools import partial

import numpy as np

from qp.arrays import Floats, Ints, Mask
from qp.presolve.workspace import ABSORBED, BOUND, HELD, LOWER, MANY, ROUNDING, UPPER, Pattern, Records, Workspace
from qp.problem import INFINITE
from qp.runtime.jit import kernel
from qp.runtime.simd import raw


def sweep_rows(work: Workspace, sweep: int) -> int:
    """Reduce the rows that have changed, and update the columns' counts. Sweeps count from 1. Counts the rows freed."""
    look = sweep > 1 and bool(work.changed.max(initial=0) == sweep - 1)
    freed = work.apply(_sweep, work.changed, sweep, look, reduced := np.zeros(len(work.rows), np.bool_))
    if (rows := np.flatnonzero(reduced)).size:
        work.note(partial(sweep_only, rows), rows)
    return freed


def sweep_only(rows: Ints, work: Workspace) -> None:
    """Reduce these rows, or else count their live entries."""
    work.rows["swept"] = True
    work.rows["swept"][rows] = False
    work.apply(_sweep, work.changed, 1, False, np.empty(len(work.rows), np.bool_))


@kernel
def _sweep(
    starts: Ints,
    indices: Pattern,
    data: Floats,
    rows: Records,
    columns: Records,
    tape: Records,
    top: int,
    changed: Ints,
    sweep: int,
    look: bool,
    reduced: Mask,
) -> tuple[int, float, int]:
    index, value, stamp = raw(indices), raw(data), raw(changed)
    freed = 0
    for i in range(len(rows)):
        row = rows[i]
        begin, end = int(starts[i]), int(starts[i + 1])
        if row.swept:
            p = begin if look and row.counted else end
            while p < end and stamp[index[p]] < sweep - 1:
                p += 1
            if p == end:
                continue
        lower, upper = row.lower, row.upper

        # The activity lies in fixed + [least, most].
        least = most = fixed = size = unit = 0.0
        count = first = last = held = 0
        for p in range(begin, end):
            a, column = value[p], columns[index[p]]
            column.refused = False
            at_lower, at_upper = a * column.lower, a * column.upper
            unit = max(unit, abs(a))
            if column.lower == column.upper:
                fixed += at_lower
                size += abs(at_lower)
            elif a != 0:
                least += min(at_lower, at_upper)
                most += max(at_lower, at_upper)
                first = first if count else p
                last = p
                count += 1
                held |= column.tied & HELD
        unit = unit if 0 < unit < 1 else 1.0
        size_below = size + abs(lower) if lower > -np.inf else 0.0
        size_above = size + abs(upper) if upper < np.inf else 0.0
        room_below, room_above = most + fixed - lower, upper - least - fixed
        feasible = room_below >= -ABSORBED * (unit + size_below) and room_above >= -ABSORBED * (unit + size_above)
        push_up, push_down = room_below <= ROUNDING * size_below, room_above <= ROUNDING * size_above

        if lower == -np.inf and upper == np.inf:
            freed -= 1  # not by this sweep
        elif feasible and (push_up or push_down) and not held:  # only one corner of the box satisfies the row
            for p in range(begin, end):
                column = columns[index[p]]
                if value[p] != 0 and column.lower != column.upper:
                    rises = push_up == (value[p] > 0)
                    column.lower = column.upper = column.upper if rises else column.lower
                    stamp[index[p]] = sweep
                    step = tape[top]
                    step.kind, step.sides, step.row, step.entry = BOUND, LOWER if rises else UPPER, i, p
                    top += 1
            lower, upper = -np.inf, np.inf
        elif feasible and count == 1 and not held:
            column = columns[index[last]]
            one, two = (lower - fixed) / value[last], (upper - fixed) / value[last]
            low, high = max(min(one, two), column.lower), min(max(one, two), column.upper)
            sides = LOWER * (low > column.lower) + UPPER * (high < column.upper)
            if low <= high and low < INFINITE and high > -INFINITE:
                column.lower, column.upper = low, high
                step = tape[top]
                step.kind, step.sides, step.row, step.entry = BOUND, sides, i, last
                if sides:
                    stamp[index[last]] = sweep
                    top += 1
                lower, upper = -np.inf, np.inf
        elif feasible and lower < upper:  # drop each side that the box already ensures
            lower = -np.inf if least + fixed >= lower - ROUNDING * size_below else lower
            upper = np.inf if most + fixed <= upper + ROUNDING * size_above else upper

        sides = LOWER * (lower > -np.inf) + UPPER * (upper < np.inf)
        freed += sides == 0
        reduced[i] = lower != row.lower or upper != row.upper
        row.lower, row.upper, row.first, row.last = lower, upper, first, last
        row.count, row.slack, row.swept = min(count, MANY) if sides else 0, -1, True
        if sides != row.counted:
            more = np.int64(sides != 0) - (row.counted != 0)
            below = np.int64(sides & LOWER != 0) - (row.counted & LOWER != 0)
            above = np.int64(sides & UPPER != 0) - (row.counted & UPPER != 0)
            row.counted = sides
            for p in range(begin, end):
                if value[p] != 0:
                    column = columns[index[p]]
                    column.row ^= i if more else 0
                    column.count += more if column.count < MANY else 0
                    column.down += below if value[p] > 0 else above
                    column.up += above if value[p] > 0 else below
    return top, 0.0, freed
