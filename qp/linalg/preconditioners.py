"""Preconditioners for conjugate gradients (Gossis 1995, section 3.7 and appendix B)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qp.arrays import Floats, Sparse, as_sparse, entry_position, entry_rows, first
from qp.settings import require_choice

KINDS = ("none", "diagonal", "row-norm", "setiono", "van-loan", "van-loan-fixed")
_FIRST_SHIFT = 1e-3  # of the diagonal; doubled until the factorisation goes through


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """M = S LL' S with S = diag(scale). Calling it on r solves Mz = r.

    `factor` is L, or None for the identity. `shift` is the fraction of its diagonal that had to be added to the matrix.
    """

    scale: Floats
    factor: Sparse | None = None
    shift: float = 0.0
    set_up_operations: float = 0.0

    @property
    def operations(self) -> float:
        """The operations of one call."""
        return self.scale.size if self.factor is None else 4 * self.factor.nnz

    def __call__(self, r: ArrayLike) -> Floats:
        if np.shape(r) != self.scale.shape:
            raise ValueError(f"r has shape {np.shape(r)}, expected {self.scale.shape}")
        z = np.asarray(r, dtype=np.float64) / self.scale
        if self.factor is not None:
            from qp.linalg.incomplete_cholesky import substitute

            substitute(self.factor.indptr, self.factor.indices, self.factor.data, z)
        return z / self.scale


def make_preconditioner(A: Any, kind: str) -> Preconditioner:
    """Build a preconditioner for the symmetric positive definite matrix A.

    "diagonal" is the diagonal of A, and "row-norm" the two-norms of its rows. "setiono" and "van-loan" are Cholesky
    factors kept to the pattern of A, computed by inner and by outer products. "van-loan-fixed" also leaves the pivots
    at the diagonal of A.
    """
    require_choice("preconditioner", kind, KINDS)
    matrix = symmetric_matrix(A)
    diagonal = matrix.diagonal()
    if kind == "none":
        return Preconditioner(np.ones(diagonal.size))
    if (bad := first(diagonal <= 0)) is not None:
        raise ValueError(f"A is not positive definite: its diagonal is {diagonal[bad]} at row {bad}")
    if kind == "diagonal":
        return Preconditioner(np.sqrt(diagonal))
    if kind == "row-norm":
        norms = np.hypot.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
        return Preconditioner(np.sqrt(norms), set_up_operations=2.0 * matrix.nnz)
    return _incomplete(matrix, np.sqrt(diagonal), kind)


def symmetric_matrix(A: Any) -> Sparse:
    """A as a CSR array. Refuses a matrix that is not square, finite and symmetric."""
    matrix = as_sparse(A, "A")
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"A must be square, but has shape {matrix.shape}")
    if (bad := first(~np.isfinite(matrix.data))) is not None:
        raise ValueError(f"A is not finite at {entry_position(matrix, bad)}")
    skew = sp.csr_array(matrix - matrix.T)
    if (bad := first(np.abs(skew.data) > 1e-10 * np.abs(matrix.data).max(initial=0))) is not None:
        raise ValueError(f"A is not symmetric at {entry_position(skew, bad)}; give both triangles")
    return matrix


def _incomplete(matrix: Sparse, scale: Floats, kind: str) -> Preconditioner:
    """Factor the matrix scaled to a unit diagonal. A pivot that is not positive starts it again with a larger shift."""
    from qp.linalg.incomplete_cholesky import factor_by_inner_products, factor_by_outer_products

    triangle = sp.tril(matrix, format="csr") if kind == "setiono" else sp.triu(matrix, format="csr")
    triangle.sort_indices()
    rows, starts, columns = entry_rows(triangle), triangle.indptr, triangle.indices
    scaled = triangle.data / scale[rows] / scale[columns]
    if np.abs(scaled).max(initial=0) > 1 + 1e-8:
        raise ValueError("A is not positive definite: an entry is larger than its two diagonal entries allow")
    shift, total = 0.0, 0.0
    while True:  # a shift that makes the matrix diagonally dominant is always enough
        values = scaled + shift * (rows == columns)
        if kind == "setiono":
            finished, operations = factor_by_inner_products(starts, columns, values)
        else:
            finished, operations = factor_by_outer_products(starts, columns, values, kind == "van-loan")
        total += operations
        if finished:
            factor = sp.csr_array((values, columns, starts), shape=matrix.shape)
            return Preconditioner(scale, factor if kind == "setiono" else factor.T.tocsr(), shift, total)
        shift = max(2 * shift, _FIRST_SHIFT)
