"""The simplex method for one small block, from a basis that is optimal or nearly so.

    minimise  cost'x   subject to   [W I] x = 0,   lower <= x <= upper

Between two rounds a scenario needs a few pivots, which take far less time than a call of HiGHS. So they are made
here, and HiGHS gets the blocks on which this fails. The dual method uses steepest edges,
whose weights stay with the basis, and the primal method cleans up; both use Harris's ratio test.
"""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats, Ints
from qp.runtime.jit import lean_inner_kernel
from qp.simplex.basis import BASIC, DROP, Etas, Index, Matrix, Scratch, backward, factor, forward, replace

AT_LOWER, AT_UPPER, FREE, FIXED = 1, -1, 2, 3  # with BASIC, the states of a variable
OPTIMAL, INFEASIBLE, FAILED = range(3)
COST_TOL = 1e-8  # the most for the reduced costs, however loose the tolerance of the values has to be
_STALE = -1  # the basis needs a new factorisation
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
    touched: Index  # the pattern of pivot_row
    prices: Floats  # the multipliers, or a Farkas vector
    column: Floats
    spare: Floats  # after the verdict INFEASIBLE, its first entry is the violation
    pivots: Ints  # one counter


def allocate_work(m: int, n: int) -> Work:
    cost, lower, upper, x, reduced, pivot_row = np.zeros((6, m + n))
    prices, column, spare = np.zeros((3, m))
    touched, pivots = np.zeros(m + n + 1, np.uint32), np.zeros(1, np.int64)
    return Work(cost, lower, upper, x, reduced, pivot_row, touched, prices, column, spare, pivots)


@lean_inner_kernel
def reoptimise(W: Matrix, state: Ints, weight: Floats, etas: Etas, s: Scratch, w: Work, tol: float) -> int:
    """Solve from the basis in `state`, or from the slacks if it is none, and leave the last basis there.

    `weight` has the squared length of each basic variable's edge.
    """
    if not factor(W, state, etas, s):
        for j in range(W.m + W.n):
            state[j], weight[j] = AT_LOWER if j < W.n else BASIC, 1.0
        factor(W, state, etas, s)
    limit, cost_tol = w.pivots[0] + 100 + 5 * W.m, min(tol, COST_TOL)
    for attempt in range(_PASSES):
        exact = _price(W, state, etas, w) <= cost_tol
        if attempt == 0:
            _place(W, state, w, cost_tol)
        if not (_settle(W, etas, w, tol) and exact):
            if not factor(W, state, etas, s):
                return FAILED
            continue
        dual = _leaving(W.m, etas.head, weight, w, tol) >= 0
        if dual:
            _perturb(W.m + W.n, state, w.reduced)
        elif _most_improving(W.m + W.n, state, w.reduced, cost_tol) < 0:
            return OPTIMAL
        verdict = _STALE
        while verdict == _STALE:
            verdict = _iterate(W, state, weight, etas, w, dual, tol, limit)
            if verdict == _STALE and not factor(W, state, etas, s):
                return FAILED
        if verdict != OPTIMAL:
            return verdict
    return FAILED


@lean_inner_kernel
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


@lean_inner_kernel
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


@lean_inner_kernel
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


@lean_inner_kernel
def _perturb(size: int, state: Ints, reduced: Floats) -> None:
    """Move the reduced costs that are zero or of the wrong sign, so that the dual method can start and not stall."""
    for j in range(size):
        least = _PERTURBATION * (1.0 + np.int32(j * 40503 & 1023) / 1024)  # a scatter that needs no generator
        sign = np.float64(state[j] * (state[j] <= AT_LOWER))
        reduced[j] = sign * max(sign * reduced[j], least)


