"""The simplex method for one small block, from a basis that is optimal or nearly so.

    minimise  cost'x   subject to   [W I] x = 0,   lower <= x <= upper

Between two rounds a scenario needs a few pivots, which take far less time than a call of HiGHS. So they are made
here, and HiGHS gets the blocks on which this fails. The dual method uses steepest edges (Forrest and Goldfarb, 1992),
whose weights stay with the basis, and the primal method cleans up; both use the ratio test of Harris (1973).
"""

from typing import NamedTuple

import numpy as np

from decomp.drivers.benders.basis import BASIC, DROP, Etas, Matrix, Scratch, backward, factor, forward, replace
from decomp.drivers.benders.compiling import step
from qp.arrays import Floats, Ints


AT_LOWER, AT_UPPER, FREE, FIXED = 1, -1, 2, 3  # with BASIC, the states of a variable
OPTIMAL, INFEASIBLE, FAILED = range(3)
_PIVOT = 1e-9  # smaller entries of the tableau count as zero
_PERTURBATION = 1e-6  # of costs of order 1: above the tolerances, and below most true reduced costs
_PASSES = 8


class Work(NamedTuple):
    """The vectors of one solve. The first six run over the variables, and the others over the rows."""

    cost: Floats
    lower: Floats
    upper: Floats
    x: Floats
    reduced: Floats
    pivot_row: Floats  # zero outside a pivot
    touched: Ints  # the pattern of pivot_row
    prices: Floats  # the multipliers, or a Farkas vector
    column: Floats
    spare: Floats  # after the verdict INFEASIBLE, its first entry is the violation
    pivots: Ints  # one counter


def allocate_work(m: int, n: int) -> Work:
    cost, lower, upper, x, reduced, pivot_row = np.zeros((6, m + n))
    prices, column, spare = np.zeros((3, m))
    touched, pivots = np.zeros(m + n + 1, np.uint32), np.zeros(1, np.int64)
    return Work(cost, lower, upper, x, reduced, pivot_row, touched, prices, column, spare, pivots)


@step
def reoptimise(W: Matrix, state: Ints, weight: Floats, etas: Etas, s: Scratch, w: Work, tol: float) -> int:
    """Solve from the basis in `state`, and leave the last basis there. `weight` has each basic variable's edge."""
    if not factor(W, state, etas, s):
        return FAILED
    limit = w.pivots[0] + 100 + 5 * W.m
    for attempt in range(_PASSES):
        exact = _price(W, state, etas, w) <= tol
        if attempt == 0:
            _place(W, state, w, tol)
        if not (_settle(W, etas, w, tol) and exact):
            verdict = OPTIMAL if factor(W, state, etas, s) else FAILED
        elif _leaving(W.m, etas.head, weight, w, tol) >= 0:
            verdict = _dual(W, state, weight, etas, s, w, tol, limit)
        elif _most_improving(W.m + W.n, state, w.reduced, tol) >= 0:
            verdict = _primal(W, state, weight, etas, s, w, tol, limit)
        else:
            return OPTIMAL
        if verdict != OPTIMAL:
            return verdict
    return FAILED


@step
def _price(W: Matrix, state: Ints, etas: Etas, w: Work) -> float:
    """Compute the multipliers and reduced costs afresh. Their largest relative error."""
    prices, reduced, cost, head = w.prices, w.reduced, w.cost, etas.head
    for i in range(W.m):
        prices[i] = cost[head[i]]
    backward(etas, prices)
    for j in range(W.n):
        reduced[j] = cost[j]
    for i in range(W.m):
        price = prices[i]
        reduced[W.n + i] = -price
        if price != 0.0:
            for e in range(W.row_start[i], W.row_start[i + 1]):
                reduced[W.row_col[e]] -= W.row_value[e] * price
    error = 0.0
    for i in range(W.m):
        error += abs(reduced[head[i]]) / (1.0 + abs(cost[head[i]]))
    return error


@step
def _place(W: Matrix, state: Ints, w: Work, tol: float) -> None:
    """Put each nonbasic variable on a bound: of two, on the one that its reduced cost asks for."""
    x, reduced = w.x, w.reduced
    for j in range(W.m + W.n):
        lower, upper = w.lower[j], w.upper[j]
        if state[j] == BASIC:
            x[j] = 0.0
        elif upper == np.inf:
            state[j], x[j] = (AT_LOWER, lower) if lower > -np.inf else (FREE, 0.0)
        elif lower == upper:
            state[j], x[j] = FIXED, lower
        elif lower == -np.inf or reduced[j] < (tol if state[j] == AT_UPPER else -tol):
            state[j], x[j] = AT_UPPER, upper
        else:
            state[j], x[j] = AT_LOWER, lower


