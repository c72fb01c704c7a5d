"""Solving a stage for a list of states and outcomes, each from the basis of the one before.

Of a stage's many cuts only a few bind at one time. So the LP holds a small working set of them. After each solve
all the cuts are checked, and the most violated one takes the place of one that has been idle.
"""

from typing import NamedTuple

import numpy as np

from decomp.sddp.layout import StageLP
from qp.arrays import Floats, Ints
from qp.runtime.jit import lean_inner_kernel, lean_kernel
from qp.simplex.basis import BASIC, Etas, Matrix, Scratch
from qp.simplex.pivoting import FAILED, INFEASIBLE, OPTIMAL, Work, reoptimise

TOL = 1e-9  # absolute, on scaled data
CLEAR = 1e-7  # a smaller violation is no proof of infeasibility
_PATIENCE = 4  # solves for which a cut may be idle before a new one replaces it, while there is other room


class Basis(NamedTuple):
    """Where a solve starts. `held[0]` cuts are in the working set, each a row of `cuts` in the form of `Cuts.table`."""

    state: Ints
    weight: Floats
    cuts: Floats
    idle: Ints
    held: Ints


class Jobs(NamedTuple):
    """What to solve. With `reach` 0 the states are directions, and every finite bound counts as 0."""

    states: Floats
    outcomes: Ints
    reach: float


class Answers(NamedTuple):
    """A row for each job.

    `value` includes the future cost, and `cost` does not. `plane` has the slopes and level of a function of the
    incoming state. It is nowhere above the optimal value or, after INFEASIBLE, it is positive only at states that are
    infeasible. `x` and `reduced` cover the columns and then the rows' slacks, or are empty if they are not wanted.
    """

    verdict: Ints
    value: Floats
    cost: Floats
    plane: Floats
    outgoing: Floats
    x: Floats
    reduced: Floats


class Space(NamedTuple):
    """A worker's memory: the matrix with the working set, the simplex method's own, and a number for each cut."""

    matrix: Matrix
    etas: Etas
    scratch: Scratch
    work: Work
    excess: Floats


@lean_kernel
def sweep(lp: StageLP, cuts: Floats, basis: Basis, jobs: Jobs, out: Answers, space: Space, start: int, end: int) -> int:
    """Solve the jobs from `start` up to `end`. Returns the first on which the method fails, or `end`."""
    W, w = space.matrix, space.work
    for job in range(start, end):
        k, verdict = jobs.outcomes[job], FAILED
        _load(lp, k, jobs.states[job], jobs.reach, w)
        changed = job == start or len(lp.entries) > 1
        for _ in range(20 + 4 * len(basis.cuts)):
            if changed:
                W = _assemble(lp, k, basis, space.matrix)
            _load_cuts(basis, W.n + W.m - basis.held[0], jobs.reach, w)
            verdict = reoptimise(W, basis.state, basis.weight, space.etas, space.scratch, w, TOL)
            cut = _most_violated(lp, cuts, jobs.reach, w.x, space.excess) if verdict == OPTIMAL else -1
            if cut < 0:
                break
            verdict, changed = FAILED, True
            if not _admit(basis, W.n + W.m - basis.held[0], cuts[:, cut]):
                break
        if verdict == FAILED:
            return job
        if jobs.reach == 0.0:  # the multipliers of a direction give a plane for all states, with the true bounds
            _load(lp, k, jobs.states[job], 1.0, w)
            _load_cuts(basis, W.n + W.m - basis.held[0], 1.0, w)
        if not _answer(lp, W, w, verdict, jobs, job, out):
            return job
        for slot in range(basis.held[0]):
            basis.idle[slot] = (basis.idle[slot] + 1) * (basis.state[W.n + W.m - basis.held[0] + slot] == BASIC)
    return end


@lean_inner_kernel
def _load(lp: StageLP, k: int, state: Floats, reach: float, w: Work) -> None:
    """The costs and bounds of outcome k. A slack is minus its row's activity."""
    cost, lower, upper = lp.cost[k % len(lp.cost)], lp.lower[k % len(lp.lower)], lp.upper[k % len(lp.upper)]
    row_lower, row_upper = lp.row_lower[k % len(lp.row_lower)], lp.row_upper[k % len(lp.row_upper)]
    n = cost.size
    for j in range(n):
        w.cost[j] = cost[j]
    for j in range(n):
        w.lower[j], w.upper[j] = lower[j], upper[j]
    for i in range(row_lower.size):
        w.cost[n + i], w.lower[n + i], w.upper[n + i] = 0.0, -row_upper[i], -row_lower[i]
    for j in range(n + row_lower.size if reach == 0.0 else 0):
        w.lower[j] = 0.0 if w.lower[j] > -np.inf else -np.inf
        w.upper[j] = 0.0 if w.upper[j] < np.inf else np.inf
    for j in range(state.size):
        w.lower[j] = w.upper[j] = state[j]


@lean_inner_kernel
def _load_cuts(basis: Basis, first: int, reach: float, w: Work) -> None:
    for slot in range(basis.held[0]):
        w.cost[first + slot], w.lower[first + slot], w.upper[first + slot] = 0.0, reach * basis.cuts[slot, -2], np.inf