@lean_inner_kernel
def _iterate(W: Matrix, state: Ints, weight: Floats, etas: Etas, w: Work, dual: bool, tol: float, limit: int) -> int:
    """Pivot by the `dual` method to a feasible basis, or by the primal one from such a basis to an optimal one."""
    cost_tol = min(tol, COST_TOL)
    while w.pivots[0] < limit:
        if dual:
            row = _leaving(W.m, etas.head, weight, w, tol)
            if row < 0:
                return OPTIMAL
            to_upper = w.x[etas.head[row]] > w.upper[etas.head[row]]
            size = _tableau_row(W, state, etas, w, row)
            entering = _dual_ratio(state, w, size, 1.0 if to_upper else -1.0, cost_tol)
            if entering < 0:
                _farkas(W.m, w, size, etas.head[row])
                return INFEASIBLE
            _tableau_column(W, etas, w, entering)
        else:
            entering = _most_improving(W.m + W.n, state, w.reduced, cost_tol)
            if entering < 0:
                return OPTIMAL
            sign, span = (1.0 if w.reduced[entering] < 0.0 else -1.0), w.upper[entering] - w.lower[entering]
            _tableau_column(W, etas, w, entering)
            row = _primal_ratio(W.m, etas.head, w, sign, span, tol)
            if row < 0:
                if span == np.inf:  # HiGHS is to confirm that the block is unbounded, and give the ray
                    return FAILED
                _flip(W.m, state, etas.head, w, entering, sign * span)
                continue
            to_upper = sign * w.column[row] < 0.0
            size = _tableau_row(W, state, etas, w, row)
        if not _exchange(W.m, state, weight, etas, w, size, row, entering, to_upper):
            return FAILED
        if not replace(etas, W.m, row, entering, w.column):
            return _STALE
    return FAILED


@lean_inner_kernel
def _farkas(m: int, w: Work, size: int, stuck: int) -> None:
    """No pivot can bring the variable `stuck` within its bounds: turn its row of inverse(B) into the proof."""
    for k in range(size):
        w.pivot_row[w.touched[k]] = 0.0
    sign = 1.0 if w.x[stuck] > w.upper[stuck] else -1.0
    for i in range(m):
        w.prices[i] = sign * w.prices[i] if abs(w.prices[i]) > DROP else 0.0
    w.spare[0] = max(w.x[stuck] - w.upper[stuck], w.lower[stuck] - w.x[stuck])


@lean_inner_kernel
def _flip(m: int, state: Ints, head: Ints, w: Work, j: int, change: float) -> None:
    """Move a nonbasic variable to its other bound."""
    for i in range(m):
        w.x[head[i]] -= change * w.column[i]
    state[j], w.x[j] = (AT_UPPER, w.upper[j]) if change > 0.0 else (AT_LOWER, w.lower[j])
    w.pivots[0] += 1


@lean_inner_kernel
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


@lean_inner_kernel
def _most_improving(size: int, state: Ints, reduced: Floats, tol: float) -> int:
    """The nonbasic variable whose reduced cost is furthest from optimal, or -1."""
    wrong = 0
    for j in range(size):  # nearly always there is none, which this loop finds out without a branch
        wrong += (state[j] != FIXED) & (state[j] * reduced[j] < -tol) | (state[j] == FREE) & (reduced[j] > tol)
    entering, best = -1, tol
    for j in range(size if wrong else 0):
        gain = abs(reduced[j]) if state[j] == FREE else -state[j] * reduced[j]
        if gain > best and state[j] != FIXED:
            entering, best = j, gain
    return entering


@lean_inner_kernel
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


@lean_inner_kernel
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


@lean_inner_kernel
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
            entering, best = int(np.int64(j)), abs(entries[j])
    return entering


@lean_inner_kernel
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


@lean_inner_kernel
def _exchange(
    m: int, state: Ints, weight: Floats, etas: Etas, w: Work, size: int, row: int, entering: int, to_upper: bool
) -> bool:
    """Update values, reduced costs, weights and states for a pivot. False if the row and column disagree on it."""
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
    for i in range(m):
        edges[i] = w.prices[i]
        own += edges[i] * edges[i]
    forward(etas, edges)
    bound = w.upper[leaving] if to_upper else w.lower[leaving]
    length = (x[leaving] - bound) / pivot
    for i in range(m):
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
    return True
