"""Birge and Tang's block QR (1993, Algorithm 2), for the blocks of one worker.

With S = D^(1/2), the matrix A S has the rows [T_k S_0, W_k S_k]. Its factor R, with R'R = A D A', is found a block at
a time. First each W_k S_k is reduced to a triangle U_k, independently of the others. Then a sweep brings in the
linking columns, which arrive at block k as T_k Z' for a square Z, at first S_0:

    [ U_k     0 ]              [ R_k   G_k    ]
    [ Z T_k'  Z ]    becomes   [ 0     next Z ]

The part of R to the right of R_k is G_k T_j' for j > k, and is never formed. Z keeps its size, so the work is linear
in the number of blocks. The paper carries the spare columns of every W_k along, which makes it quadratic.
"""

from itertools import pairwise

import numpy as np

from decomp.parallel.pausable import Step
from qp.arrays import Floats, Ints, Sparse
from qp.runtime.jit import summing_kernel

_SLICE_OPERATIONS = 2e8
# Stands in the diagonal of R for a redundant row, relative to the row's norm. Its square is what A D A' gains, which
# is far less than a Cholesky factor needs.
REGULARISATION = 1e-9


class Block:
    """One block: its rows, its own columns W, the linking columns T, and its rows [R_k, G_k] of the factor."""

    def __init__(self, W: Sparse, T: Floats, rows: slice, columns: slice) -> None:
        """Cut the block from the matrices of its shard, W in CSC form."""
        entries = slice(W.indptr[columns.start], W.indptr[columns.stop])
        starts = W.indptr[columns.start : columns.stop + 1] - entries.start
        places, values = W.indices[entries] - rows.start, W.data[entries]
        self.rows, self.T = rows, T[rows]
        m = len(self.T)
        # A column with one entry only adds to the diagonal. The others join the reflections from their first row on.
        lengths = np.diff(starts)
        single, long = np.flatnonzero(lengths == 1), np.flatnonzero(lengths > 1)
        self._singles = places[starts[single]], columns.start + single, values[starts[single]] ** 2
        long = long[np.argsort(places[starts[long]], kind="stable")]
        self._widths = np.searchsorted(places[starts[long]], np.arange(m), side="right")
        position = np.zeros(lengths.size, dtype=int)
        position[long] = np.arange(long.size)
        column = np.repeat(np.arange(lengths.size), lengths)
        kept = lengths[column] > 1
        self._shape, self._places = (m, long.size), (places[kept], position[column[kept]])
        self._values, self._columns = values[kept], columns.start + column[kept]
        self.factor = np.zeros((m, m + T.shape[1]))

    def reduce(self, d: Floats, linking: Floats) -> Step[float]:
        """Make U_k. Returns the operations."""
        return _reflections(self.factor, self._load(d, linking), self._widths)

    @np.errstate(all="ignore")
    def _load(self, d: Floats, linking: Floats) -> Floats:
        """Put the columns of W_k S_k that have one entry on the factor's diagonal, and return the others."""
        spare = np.zeros(self._shape)
        spare[self._places] = self._values * np.sqrt(d[self._columns])
        rows, columns, squares = self._singles
        diagonal = np.bincount(rows, squares * d[columns], len(spare))
        norms = diagonal + np.einsum("ij,ij->i", spare, spare) + self.T**2 @ linking
        self.factor.fill(0.0)
        np.fill_diagonal(self.factor, np.sqrt(diagonal + np.where(norms > 0, REGULARISATION**2 * norms, 1.0)))
        return spare

    def join(self, carried: Floats) -> Step[float]:
        """Make R_k and G_k, and overwrite `carried`, which is Z', with the next one. Returns the operations."""
        m = len(self.T)
        with np.errstate(all="ignore"):
            spare = np.concatenate([self.T @ carried, carried])
        operations = yield from _reflections(self.factor, spare, np.full(m, len(carried)))
        carried[:] = spare[m:]
        return operations + 2.0 * self.T.size * len(carried)


