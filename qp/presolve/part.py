"""Presolve for one member of a group, which shares block 0 with the others and sees only its own terms there."""

import numpy as np

from qp.presolve.passes import presolve
from qp.presolve.reduction import Reduction
from qp.presolve.structure import Structure
from qp.problem import Problem, derive, with_free_rows
from qp.runtime.group import Group


def presolve_part(p: Problem, structure: Structure, group: Group) -> Reduction:
    """Reduce the member's own blocks. All members must ask together.

    The shared rows are hidden meanwhile. They, their columns and the shared columns stay, and keep their bounds. What
    the reductions add to the shared costs and to the constant is summed over the members. Points can be restored,
    except for z on the columns that are held, but not restricted.
    """
    rows, shared = structure.row_label == 0, structure.col_label == 0
    held = shared.copy()
    held[p.A[np.flatnonzero(rows)].indices] = True
    reduction = presolve(with_free_rows(p, rows), structure._replace(may_fill=False, held=(rows, held)))

    reduced, i, j = reduction.problem, reduction.rows, reduction.columns
    added = group.total(np.append(reduced.c[shared[j]] - p.c[shared], reduced.offset - p.offset))
    c = reduced.c.copy()
    c[shared[j]] = p.c[shared] + added[:-1]
    reduction.problem = derive(
        reduced,
        c=c,
        Q=None if p.Q is None else p.Q[j][:, j],  # even if only zeros are left, as the others may have more
        offset=p.offset + float(added[-1]),
        row_lower=np.where(rows[i], p.row_lower[i], reduced.row_lower),
        row_upper=np.where(rows[i], p.row_upper[i], reduced.row_upper),
    )
    return reduction