@lean_inner_kernel
def _assemble(lp: StageLP, k: int, basis: Basis, room: Matrix) -> Matrix:
    """The stage's rows and the working set, by rows and by columns, without zeros."""
    entries, rows, n, size = lp.entries[k % len(lp.entries)], lp.row_start.size - 1, lp.cost.shape[1], np.uint64(0)
    m, one = rows + basis.held[0], np.uint64(1)
    col_start, row_start, row_col, row_value = room.col_start, room.row_start, room.row_col, room.row_value
    for i in range(rows):
        for e in range(lp.row_start[i], lp.row_start[i + 1]):
            row_col[size], row_value[size] = lp.row_col[e], entries[e]
            size += np.uint64(entries[e] != 0.0)
        row_start[i + 1] = size
    for slot in range(basis.held[0]):
        for s in range(lp.outgoing.size):
            row_col[size], row_value[size] = lp.outgoing[s], basis.cuts[slot, s]
            size += np.uint64(row_value[size] != 0.0)
        row_col[size], row_value[size] = n - 1, -basis.cuts[slot, -1]
        size += np.uint64(row_value[size] != 0.0)
        row_start[rows + slot + 1] = size
    for j in range(n + 1):
        col_start[j] = 0
    for e in range(size):
        col_start[row_col[e]] += 1
    total = np.uint64(0)
    for j in range(n + 1):
        total += col_start[j]
        col_start[j] = total
    for i in range(m - 1, -1, -1):  # fills each column from its end, which leaves `col_start` at the starts
        for e in range(row_start[i], row_start[i + 1]):
            place = col_start[row_col[e]] - one
            col_start[row_col[e]], room.col_row[place], room.col_value[place] = place, i, row_value[e]
    return Matrix(m, n, col_start, room.col_row, room.col_value, row_start, row_col, row_value)


@lean_inner_kernel
def _most_violated(lp: StageLP, cuts: Floats, reach: float, x: Floats, excess: Floats) -> int:
    """The cut that `x` violates most, or -1."""
    count, future, level, kind = cuts.shape[1], x[lp.cost.shape[1] - 1], cuts[-2], cuts[-1]
    allowed = 1e-11 * abs(future)
    for c in range(count):
        excess[c] = reach * level[c] - kind[c] * (future + allowed)
    for s in range(lp.outgoing.size):
        value, slopes = x[lp.outgoing[s]], cuts[s]
        for c in range(count if value != 0.0 else 0):
            excess[c] += value * slopes[c]
    violated = 0
    for c in range(count):  # mostly there is none, which this loop finds out without a branch
        violated += excess[c] > 4 * TOL
    worst, largest = -1, 4 * TOL
    for c in range(count if violated else 0):
        if excess[c] > largest:
            worst, largest = c, excess[c]
    return worst


@lean_inner_kernel
def _admit(basis: Basis, first: int, cut: Floats) -> bool:
    """Put a cut in the working set, whose slacks are the variables from `first` on. False if there is no room."""
    slot, held = -1, basis.held[0]
    for other in range(held):
        if basis.state[first + other] == BASIC and (slot < 0 or basis.idle[other] > basis.idle[slot]):
            slot = other
    if held < len(basis.cuts) and (slot < 0 or basis.idle[slot] < _PATIENCE):
        slot, basis.held[0] = held, held + 1
    if slot < 0:
        return False
    for s in range(cut.size):
        basis.cuts[slot, s] = cut[s]
    basis.state[first + slot], basis.weight[first + slot], basis.idle[slot] = BASIC, 1.0, -1
    return True


@lean_inner_kernel
def _answer(lp: StageLP, W: Matrix, w: Work, verdict: int, jobs: Jobs, job: int, out: Answers) -> bool:
    """Store the solution, with the plane that its multipliers prove. False if they prove nothing."""
    reduced, plane = w.reduced, out.plane[job]
    if verdict == INFEASIBLE:
        _farkas_costs(W, w)
    level = at_state = cost = 0.0
    for j in range(np.uint64(lp.incoming), np.uint64(W.n + W.m)):
        bound = w.lower[j] if reduced[j] > 0.0 else w.upper[j]
        level += reduced[j] * (bound if abs(reduced[j]) > TOL else w.x[j])
        cost += w.cost[j] * w.x[j]
    for j in range(lp.incoming):
        plane[j] = reduced[j]
        at_state += reduced[j] * jobs.states[job, j]
    plane[lp.incoming] = level
    out.verdict[job], out.value[job], out.cost[job] = verdict, cost, cost - w.x[W.n - 1]
    for s in range(lp.outgoing.size):
        out.outgoing[job, s] = w.x[lp.outgoing[s]]
    for j in range(out.x.shape[1]):
        out.x[job, j], out.reduced[job, j] = w.x[j], reduced[j]
    return level > -np.inf and (verdict == OPTIMAL or at_state + jobs.reach * level > CLEAR + 1e-11 * abs(at_state))


@lean_inner_kernel
def _farkas_costs(W: Matrix, w: Work) -> None:
    """The reduced costs of the Farkas vector in `prices`, scaled to a largest entry of 1."""
    largest = 0.0
    for i in range(W.m):
        largest = max(largest, abs(w.prices[i]))
    for j in range(W.n):
        w.reduced[j] = 0.0
        for e in range(W.col_start[j], W.col_start[j + 1]):
            w.reduced[j] -= W.col_value[e] * w.prices[W.col_row[e]] / largest
    for i in range(W.m):
        w.reduced[W.n + i] = -w.prices[i] / largest