class Shard:
    """A run of consecutive blocks on one worker."""

    def cut(self, W: Sparse, T: Sparse, heights: Ints, widths: Ints) -> Step[None]:
        """W is block diagonal, with blocks of these heights and widths, and T holds the linking columns."""
        self._blocks, by_column, dense = [], W.tocsc(), T.toarray()
        row_ends, column_ends = (pairwise([0, *np.cumsum(sizes)]) for sizes in (heights, widths))
        for rows, columns in zip(row_ends, column_ends, strict=True):
            self._blocks.append(Block(by_column, dense, slice(*rows), slice(*columns)))
            yield

    def reduce(self, d: Floats, linking: Floats) -> Step[float]:
        operations = 0.0
        for block in self._blocks:
            operations += yield from block.reduce(d, linking)
        return operations

    def join(self, carried: Floats) -> Step[tuple[float, Floats]]:
        """The operations, and the columns to carry to the next shard."""
        operations, carried = 0.0, carried.copy()
        for block in self._blocks:
            operations += yield from block.join(carried)
        return operations, carried

    def forward(self, r: Floats, total: Floats) -> Floats:
        """This shard's part of solving R'u = r. `total` is the sum of G_k' u_k so far."""
        self._values, total = r.copy(), total.copy()
        for block in self._blocks:
            _forward(block.factor, block.T, self._values[block.rows], total)
        return total

    def backward(self, total: Floats) -> tuple[Floats, Floats]:
        """This shard's part of solving R dy = u. `total` is the sum of T_k' dy_k so far."""
        total = total.copy()
        for block in reversed(self._blocks):
            _backward(block.factor, block.T, self._values[block.rows], total)
        return self._values, total


def _reflections(triangle: Floats, spare: Floats, widths: Ints) -> Step[float]:
    operations, stride = 0.0, 1 + int(_SLICE_OPERATIONS / (1 + 4 * spare.size))
    for start in range(0, len(triangle), stride):
        operations += _reflect(triangle, spare, widths, start, min(start + stride, len(triangle)))
        yield
    return operations


@summing_kernel
def _reflect(triangle: Floats, spare: Floats, widths: Ints, start: int, stop: int) -> float:
    """Householder steps `start` to `stop` on the triangle stacked over spare', which they zero. Returns operations.

    Row j of `spare` has no entries from `widths[j]` on.
    """
    operations = 0.0
    for j in range(start, stop):
        width, v, pivot = widths[j], spare[j], triangle[j, j]
        tail = 0.0
        for p in range(width):
            tail += v[p] * v[p]
        if tail == 0:
            continue
        norm = np.copysign(np.sqrt(pivot * pivot + tail), pivot)
        head = pivot + norm
        triangle[j, j] = -norm
        for k in range(j + 1, len(spare)):
            target = spare[k]
            dot = head * triangle[j, k]
            for p in range(width):
                dot += v[p] * target[p]
            operations += 2 * width
            if dot != 0:
                dot /= norm * head
                triangle[j, k] -= dot * head
                for p in range(width):
                    target[p] -= dot * v[p]
                operations += 2 * width
    return operations


@summing_kernel
def _forward(factor: Floats, T: Floats, u: Floats, total: Floats) -> None:
    m = u.size
    for i in range(m):
        known = 0.0
        for p in range(total.size):
            known += T[i, p] * total[p]
        u[i] -= known
    for i in range(m):
        value = u[i] = u[i] / factor[i, i]
        for k in range(i + 1, m):
            u[k] -= value * factor[i, k]
        for p in range(total.size):
            total[p] += value * factor[i, m + p]


@summing_kernel
def _backward(factor: Floats, T: Floats, u: Floats, total: Floats) -> None:
    m = u.size
    for i in range(m - 1, -1, -1):
        known = 0.0
        for k in range(i + 1, m):
            known += factor[i, k] * u[k]
        for p in range(total.size):
            known += factor[i, m + p] * total[p]
        u[i] = (u[i] - known) / factor[i, i]
    for i in range(m):
        for p in range(total.size):
            total[p] += T[i, p] * u[i]
