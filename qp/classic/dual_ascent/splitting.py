"""Q = diag(d) + F'F, which makes the objective separable in x and w = Fx (Gossis 1995, section 5.8.3)."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from qp.arrays import Floats, Sparse, entry_rows

# The fractions of Q's diagonal that are tried as d, in place of the paper's least eigenvalue. A negative one serves a
# singular Q, down to the indefiniteness that `Problem` lets pass as rounding; the proximal term outweighs it.
_POSITIVE_FRACTIONS = (1e-3, 0.01, 0.04, 0.15, 0.5)
_NEGATIVE_FRACTIONS = (-1e-11, -1e-8, -2e-6, -1e-4)


def split(Q: Sparse) -> tuple[Floats, Sparse]:
    """d and F. F has one row for each column that Q couples with another."""
    d, rows = Q.diagonal(), entry_rows(Q)
    coupled = np.unique(rows[(rows != Q.indices) & (Q.data != 0) & (d[rows] > 0) & (d[Q.indices] > 0)])
    if not coupled.size:
        return d, sp.csr_array((0, d.size))
    root = np.sqrt(d[coupled])
    unit = sp.diags_array(1 / root) @ Q[coupled][:, coupled] @ sp.diags_array(1 / root)
    fraction, factor = _largest_fraction(unit)
    d[coupled] *= fraction
    entries = (factor.data * root[factor.indices], coupled[factor.indices], factor.indptr)
    return d, sp.csr_array(entries, shape=(coupled.size, d.size))


def _largest_fraction(unit: Sparse) -> tuple[float, Sparse]:
    """The largest fraction of the identity that leaves `unit` a Cholesky factor, and that factor."""
    found, identity = None, sp.eye_array(unit.shape[0])
    for fraction in _POSITIVE_FRACTIONS:
        if (factor := _cholesky(sp.csc_array(unit - fraction * identity))) is None:
            break
        found = fraction, factor
    if found is not None:
        return found
    for fraction in _NEGATIVE_FRACTIONS:
        if (factor := _cholesky(sp.csc_array(unit - fraction * identity))) is not None:
            return fraction, factor
    raise ValueError("the problem is not convex: Q has no Cholesky factor")


def _cholesky(matrix: Sparse) -> Sparse | None:
    """A sparse F with F'F = matrix, if that is positive definite."""
    try:
        lu = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots = lu.U.diagonal()
    if not ((pivots > 0).all() and np.array_equal(lu.perm_r, lu.perm_c)):
        return None
    return sp.csr_array(sp.diags_array(np.sqrt(pivots)) @ lu.L.T)[:, lu.perm_c]