@step
def _settle(W: Matrix, etas: Etas, w: Work, tol: float) -> bool:
    """Correct the basic variables until the rows hold. Whether they do."""
    x, residual = w.x, w.column
    for _ in range(3):
        size = error = 0.0
        for i in range(W.m):
            residual[i] = x[W.n + i]
        for j in range(W.n):
            if x[j] != 0.0:
                size = max(size, abs(x[j]))
                for e in range(W.col_start[j], W.col_start[j + 1]):
                    residual[W.col_row[e]] += W.col_value[e] * x[j]
        for i in range(W.m):
            error += abs(residual[i])
        if error <= 0.1 * tol + 1e-13 * size:
            return True
        forward(etas, residual)
        for i in range(W.m):
            x[etas.head[i]] -= residual[i]
    return False


@step
def _dual(W: Matrix, state: Ints, weight: Floats, etas: Etas, s: Scratch, w: Work, tol: float, limit: int) -> int:
    """Pivot to a feasible basis. Reduced costs that are zero or of the wrong sign are moved, against stalling."""
    reduced = w.reduced
    for j in range(W.m + W.n):
        least = _PERTURBATION * (1.0 + (j * 40503 & 1023) / 1024)  # a scatter that needs no generator
        reduced[j] = state[j] * max(state[j] * reduced[j], least) if abs(state[j]) == 1 else 0.0
    while w.pivots[0] < limit:
        row = _leaving(W.m, etas.head, weight, w, tol)
        if row < 0:
            return OPTIMAL
        leaving = etas.head[row]
        above = w.x[leaving] > w.upper[leaving]
        size = _tableau_row(W, state, etas, w, row)
        entering = _dual_ratio(state, w, size, 1.0 if above else -1.0, tol)
        if entering < 0:
            for k in range(size):
                w.pivot_row[w.touched[k]] = 0.0
            for i in range(W.m):
                w.prices[i] = 0.0 if abs(w.prices[i]) <= DROP else w.prices[i] if above else -w.prices[i]
            w.spare[0] = max(w.x[leaving] - w.upper[leaving], w.lower[leaving] - w.x[leaving])
            return INFEASIBLE
        _tableau_column(W, etas, w, entering)
        if not _exchange(W, state, weight, etas, s, w, size, row, entering, above):
            return FAILED
    return FAILED


@step
def _primal(W: Matrix, state: Ints, weight: Floats, etas: Etas, s: Scratch, w: Work, tol: float, limit: int) -> int:
    """Pivot from a feasible basis to an optimal one. An unbounded block counts as a failure."""
    while w.pivots[0] < limit:
        entering = _most_improving(W.m + W.n, state, w.reduced, tol)
        if entering < 0:
            return OPTIMAL
        sign = 1.0 if w.reduced[entering] < 0.0 else -1.0
        _tableau_column(W, etas, w, entering)
        span = w.upper[entering] - w.lower[entering]
        row = _primal_ratio(W.m, etas.head, w, sign, span, tol)
        if row >= 0:
            size = _tableau_row(W, state, etas, w, row)
            if not _exchange(W, state, weight, etas, s, w, size, row, entering, sign * w.column[row] < 0.0):
                return FAILED
        elif span == np.inf:
            return FAILED
        else:
            for i in range(W.m):
                w.x[etas.head[i]] -= sign * span * w.column[i]
            state[entering] = -state[entering]
            w.x[entering] = w.upper[entering] if sign > 0.0 else w.lower[entering]
            w.pivots[0] += 1
    return FAILED


@step
def _leaving(m: int, head: Ints, weight: Floats, w: Work, tol: float) -> int:
    """The row whose basic variable is furthest outside its bounds for the length of its edge, or -1."""
    x, lower, upper = w.x, w.lower, w.upper
    row, best = -1, 0.0
    for i in range(m):
        j = np.uint64(head[i])
        excess = max(lower[j] - x[j], x[j] - upper[j])
        if excess > tol and excess * excess > best * weight[j]:
            row, best = i, excess * excess / weight[j]
    return row


@step
def _most_improving(size: int, state: Ints, reduced: Floats, tol: float) -> int:
    entering, best = -1, tol
    for j in range(size):
        gain = abs(reduced[j]) if state[j] == FREE else -state[j] * reduced[j]
        if gain > best and state[j] != FIXED:
            entering, best = j, gain
    return entering


