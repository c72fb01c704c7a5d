"""Reductions of columns without curvature: dual fixing, which covers empty columns, and singletons."""

from functools import partial

import numpy as np

from qp.arrays import Floats, Ints
from qp.presolve.workspace import LOWER, PENALTY, PIVOT, ROUNDING, SLACK, UPPER, Pattern, Records, Workspace
from qp.runtime.jit import kernel
from qp.runtime.simd import raw


def reduce_columns(work: Workspace, sweep: int) -> int:
    """Fix dominated columns, and absorb slacks into their rows. Counts both."""
    if fixed := _fix_dominated(work.rows, work.columns, work.changed, sweep, ways := np.zeros_like(work.changed)):
        work.note(partial(_fix_again, ways), np.zeros(0, np.intp))
    if absorbed := work.apply(_absorb_slacks, work.low_cost):
        steps = work.last_steps(absorbed)
        rows, slacks = steps["row"].astype(np.intp), work.problem.A.indices[steps["entry"]]
        work.note(partial(_absorb_again, rows, slacks), rows)
    return fixed + absorbed


def _fix_again(ways: Ints, work: Workspace) -> None:
    """Counts of 0 and 1 stand for the old ones, and let only the columns move that were fixed before."""
    work.columns["down"], work.columns["up"] = (ways & LOWER) == 0, (ways & UPPER) == 0
    _fix_dominated(work.rows, work.columns, work.changed, 1, np.empty_like(ways))


def _absorb_again(rows: Ints, slacks: Ints, work: Workspace) -> None:
    """Offer the rows their old slacks, except for those that the search would not offer now."""
    columns = work.columns.take(slacks)
    work.rows["slack"] = -1
    work.rows["slack"][rows] = np.where((columns["tied"] == 0) & (columns["lower"] < columns["upper"]), slacks, -1)
    work.apply(_absorb_slacks, work.low_cost)


@kernel
def _fix_dominated(rows: Records, columns: Records, changed: Ints, sweep: int, ways: Ints) -> int:
    """Fix each column at a bound to which its cost draws it and from which no row holds it back; count those.

    The `ways` of a column that is fixed are the sides towards which it could move freely.
    Each row is also offered one of its column singletons as a slack: by preference one with no cost, or a free one.
    """
    fixed = 0
    for j in range(len(columns)):
        column = columns[j]
        if column.tied or column.lower == column.upper:
            continue
        best = np.inf
        if column.cost == 0 and column.down + column.up == 0:
            best = min(max(0.0, column.lower), column.upper)
        elif column.cost >= 0 and column.down == 0:
            best = column.lower
        elif column.cost <= 0 and column.up == 0:
            best = column.upper
        if abs(best) < np.inf:
            column.lower = column.upper = best
            changed[j], ways[j] = sweep, LOWER * (column.down == 0) + UPPER * (column.up == 0)
            fixed += 1
        elif column.count == 1 and not column.refused:
            row = rows[column.row]
            if row.slack < 0 or column.cost == 0 or (column.lower == -np.inf and column.upper == np.inf):
                row.slack = j
    return fixed


@kernel
def _absorb_slacks(
    starts: Ints,
    indices: Pattern,
    data: Floats,
    rows: Records,
    columns: Records,
    tape: Records,
    top: int,
    low_cost: float,
) -> tuple[int, float, int]:
    """Turn  L <= r + a s <= U  into  L - max(a s) <= r <= U - min(a s),  for the slack s of each row; count those.

    A slack with a cost needs an equation r + a s = b, by which its cost passes to r. An inequality is one if the
    cost draws it to a side that the slack can always reach. If the slack is implied free, the new row is redundant.
    A penalty does not pass on: it is compared with the other costs in its row, and with the model's `low_cost`.
    """
    index, value = raw(indices), raw(data)
    offset, before = 0.0, top
    for i in range(len(rows)):
        row = rows[i]
        if row.slack < 0 or (row.lower == -np.inf and row.upper == np.inf):
            continue
        begin, end = starts[i], starts[i + 1]
        least = most = largest = 0.0
        cheapest = np.inf  # of the costs other than 0, per unit of the row
        entry = 0
        for p in range(begin, end):
            a, column = value[p], columns[index[p]]
            if index[p] == row.slack:
                entry = p
            elif a != 0:
                least += min(a * column.lower, a * column.upper)
                most += max(a * column.lower, a * column.upper)
                largest = max(largest, abs(a))
                if column.cost != 0:
                    cheapest = min(cheapest, abs(column.cost / a))
        a, slack = value[entry], columns[index[entry]]
        cheapest = min(cheapest, low_cost / abs(a))
        row.slack, slack.refused = -1, True
        low, high = min(a * slack.lower, a * slack.upper), max(a * slack.lower, a * slack.upper)
        price = slack.cost / a
        lower, upper = row.lower, row.upper
        if price != 0:
            side = lower if price > 0 else upper
            reached = lower == upper or (most <= side - low if price > 0 else least >= side - high)
            if not reached or abs(side) == np.inf or abs(a) < PIVOT * largest or abs(price) > PENALTY * cheapest:
                continue
            if lower < upper:  # the slack's bound on that side is never met
                low, high = (-np.inf, high) if price > 0 else (low, np.inf)
            lower = upper = side
            offset += price * side
            for p in range(begin, end):
                column = columns[index[p]]
                cost = column.cost - price * value[p]
                column.cost = cost if abs(cost) > ROUNDING * abs(column.cost) else 0.0
        step = tape[top]
        step.kind, step.row, step.entry, step.value = SLACK, i, entry, price
        step.row_lower, step.row_upper, step.lower, step.upper = lower, upper, slack.lower, slack.upper
        top += 1
        row.lower, row.upper, row.count, row.swept = lower - high, upper - low, 0, False
        slack.lower = slack.upper = 0.0
    return top, offset, top - before
