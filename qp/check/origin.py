"""Origins far from 0 that a model states in its rows, such as a release time that is written as a constraint."""

import numpy as np

from qp.arrays import Floats
from qp.problem import Problem
from qp.runtime.group import SINGLE, Group

FAR = 1e6
_NEAR = 1e-3  # of a row's terms; an origin that misses the row by more says little of where the values lie


@np.errstate(all="ignore")
def implied_origin(p: Problem, group: Group = SINGLE, shared: int = 0) -> Floats | None:
    """The point nearest to 0 within the far bounds that the rows imply, if there are any and it nearly meets them.

    Such bounds start from a column's own bound or from a row with one entry, and pass on from row to row. In a group
    they pass from member to member through the first `shared` columns, and each row of `p` must have all its terms.
    """
    A, forced = p.A, np.clip(0.0, p.lower, p.upper)
    single = np.flatnonzero(np.diff(A.indptr) == 1)
    demand = np.clip(0.0, p.row_lower[single], p.row_upper[single])
    single, far = single[np.abs(demand) > FAR * np.abs(A.data[A.indptr[single]])], np.abs(forced) > FAR
    if not group.any(single.size or (far.any() and far[A.indices].any())):
        return None
    from qp.check import kernels, units  # importing the package must not load Numba

    magnitudes, unused, matrices = abs(A), np.empty(0), (units.arrays(A), units.arrays(A.T.tocsr()))
    waiting = magnitudes @ far > 0
    waiting[single] = True
    rows, columns = kernels.Side(p.row_lower, p.row_upper, unused), kernels.Side(p.lower.copy(), p.upper.copy(), unused)
    while group.any(waiting.any()):
        kernels.imply_far_bounds(*matrices, rows, columns, waiting, FAR)
        own = np.array([columns.lower[:shared], -columns.upper[:shared]])
        agreed = group.largest(own)
        columns.lower[:shared], columns.upper[:shared] = agreed[0], -agreed[1]
        waiting = magnitudes[:, :shared] @ (agreed > own).any(axis=0) > 0
    origin = np.clip(0.0, columns.lower, columns.upper)
    activity, touched = A @ origin, magnitudes @ (origin != forced) > 0
    miss = np.maximum(p.row_lower - activity, activity - p.row_upper)
    near = (miss <= _NEAR * (magnitudes @ np.abs(origin)))[touched].all()
    return origin if group.any(touched.any()) and not group.any(not near) else None
