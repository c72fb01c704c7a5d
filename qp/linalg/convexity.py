"""The test that a symmetric matrix is positive semidefinite."""

import numpy as np
import scipy.sparse as sp

from qp.arrays import Sparse, first

_SLACK = 1e-10  # on a unit diagonal, so that units make no difference: room for the rounding of a computed matrix


def concave_column(Q: Sparse) -> int | None:
    """A column at which `Q` shows negative curvature, or None if `Q` is positive semidefinite."""
    diagonal = Q.diagonal()
    row_sums = abs(Q).sum(axis=1)
    if (row_sums <= (2 + _SLACK) * diagonal).all():
        return None
    if (bad := first((diagonal <= 0) & (row_sums > 0))) is not None:
        return bad

    from scipy.sparse.linalg import splu  # slow to import, and most problems are settled above

    used = np.flatnonzero(diagonal > 0)
    unit = sp.diags_array(diagonal[used] ** -0.5)
    shifted = sp.csc_array(unit @ Q[used][:, used] @ unit + _SLACK * sp.eye_array(used.size))
    # With pivots taken from the diagonal this is an LDL', and Sylvester's law gives the signs of the eigenvalues.
    try:
        lu = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return int(used[0])
    bad = first(lu.U.diagonal() <= 0)
    return None if bad is None else int(used[np.argsort(lu.perm_c)[bad]])
