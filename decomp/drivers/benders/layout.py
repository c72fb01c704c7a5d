"""A shard's data in the form that the kernels read, and sums over its blocks."""

import numpy as np
import scipy.sparse as sp

from decomp.drivers.benders.stages import Scenarios
from decomp.drivers.benders.sweep import Blocks, Bounds
from qp.arrays import Floats, Ints, Sparse
from qp.runtime.jit import kernel
from qp.simplex.basis import Matrix


def separate(scenarios: Scenarios) -> tuple[Matrix, Sparse]:
    """The blocks' W, numbered within each block, and T. Rows are divided by their units, and zeros left out."""
    A, n, n_first = scenarios.A, scenarios.columns.size, scenarios.first_columns.size
    m = A.shape[0]
    place = np.zeros(A.shape[1], np.int32)
    place[scenarios.columns], place[scenarios.first_columns] = np.arange(n), -1 - np.arange(n_first)
    # Room for all entries in each part costs nothing, as the pages that stay unwritten are never mapped.
    col_row, row_col = (np.empty(A.nnz, np.uint32) for _ in range(2))
    col_value, row_value, t_value = (np.empty(A.nnz) for _ in range(3))
    W = Matrix(m, n, np.zeros(n + 2, np.uint32), col_row, col_value, np.zeros(m + 1, np.uint32), row_col, row_value)
    t_start, t_col = np.zeros(m + 1, np.int32), np.empty(A.nnz, np.int32)
    given = A.indptr.astype(np.int32, copy=False), A.indices.astype(np.int32, copy=False), A.data
    _by_rows(given, place, scenarios.row_unit, scenarios.row_start, scenarios.col_start, W, (t_start, t_col, t_value))
    _by_columns(scenarios.row_start, scenarios.col_start, W)
    return W, sp.csr_array((t_value[: t_start[m]], t_col[: t_start[m]], t_start), (m, n_first))


def block_matrix(W: Matrix, rows: slice, width: int) -> Sparse:
    """One block's W, as SciPy holds it."""
    start = W.row_start[rows.start : rows.stop + 1].astype(np.int32)
    entries = slice(start[0], start[-1])
    parts = W.row_value[entries], W.row_col[entries].astype(np.int32), start - start[0]
    return sp.csr_array(parts, (start.size - 1, width))


@kernel
def cost_units(cost: Floats, col_start: Ints) -> Floats:
    """The geometric mean of each block's nonzero costs, which takes the probability out of them; 0 if it has none."""
    units = np.zeros(col_start.size - 1)
    for k in range(units.size):
        total, count = 0.0, 0
        for j in range(col_start[k], col_start[k + 1]):
            if abs(cost[j]) > 1e-290:
                total += np.log(abs(cost[j]))
                count += 1
        units[k] = np.exp(total / count) if count else 0.0
    return units


@kernel
def _by_rows(
    A: tuple[Ints, Ints, Floats],
    place: Ints,
    unit: Floats,
    row_start: Ints,
    col_start: Ints,
    W: Matrix,
    T: tuple[Ints, Ints, Floats],
) -> None:
    """Deal the entries out to W's rows and to T, and count those of W's column j in col_start[j + 2]."""
    own = shared = 0
    for k in range(row_start.size - 1):
        for i in range(row_start[k], row_start[k + 1]):
            for e in range(A[0][i], A[0][i + 1]):
                j, value = place[A[1][e]], A[2][e] / unit[i]
                if value != 0.0 and j < 0:
                    T[1][shared], T[2][shared] = -1 - j, value
                    shared += 1
                elif value != 0.0:
                    W.row_col[own], W.row_value[own] = j - col_start[k], value
                    W.col_start[j + 2] += 1
                    own += 1
            W.row_start[i + 1], T[0][i + 1] = own, shared


@kernel
def _by_columns(row_start: Ints, col_start: Ints, W: Matrix) -> None:
    for j in range(W.n):
        W.col_start[j + 2] += W.col_start[j + 1]
    for k in range(row_start.size - 1):
        for i in range(row_start[k], row_start[k + 1]):
            for e in range(W.row_start[i], W.row_start[i + 1]):
                j = col_start[k] + W.row_col[e] + 1
                W.col_row[W.col_start[j]], W.col_value[W.col_start[j]] = i - row_start[k], W.row_value[e]
                W.col_start[j] += 1


@kernel
def dual_objective(W: Matrix, blocks: Blocks, bounds: Bounds, y: Floats, chosen: Ints, cost_weight: float) -> Floats:
    """The `chosen` blocks' dual objectives at x = 0. `cost_weight` is 1 for multipliers y, and 0 for Farkas vectors."""
    totals = np.zeros(chosen.size)
    for place, k in enumerate(chosen):
        r = blocks.row_start[k]
        for i in range(r, blocks.row_start[k + 1]):
            bound = bounds.row_lower[i] if y[i] > 0.0 else bounds.row_upper[i]
            totals[place] += y[i] * bound if abs(bound) < np.inf else 0.0
        for j in range(blocks.col_start[k], blocks.col_start[k + 1]):
            reduced = cost_weight * blocks.cost[j]
            for e in range(W.col_start[j], W.col_start[j + 1]):
                reduced -= W.col_value[e] * y[r + W.col_row[e]]
            bound = bounds.lower[j] if reduced > 0.0 else bounds.upper[j]
            totals[place] += reduced * bound if abs(bound) < np.inf else 0.0
    return totals
