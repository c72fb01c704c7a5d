"""The coordinator's passes over all outputs and constraints, for `coupling` and `anderson`.

A table's primal side is written from the front of each row and its dual side from the back. They meet at the split.
"""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats, Ints
from qp.runtime.jit import kernel, summing_kernel

_CHUNK = 512  # entries of each row of a table, so that all rows fit the cache


class Metric(NamedTuple):
    """The linking constraints under a penalty. The first `lower.size` are rows, and the others columns."""

    lower: Floats
    upper: Floats
    totals: Floats  # for each constraint, over its outputs: of 1 / penalty in a row, and of the penalty in a column
    group: Ints  # for each output, its constraint
    fraction: Floats  # its part of that total: of its row's excess, or in its column's mean
    root: Floats  # the square root of its penalty
    inverse: Floats  # 1 / penalty


@kernel
def gather(metric: Metric, w: Floats) -> Floats:
    """The sum of each row's outputs, and the weighted mean of each column's."""
    gathered, rows = np.zeros(metric.totals.size), metric.lower.size
    for e in range(w.size):
        g = metric.group[e]
        gathered[np.uintp(g)] += w[e] if g < rows else metric.fraction[e] * w[e]
    return gathered


@kernel
def project(metric: Metric, w: Floats, gathered: Floats) -> tuple[Floats, Floats]:
    """Take from a row's outputs their fractions of its excess, and give a column's outputs their mean."""
    rows = metric.lower.size
    z, y, excess = np.empty(w.size), np.empty(rows), np.empty(rows)
    for i in range(rows):
        excess[i] = gathered[i] - min(max(gathered[i], metric.lower[i]), metric.upper[i])
        y[i] = -excess[i] / metric.totals[i]
    for e in range(w.size):
        g = metric.group[e]
        z[e] = w[e] - metric.fraction[e] * excess[np.uintp(g)] if g < rows else gathered[np.uintp(g)]
    return z, y


@kernel
def enter(table: Floats, slot: int, values: Floats) -> None:
    """Put the values in row 0, and their change in row `slot` unless that is 0 too."""
    last, change = table[0], table[slot]
    for e in range(values.size):
        change[e] = values[e] - last[e]
        last[e] = values[e]


@kernel
def gather_answers(metric: Metric, answers: Floats, fresh: Ints) -> Floats:
    """`gather` of the `fresh` answers' outputs, and of their  prices / penalty."""
    gathered, rows = np.zeros((2, fresh.size, metric.totals.size)), metric.lower.size
    for i in range(fresh.size):
        outputs, prices, sums, shifts = answers[0, fresh[i]], answers[1, fresh[i]], gathered[0, i], gathered[1, i]
        for e in range(outputs.size):
            weight, g = 1.0 if metric.group[e] < rows else metric.fraction[e], np.uintp(metric.group[e])
            sums[g] += weight * outputs[e]
            shifts[g] += weight * metric.inverse[e] * prices[e]
    return gathered


@kernel
def write_deviations(metric: Metric, answers: Floats, gathered: Floats, fresh: Ints, table: Floats) -> Floats:
    """Fill the `fresh` rows of the table, and return the squared lengths of those answers."""
    squares, rows = np.empty(fresh.size), metric.lower.size
    for i in range(fresh.size):
        k = fresh[i]
        outputs, prices, sums, shifts, row = answers[0, k], answers[1, k], gathered[0, k], gathered[1, k], table[k]
        front, back, square = 0, row.size - 1, 0.0
        for e in range(row.size):
            root, shift, g = metric.root[e], metric.inverse[e] * prices[e], np.uintp(metric.group[e])
            square += (root * outputs[e]) ** 2 + shift * prices[e]
            if metric.group[e] < rows:
                row[np.uintp(back)] = root * (shift - metric.fraction[e] * shifts[g])
                back -= 1
            else:
                row[np.uintp(front)] = root * (outputs[e] - sums[g])
                front += 1
        squares[i] = square
    return squares


@kernel
def levels(metric: Metric, gathered: Floats, known: int, y: Floats) -> tuple[Floats, int]:
    """The table of the levels and its split, if the rows bind as the multipliers `y` say."""
    table = np.empty((known, metric.totals.size))
    front, back = 0, metric.totals.size
    for g in range(metric.totals.size):
        scale = np.sqrt(1 / metric.totals[g] if g < y.size else metric.totals[g])
        if g < y.size and (y[g] != 0 or metric.lower[g] == metric.upper[g]):
            side, place, bound = 0, front, metric.lower[g] if y[g] > 0 else metric.upper[g]
            front += 1
        else:
            back -= 1
            side, place, bound = 1, back, 0.0
        for k in range(known):
            table[k, place] = scale * (gathered[side, k, g] - (0.0 if k else bound))
    return table, front


@summing_kernel
def products(table: Floats, split: int, fresh: Ints, known: int) -> Floats:
    """On each side of the split, the products of the `fresh` rows of a table with its first `known`."""
    sums, symmetric = np.zeros((2, fresh.size, known)), fresh.size == known
    for side in range(2):
        first, end = (split, table.shape[1]) if side else (0, split)
        for start in range(first, end, _CHUNK):
            stop = min(start + _CHUNK, end)
            for k in range(known):
                for i in range(k + 1 if symmetric else fresh.size):
                    one, other, total = table[fresh[i], start:stop], table[k, start:stop], 0.0
                    for e in range(one.size):
                        total += one[e] * other[e]
                    sums[side, i, k] += total
                    if symmetric:
                        sums[side, k, i] = sums[side, i, k]
    return sums
