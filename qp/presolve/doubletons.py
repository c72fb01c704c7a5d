"""Equations with two live entries, a x + b w = r, by which w takes the place of x everywhere."""

import numpy as np

from qp.arrays import Floats, Ints, Mask
from qp.presolve.rows import sweep_only
from qp.presolve.structure import Structure, anywhere_in_class, one_per_class
from qp.presolve.workspace import (
    ABSORBED,
    BOUND,
    HELD,
    LOWER,
    PIVOT,
    ROUNDING,
    SUBSTITUTE,
    UPPER,
    Pattern,
    Records,
    Workspace,
)
from qp.runtime.jit import kernel

Pairs = Ints  # a line for each equation: its row, the entry that goes, the entry that stays, and its class


def find_doubletons(work: Workspace, structure: Structure | None) -> Pairs:
    """The equations fit for substitution, by whole classes. Of two columns the shorter goes."""
    _, indices, data = work.matrix
    rows = np.flatnonzero(work.rows["count"] == 2)
    rows = rows[work.rows["lower"][rows] == work.rows["upper"][rows]]
    if not rows.size:
        return np.empty((0, 4), np.int64)
    first, last = work.rows["first"][rows], work.rows["last"][rows]
    one, two = work.columns.take(indices[first]), work.columns.take(indices[last])
    ratio = np.abs(data[first] / data[last])
    fit = (one["lower"] < one["upper"]) & (two["lower"] < two["upper"]) & (ratio >= PIVOT) & (ratio <= 1 / PIVOT)
    fit &= (one["tied"] != HELD) & (two["tied"] != HELD)
    swap = (one["tied"] > 0) | ((two["tied"] == 0) & (two["count"] < one["count"]))
    classes = rows if structure is None else structure.row_class[rows]
    if structure is not None:
        swap = one_per_class(swap, classes)
    fit &= np.where(swap, two["tied"], one["tied"]) == 0
    pairs = np.empty((rows.size, 4), np.int64)
    pairs.T[:] = rows, np.where(swap, last, first), np.where(swap, first, last), classes
    if structure is None:
        return pairs[fit]
    pairs = pairs[_alike(pairs, fit, indices, structure)]
    return pairs[np.argsort(pairs[:, 3], kind="stable")]


def _alike(pairs: Pairs, fit: Mask, indices: Pattern, structure: Structure) -> Mask:
    """The equations that are the same in a whole class, and join no new blocks: w is in the block of x, or the root.

    Several of a class are tried together, and must share no column. Each then has to lie within its own block.
    """
    rows, classes = pairs[:, 0], pairs[:, 3]
    members = np.bincount(structure.row_class)[classes]
    goes, stays = indices[pairs[:, 1]], indices[pairs[:, 2]]
    block, other = structure.col_label[goes], structure.col_label[stays]
    within = (block == other) & (block == structure.row_label[rows])
    fit = fit & (np.bincount(classes)[classes] == members)
    fit &= np.where(members == 1, (other == block) | (other == 0), within)
    for col_class in (structure.col_class[goes], structure.col_class[stays]):
        fit &= col_class == one_per_class(col_class, classes)
    return ~anywhere_in_class(~fit, classes)


def substitute(work: Workspace, pairs: Pairs) -> Pairs:
    """Make those substitutions that are safe, and return them."""
    if not pairs.size:
        return pairs
    done = np.zeros(len(work.rows), np.bool_)
    done[work.last_steps(2 * work.apply(_substitute, pairs))["row"]] = True
    return pairs[done[pairs[:, 0]]]


def substitute_again(work: Workspace, pairs: Pairs) -> bool:
    """Make the substitutions of another problem, and say whether they were all possible and safe."""
    if not pairs.size:
        return True
    sweep_only(rows := pairs[:, 0], work)
    fit = (work.rows["count"][rows] == 2) & (work.rows["lower"][rows] == work.rows["upper"][rows])
    return bool(fit.all()) and work.apply(_substitute, pairs) == len(pairs)


@kernel
def _substitute(
    starts: Ints,
    indices: Pattern,
    data: Floats,
    rows: Records,
    columns: Records,
    tape: Records,
    top: int,
    pairs: Pairs,
) -> tuple[int, float, int]:
    """Pass the bounds and cost of each x to its w, and fix x at 0; count those. The matrix is left to `rebuild`.

    Each class is tried before it is applied. It is skipped if one of its columns has gone, or if the bounds of a w
    would meet or cross: the next sweep then finds a forcing row, or leaves an infeasible one.
    """
    offset, done, head = 0.0, 0, 0
    while head < len(pairs):
        tail = head + 1
        while tail < len(pairs) and pairs[tail, 3] == pairs[head, 3]:
            tail += 1
        for turn in range(2 * (tail - head)):
            trial = turn < tail - head
            pair = head + turn if trial else head + turn - (tail - head)
            i, goes, stays = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
            row, x, w = rows[i], columns[indices[goes]], columns[indices[stays]]
            a, b, rest = data[goes], data[stays], row.lower
            price = x.cost / a
            for p in range(starts[i], starts[i + 1]):
                column = columns[indices[p]]
                if p != goes and p != stays and data[p] != 0:
                    rest -= data[p] * column.lower
                if not trial:
                    cost = column.cost - price * data[p]
                    column.cost = cost if abs(cost) > ROUNDING * abs(column.cost) else 0.0
            one, two = (rest - a * x.lower) / b, (rest - a * x.upper) / b
            low, high = max(min(one, two), w.lower), min(max(one, two), w.upper)
            if trial:
                if x.lower == x.upper or high - low <= ABSORBED * (abs(low) + abs(rest / b)) < np.inf:
                    break
                continue
            step = tape[top]
            step.kind, step.row, step.entry = BOUND, i, stays
            step.sides = LOWER * (low > w.lower) + UPPER * (high < w.upper)
            step = tape[top + 1]
            step.kind, step.row, step.entry, step.other, step.value = SUBSTITUTE, i, goes, stays, price
            step.row_lower, step.row_upper, step.lower, step.upper = row.lower, row.upper, x.lower, x.upper
            offset += price * row.lower
            w.lower, w.upper, x.lower, x.upper, row.lower, row.upper = low, high, 0.0, 0.0, -np.inf, np.inf
            top += 2
            done += 1
        head = tail
    return top, offset, done
