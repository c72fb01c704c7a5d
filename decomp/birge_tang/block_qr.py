"""Birge and Tang's block QR (1993, Algorithm 2), for the blocks of one worker.

With S = D^(1/2), the matrix A S has the rows [T_k S_0, W_k S_k]. Its factor R, with R'R = A D A', is found a block at
a time. First each W_k S_k is reduced to a triangle U_k, independently of the others. Then a sweep brings in the
linking columns, which arrive at block k as T_k Z' for a square Z, at first S_0:

    [ U_k     0 ]              [ R_k   G_k    ]
    [ Z T_k'  Z ]    becomes   [ 0     next Z ]

The part of R to the right of R_k is G_k T_j' for j > k, and is never formed. Z keeps its size, so the work is linear
in the number of blocks. The paper carries the spare columns of every W_k along, which makes it quadratic.
"""

import time
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from qp.arrays import Floats, Ints, Sparse
from qp.runtime.jit import summing_kernel

_SLICE_SECONDS = 0.2  # a step returns after this long, so that the caller can look at the limits
_SLICE_OPERATIONS = 2e8
# Stands in the diagonal of R for a redundant row, relative to the row's norm. Its square is what A D A' gains, which
# is far less than a Cholesky factor needs.
REGULARISATION = 1e-9


class Block:
    """One block: its rows, its own columns W, the linking columns T, and its rows [R_k, G_k] of the factor."""

    def __init__(self, W: Sparse, T: Floats, rows: slice, columns: slice) -> None:
        """Cut the block from the matrices of its share, W in CSC form."""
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

    def reduce(self, d: Floats, linking: Floats) -> Iterator[float]:
        """Make U_k. Yields the operations of each slice of the work."""
        spare = np.zeros(self._shape)
        spare[self._places] = self._values * np.sqrt(d[self._columns])
        rows, columns, squares = self._singles
        diagonal = np.bincount(rows, squares * d[columns], len(spare))
        norms = diagonal + np.einsum("ij,ij->i", spare, spare) + self.T**2 @ linking
        self.factor.fill(0.0)
        np.fill_diagonal(self.factor, np.sqrt(diagonal + np.where(norms > 0, REGULARISATION**2 * norms, 1.0)))
        yield from _slices(self.factor, spare, self._widths)

    def join(self, carried: Floats) -> Iterator[float]:
        """Make R_k and G_k, and overwrite `carried`, which is Z', with the next one."""
        m = len(self.T)
        spare = np.concatenate([self.T @ carried, carried])
        yield 2.0 * self.T.size * len(carried)
        yield from _slices(self.factor, spare, np.full(m, len(carried)))
        carried[:] = spare[m:]


class Share:
    """A run of consecutive blocks. The constructor, `reduce` and `join` set work up, and `advance` does it."""

    def __init__(self, W: Sparse, T: Sparse, heights: Ints, widths: Ints) -> None:
        """W is block diagonal, with blocks of these heights and widths, and T holds the linking columns."""
        self._blocks: list[Block] = []
        self._work = self._cut(W.tocsc(), T.toarray(), heights, widths)
        self._carried = np.zeros((0, 0))
        self._values = np.zeros(W.shape[0])

    def _cut(self, W: Sparse, T: Floats, heights: Ints, widths: Ints) -> Iterator[float]:
        row_ends, column_ends = (pairwise([0, *np.cumsum(sizes)]) for sizes in (heights, widths))
        for rows, columns in zip(row_ends, column_ends, strict=True):
            self._blocks.append(Block(W, T, slice(*rows), slice(*columns)))
            yield 0.0

    def reduce(self, d: Floats, linking: Floats) -> None:
        self._work = (done for block in self._blocks for done in block.reduce(d, linking))

    def join(self, carried: Floats | None) -> None:
        if carried is not None:
            self._carried = carried.copy()
            self._work = (done for block in self._blocks for done in block.join(self._carried))

    def advance(self) -> tuple[float, Floats | None]:
        """Work for a while. Returns the operations, and the carried columns once the work is finished."""
        operations, deadline = 0.0, time.perf_counter() + _SLICE_SECONDS
        with np.errstate(all="ignore"):
            for done in self._work:
                operations += done
                if time.perf_counter() > deadline:
                    return operations, None
        return operations, self._carried

    def forward(self, given: tuple[Floats, Floats] | None) -> Floats | None:
        """This share's part of solving R'u = r, given its part of r and the sum of G_k' u_k so far."""
        if given is None:
            return None
        self._values, total = given[0].copy(), given[1].copy()
        for block in self._blocks:
            _forward(block.factor, block.T, self._values[block.rows], total)
        return total

    def backward(self, total: Floats | None) -> tuple[Floats, Floats] | None:
        """This share's part of solving R dy = u. `total` is the sum of T_k' dy_k so far."""
        if total is None:
            return None
        total = total.copy()
        for block in reversed(self._blocks):
            _backward(block.factor, block.T, self._values[block.rows], total)
        return self._values, total


def _slices(triangle: Floats, spare: Floats, widths: Ints) -> Iterator[float]:
    stride = 1 + int(_SLICE_OPERATIONS / (1 + 4 * spare.size))
    for start in range(0, len(triangle), stride):
        yield _reflect(triangle, spare, widths, start, min(start + stride, len(triangle)))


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
