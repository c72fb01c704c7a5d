"""The problem that remains when free rows and fixed columns are deleted and the substitutions are made."""

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Sparse
from qp.presolve.stage import Stage, undo_primal
from qp.presolve.substitution import shift_bounds, substituted_rows
from qp.presolve.workspace import SUBSTITUTE, Pattern, Records, Workspace
from qp.problem import Problem, derive
from qp.runtime.jit import kernel


def rebuild(
    work: Workspace, rows: Ints, columns: Ints, substituted: int, known: Sparse | None = None
) -> tuple[Problem, Stage]:
    """The problem on the given rows and columns, and the way back. The tape ends in `substituted` pairs of steps.

    The new matrix may be `known` from an earlier pass with the same steps.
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
        if known is None:
            A = substituted_rows(p, rows, origin, _mapping(work, columns, substitutions), row_lower, row_upper)
        else:
            A = known
            shift_bounds(p, rows, origin, row_lower, row_upper)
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


def _mapping(work: Workspace, columns: Ints, substitutions: Records) -> Sparse:
    """Each old column as a multiple of a new one, unless it is a constant."""
    n = work.problem.shape[1]
    target, scale, starts = np.full(n, -1, np.int32), np.ones(n), np.zeros(n + 1, np.int32)
    target[columns] = np.arange(columns.size, dtype=np.int32)
    _follow(*work.matrix[1:], substitutions, target, scale)
    np.cumsum(varies := target >= 0, out=starts[1:])
    return sp.csr_array((scale[varies], target[varies], starts), shape=(n, columns.size))


@kernel
def _follow(index: Pattern, value: Floats, substitutions: Records, target: Ints, scale: Floats) -> None:
    """A column that stands in for another may have gone too, so the last substitution comes first."""
    for t in range(len(substitutions) - 1, -1, -1):
        step = substitutions[t]
        if step.kind == SUBSTITUTE:
            goes, stays = index[step.entry], index[step.other]
            target[goes], scale[goes] = target[stays], -value[step.other] / value[step.entry] * scale[stays]