@step
def _tableau_row(W: Matrix, state: Ints, etas: Etas, w: Work, row: int) -> int:
    """A row of inverse(B) in `prices`, and of inverse(B) [W I] in `pivot_row`. The length of the latter's pattern."""
    prices, entries, touched = w.prices, w.pivot_row, w.touched
    for i in range(W.m):
        prices[i] = 0.0
    prices[row] = 1.0
    backward(etas, prices)
    size = 0
    for i in range(W.m):
        price = prices[i]
        if abs(price) > DROP:
            entries[W.n + i], touched[size] = price, W.n + i
            size += 1
            for e in range(W.row_start[i], W.row_start[i + 1]):
                j = W.row_col[e]
                touched[size] = j
                size += entries[j] == 0.0
                entry = entries[j] + W.row_value[e] * price
                entries[j] = entry if entry != 0.0 else 1e-100  # stays marked as part of the pattern
    return size


@step
def _tableau_column(W: Matrix, etas: Etas, w: Work, j: int) -> None:
    column = w.column
    for i in range(W.m):
        column[i] = 0.0
    if j >= W.n:
        column[j - W.n] = 1.0
    else:
        for e in range(W.col_start[j], W.col_start[j + 1]):
            column[W.col_row[e]] = W.col_value[e]
    forward(etas, column)


@step
def _dual_ratio(state: Ints, w: Work, size: int, sign: float, tol: float) -> int:
    """Of the variables whose reduced costs reach zero first, give or take `tol`, the one with the largest pivot."""
    entries, reduced, touched = w.pivot_row, w.reduced, w.touched
    reach, count = np.inf, 0
    for k in range(size):
        j = touched[k]
        rate = abs(entries[j]) if state[j] == FREE else sign * state[j] * entries[j]
        if rate > _PIVOT and state[j] != FIXED:
            reach = min(reach, (abs(reduced[j]) + tol) / rate)
            touched[k], touched[count] = touched[count], j
            count += 1
    entering, best = -1, 0.0
    for k in range(count):
        j = touched[k]
        if abs(entries[j]) > best and abs(reduced[j]) <= reach * abs(entries[j]):
            entering, best = np.int64(j), abs(entries[j])
    return entering


@step
def _primal_ratio(m: int, head: Ints, w: Work, sign: float, span: float, tol: float) -> int:
    """The row with the largest pivot among those that block first; -1 if none does within `span`."""
    reach, row, best = span, -1, _PIVOT
    for choosing in range(2):
        for i in range(m):
            rate, j = sign * w.column[i], head[i]
            if abs(rate) > best:
                room = max(0.0, w.x[j] - w.lower[j] if rate > 0.0 else w.upper[j] - w.x[j])
                if not choosing:
                    reach = min(reach, (room + 0.5 * tol) / abs(rate))
                elif room < reach * abs(rate):
                    row, best = i, abs(rate)
    return row


@step
def _exchange(
    W: Matrix,
    state: Ints,
    weight: Floats,
    etas: Etas,
    s: Scratch,
    w: Work,
    size: int,
    row: int,
    entering: int,
    to_upper: bool,
) -> bool:
    """Pivot on the tableau's row and column. False if they disagree on the pivot, or the new basis is singular."""
    x, reduced, entries, column, edges, head = w.x, w.reduced, w.pivot_row, w.column, w.spare, etas.head
    pivot, leaving = column[row], head[row]
    sound = abs(pivot - entries[entering]) <= 1e-6 * abs(pivot)
    dual_step = reduced[entering] / pivot
    for k in range(size):
        j = w.touched[k]
        reduced[j] -= dual_step * entries[j]
        entries[j] = 0.0
    if not sound:
        return False
    own = 0.0
    for i in range(W.m):
        edges[i] = w.prices[i]
        own += edges[i] * edges[i]
    forward(etas, edges)
    bound = w.upper[leaving] if to_upper else w.lower[leaving]
    length = (x[leaving] - bound) / pivot
    for i in range(W.m):
        if column[i] != 0.0:
            j, ratio = head[i], column[i] / pivot
            x[j] -= length * column[i]
            weight[j] = max(weight[j] + ratio * (ratio * own - 2.0 * edges[i]), 1e-4)
    x[entering] += length
    x[leaving], reduced[leaving], reduced[entering] = bound, -dual_step, 0.0
    weight[entering] = min(max(own / (pivot * pivot), 1e-4), 1e30)
    state[leaving] = FIXED if w.lower[leaving] == w.upper[leaving] else AT_UPPER if to_upper else AT_LOWER
    state[entering] = BASIC
    w.pivots[0] += 1
    return replace(etas, W.m, row, entering, column) or factor(W, state, etas, s)
