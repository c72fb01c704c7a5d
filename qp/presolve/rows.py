"""Reductions that the range of a row's activity shows: empty, redundant, forcing and singleton rows."""

import numpy as np

from qp.arrays import Floats
from qp.jit import kernel
from qp.linalg.simd import raw
from qp.presolve.workspace import ABSORBED, BOUND, LOWER, ROUNDING, UPPER, Pattern, Records
from qp.problem import INFINITE

_MANY = 32000  # where a column's 16-bit count stops


@kernel
def sweep_rows(
    starts: Pattern, indices: Pattern, data: Floats, rows: Records, columns: Records, tape: Records, top: int
) -> tuple[int, float, int]:
    """Reduce each row in turn, and count the columns' entries and locks in the others. Counts the rows freed."""
    index, value = raw(indices), raw(data)
    for j in range(len(columns)):
        columns[j].count = columns[j].locks = 0
    freed = 0
    for i in range(len(rows)):
        row = rows[i]
        lower, upper = row.lower, row.upper
        row.count, row.slack = 0, -1
        if lower == -np.inf and upper == np.inf:
            continue
        begin, end = np.int64(starts[i]), np.int64(starts[i + 1])

        # The activity lies in fixed + [least, most].
        least = most = fixed = size = unit = 0.0
        count = first = last = 0
        for p in range(begin, end):
            a, column = value[p], columns[index[p]]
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
        unit = unit if 0 < unit < 1 else 1.0
        size_below = size + abs(lower) if lower > -np.inf else 0.0
        size_above = size + abs(upper) if upper < np.inf else 0.0
        room_below, room_above = most + fixed - lower, upper - least - fixed
        feasible = room_below >= -ABSORBED * (unit + size_below) and room_above >= -ABSORBED * (unit + size_above)
        push_up, push_down = room_below <= ROUNDING * size_below, room_above <= ROUNDING * size_above

        if feasible and (push_up or push_down):  # only one corner of the box satisfies the row
            for p in range(begin, end):
                column = columns[index[p]]
                if value[p] != 0 and column.lower != column.upper:
                    rises = push_up == (value[p] > 0)
                    column.lower = column.upper = column.upper if rises else column.lower
                    step = tape[top]
                    step.kind, step.sides, step.row, step.entry = BOUND, LOWER if rises else UPPER, i, p
                    top += 1
            lower, upper = -np.inf, np.inf
        elif feasible and count == 1:
            column = columns[index[last]]
            one, two = (lower - fixed) / value[last], (upper - fixed) / value[last]
            low, high = max(min(one, two), column.lower), min(max(one, two), column.upper)
            sides = LOWER * (low > column.lower) + UPPER * (high < column.upper)
            if low <= high and low < INFINITE and high > -INFINITE:
                column.lower, column.upper = low, high
                step = tape[top]
                step.kind, step.sides, step.row, step.entry = BOUND, sides, i, last
                top += sides != 0
                lower, upper = -np.inf, np.inf
        elif feasible and lower < upper:  # drop each side that the box already ensures
            lower = -np.inf if least + fixed >= lower - ROUNDING * size_below else lower
            upper = np.inf if most + fixed <= upper + ROUNDING * size_above else upper

        row.lower, row.upper = lower, upper
        if lower == -np.inf and upper == np.inf:
            freed += 1
            continue
        row.count, row.first, row.last = count, first, last
        along = LOWER * (lower > -np.inf) + UPPER * (upper < np.inf)
        against = UPPER * (lower > -np.inf) + LOWER * (upper < np.inf)
        for p in range(begin, end):
            if value[p] != 0:
                column = columns[index[p]]
                column.row = i
                column.count += column.count < _MANY
                column.locks |= along if value[p] > 0 else against
    return top, 0.0, freed
