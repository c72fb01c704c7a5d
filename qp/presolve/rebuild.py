"""The problem that remains when free rows and fixed columns are deleted and the substitutions are made."""

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Sparse
from qp.presolve.stage import Stage, undo_primal
from qp.presolve.workspace import ROUNDING, SUBSTITUTE, Pattern, Records, Workspace
from qp.problem import Problem, derive
from qp.runtime.jit import kernel
from qp.runtime.simd import raw


def rebuild(work: Workspace, rows: Ints, columns: Ints, substituted: int) -> tuple[Problem, Stage]:
    """The problem on the given rows and columns, and the way back. The tape ends in `substituted` pairs of steps.

    This uses `work` up: each of its large arrays is released as soon as it has been read.
    """
    p = work.problem
    tape = work.tape[: work.top].copy()
    del work.tape
    row_lower, row_upper = work.rows["lower"][rows], work.rows["upper"][rows]
    del work.rows
    cost, values, upper = work.columns["cost"].copy(), work.columns["lower"].copy(), work.columns["upper"][columns]
    del work.columns
    lower = values[columns]
    values[columns] = 0.0
    stranded = np.flatnonzero(lower == upper)
    stage = Stage(p.A, p.Q, cost, values, tape, rows, columns, columns[stranded])
    A, Q, c, offset = p.A, p.Q, cost, work.offset
    if (rows.size, columns.size) != p.shape:
        substitutions = tape[work.top - 2 * substituted :]
        origin = _origin(work, values, substitutions, stage.stranded, lower[stranded])
        A = _matrix(work, rows, columns, substitutions, origin, row_lower, row_upper)
        gradient = cost if Q is None else cost + Q @ origin
        c, offset = gradient[columns], offset + float(cost @ origin + gradient @ origin) / 2
        if Q is not None and columns.size < Q.shape[0]:
            Q = Q[columns][:, columns]
            Q = Q if Q.data.any() else None
    bounds = {"row_lower": row_lower, "row_upper": row_upper, "lower": lower, "upper": upper}
    return derive(p, A=A, Q=Q, c=c, offset=offset, row_names=None, col_names=None, **bounds), stage


def _origin(work: Workspace, values: Floats, substitutions: Records, stranded: Ints, fixed_at: Floats) -> Floats:
    """x where all remaining columns are 0, whatever the bounds say."""
    if not substitutions.size:
        return values
    origin, unbounded = values.copy(), substitutions.copy()
    unbounded["lower"], unbounded["upper"] = -np.inf, np.inf
    origin[stranded] = fixed_at  # a fixed column that stays behind is a constant in these equations
    undo_primal(*work.matrix, unbounded, origin, 1.0)
    origin[stranded] = 0.0
    return origin


def _matrix(
    work: Workspace, rows: Ints, columns: Ints, substitutions: Records, origin: Floats, lower: Floats, upper: Floats
) -> Sparse:
    """The new matrix. The rows' bounds lose the activity at `origin`."""
    target = np.full(origin.size, -1, np.int32)
    target[columns] = np.arange(columns.size, dtype=np.int32)
    scale = np.ones(origin.size if substitutions.size else 0)
    room = work.problem.A.nnz
    starts, indices, data = np.zeros(rows.size + 1, np.int32), np.empty(room, np.int32), np.empty(room)
    place = np.full(columns.size if substitutions.size else 0, -1, np.int32)
    _gather(*work.matrix, substitutions, rows, target, scale, origin, place, starts, indices, data, lower, upper)
    A = sp.csr_array((data[: starts[-1]], indices[: starts[-1]], starts), shape=(rows.size, columns.size))
    if substitutions.size:
        A.sort_indices()
    return A


@kernel
def _gather(
    starts: Ints,
    indices: Pattern,
    data: Floats,
    substitutions: Records,
    rows: Ints,
    target: Ints,
    scale: Floats,
    origin: Floats,
    place: Ints,
    new_starts: Ints,
    new_indices: Ints,
    new_data: Floats,
    lower: Floats,
    upper: Floats,
) -> None:
    """Write the rows in terms of x[j] = origin[j] + scale[j] * new_x[target[j]]. Entries that cancel stay as zeros."""
    index, value, new_index, new_value = raw(indices), raw(data), raw(new_indices), raw(new_data)
    for t in range(len(substitutions) - 1, -1, -1):
        step = substitutions[t]
        if step.kind == SUBSTITUTE:
            goes, stays = index[step.entry], index[step.other]
            target[goes], scale[goes] = target[stays], -value[step.other] / value[step.entry] * scale[stays]
    top = 0
    for k in range(len(rows)):
        begin = top
        constant = size = 0.0
        for p in range(starts[rows[k]], starts[rows[k] + 1]):
            a, j = value[p], target[index[p]]
            constant += a * origin[index[p]]
            size += abs(a * origin[index[p]])
            if j < 0:
                continue
            if len(substitutions):
                a *= scale[index[p]]
                if place[j] >= begin:
                    total = new_value[place[j]] + a
                    new_value[place[j]] = total if abs(total) > ROUNDING * abs(a) else 0.0
                    continue
                place[j] = top
            new_index[top], new_value[top] = j, a
            top += 1
        new_starts[k + 1] = top
        lower[k] = lower[k] - constant if abs(lower[k] - constant) > ROUNDING * size else 0.0
        upper[k] = upper[k] - constant if abs(upper[k] - constant) > ROUNDING * size else 0.0
