"""The normal equations  A D A' dy = r,  D = diag(d),  on which every affine scaling step rests."""

from abc import ABC, abstractmethod
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Sparse, as_sparse
from qp.linalg.cg import pcg
from qp.linalg.ldl import LDL
from qp.linalg.preconditioners import Preconditioner, make_preconditioner
from qp.run import Run
from qp.runtime.jit import kernel
from qp.runtime.memory import require_memory

_REGULARISATION = 1e-14  # of the diagonal: just above rounding, and enough for redundant rows
_REFINEMENTS = 8
_MISSES = 3  # steps of refinement that may fail to halve the residual
_ACCURACY = 1e-11  # of a projection's residual, against its start


class NormalEquations(ABC):
    """One way to solve them. It counts its work in `run.info`, and its inner iterations in `steps`."""

    def __init__(self, run: Run, A: Sparse) -> None:
        self.run, self.A, self.transpose = run, A, A.T.tocsr()
        self.d = np.ones(A.shape[1])
        self.steps = 0
        run.info.update(operations=0.0, factorisations=0, solves=0)

    def scale(self, d: Floats) -> None:
        """Take a new scaling."""
        self.d = d
        if self.A.shape[0]:
            self.run.info["factorisations"] += 1
            with self.run.phase("factor"):
                self._factor()

    def project(self, x: Floats, b: Floats | float) -> tuple[Floats, Floats]:
        """The point x + D A' dy that solves Ax = b, and dy.

        Conjugate gradients refine it, with the solver as their preconditioner. They correct the point itself, as
        forming it from the final dy would lose it in cancellation.
        """
        dy, residual = np.zeros(self.A.shape[0]), b - self.A @ x
        start = least = np.abs(residual).max(initial=0)
        best, misses = (x, dy), 0
        search, image, product = dy, np.zeros(x.size), dy
        for attempt in range(_REFINEMENTS):
            if not _ACCURACY * start < least < np.inf or misses > _MISSES:
                break
            self.run.info["solves"] += 1
            self.count(4 * self.A.nnz + 6 * x.size + 8 * dy.size)
            with self.run.phase("solve"):
                change = self._solve(residual)
            conjugate = -(change @ product) / (search @ product) if attempt > 1 else 0.0
            search, image = change + conjugate * search, self.d * (self.transpose @ change) + conjugate * image
            product = self.A @ image
            length = (search @ residual) / (image @ (image / self.d)) if attempt else 1.0
            x, dy = x + length * image, dy + length * search
            residual = b - self.A @ x
            size = np.abs(residual).max()
            misses += not size < least / 2
            if attempt == 0 or size < least:
                best, least = (x, dy), size
            if not np.isfinite(size):
                break
        return best

    def count(self, operations: float) -> None:
        self.run.info["operations"] += operations

    @abstractmethod
    def _factor(self) -> None: ...

    @abstractmethod
    def _solve(self, r: Floats) -> Floats: ...


class Cholesky(NormalEquations):
    """A sparse factorisation. Columns that would fill it, E, stay out of the product as a border:

    [ S D_S S'      E     ] [dy]   [r]
    [    E'     -D_E^(-1) ] [ .] = [0]
    """

    def __init__(self, run: Run, A: Sparse) -> None:
        super().__init__(run, A)
        m = A.shape[0]
        lengths = np.diff(self.transpose.indptr)
        # A border is less stable. It pays in a large matrix, if it is not much wider than its columns are long.
        long = np.flatnonzero(lengths > 40)
        self._border = long if m > 1000 and long.size < min(m / 4, 4 * lengths.max(initial=0)) else long[:0]
        self._inside = np.setdiff1d(np.arange(A.shape[1]), self._border)
        self._product = Product(A[:, self._inside], A[:, self._border])
        self._squares = A.power(2)
        if m:
            run.check_limits()
            self._ldl = LDL(self._product.matrix, np.repeat([1, -1], [m, self._border.size]), tick=run.check_limits)

    def _factor(self) -> None:
        self._product.update(self.d[self._inside])
        diagonal = np.append(regularisation(self._squares @ self.d), -1 / self.d[self._border])
        self._ldl.factor(self._product.matrix.data, diagonal, self.run.check_limits)
        self.count(self._product.operations + self._ldl.flops)

    def _solve(self, r: Floats) -> Floats:
        self.count(4 * self._ldl.entries)
        return self._ldl.solve(np.append(r, np.zeros(self._border.size)))[: r.size]


class ConjugateGradients(NormalEquations):
    """Preconditioned conjugate gradients on the product."""

    def __init__(self, run: Run, A: Sparse, preconditioner: str) -> None:
        super().__init__(run, A)
        self._kind = preconditioner
        self._product = Product(A, A[:, :0])

    def _factor(self) -> None:
        self._product.update(self.d)
        self._matrix = self._product.matrix + sp.diags_array(regularisation(self._product.matrix.diagonal()))
        self._preconditioner = Preconditioner(np.ones(self.A.shape[0]))
        with suppress(ValueError):  # the scaling has overflowed, which the loop sees in the next point
            self._preconditioner = make_preconditioner(self._matrix, self._kind)
        self.count(self._product.operations + self._preconditioner.set_up_operations)

    def _solve(self, r: Floats) -> Floats:
        limit = max(self.A.shape[1], 2 * r.size)  # the thesis allows a step for each column; `project` restarts it
        answer = pcg(
            self._matrix.dot, r, self._preconditioner, max_iter=limit, callback=lambda _: self.run.check_limits()
        )
        self.steps += answer.iterations
        self.count(answer.iterations * (2 * self._matrix.nnz + self._preconditioner.operations + 12 * r.size))
        return answer.x


class Product:
    """The matrix [[S D S', E], [E', 0]], with a pattern that no cancellation changes."""

    def __init__(self, S: Sparse, E: Sparse) -> None:
        self._rows, self._columns = as_sparse(S, "A"), as_sparse(S.T, "A")
        self.operations = 2 * float(np.sum(np.diff(self._columns.indptr).astype(float) ** 2))
        require_memory(
            40 * min(self.operations / 2, S.shape[0] ** 2), "A D A'", "predictor-corrector can do without it"
        )
        pattern = self._rows.astype(bool) @ self._columns.astype(bool)
        self.matrix = as_sparse(sp.block_array([[pattern, E], [E.T, None]]) if E.shape[1] else pattern, "A")

    def update(self, d: Floats) -> None:
        _multiply(_parts(self._rows), _parts(self._columns), _parts(self.matrix), d)


def regularisation(diagonal: Floats) -> Floats:
    """What to add to the diagonal of A D A'. An empty row gets 1."""
    return np.where(diagonal > 0, _REGULARISATION * diagonal, 1.0)


_Parts = tuple[Ints, Ints, Floats]


def _parts(matrix: Sparse) -> _Parts:
    return matrix.indptr, matrix.indices, matrix.data


@kernel
def _multiply(rows: _Parts, columns: _Parts, product: _Parts, d: Floats) -> None:
    size = rows[0].size - 1
    sums = np.zeros(size)
    for i in range(size):
        for p in range(rows[0][i], rows[0][i + 1]):
            j = rows[1][p]
            weight = rows[2][p] * d[j]
            for q in range(columns[0][j], columns[0][j + 1]):
                sums[columns[1][q]] += weight * columns[2][q]
        for p in range(product[0][i], product[0][i + 1]):
            k = product[1][p]
            if k < size:
                product[2][p] = sums[k]
                sums[k] = 0.0
