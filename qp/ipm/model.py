"""A problem in the scaled form that the loop works on.

Each vertex (a column, or a row's activity s = Ax) has a value w. Each finite bound of a vertex that is not fixed
makes a pair of a slack t = side * (w - bound) >= 0 and a multiplier z >= 0, with side +1 below and -1 above. The
central path is t z = weight * mu. Weights other than 1 serve problems whose costs are weighted by probability: they
make every scenario look as if it stood alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Mask, Sparse
from qp.ipm.scaling import apply_scaling, equilibrate, typical
from qp.jit import kernel
from qp.linalg.etree import index_arrays
from qp.problem import Problem
from qp.team import ALONE, PIECES, Team, share
from qp.verify import Verifier

_WORTH_SHARING = 300_000  # in stored entries, with a vertex as ten: a pass then outlasts the waking of a thread


class Data(NamedTuple):
    """The constant arrays of the kernels.

    A row of `segments` is a range of vertices and the range of their pairs. Even segments hold columns and odd ones
    rows, so that a worker's run of segments covers the columns and the rows of the same blocks.
    """

    starts: Ints
    neighbours: Ints
    values: Floats
    segments: Ints
    cost: Floats
    fixed: Mask
    weight: Floats
    unit: Floats  # the scaled size of a residual that is 1 to the check on the original data
    owner: Ints
    side: Ints
    bound: Floats


class Model:
    """x = primal_scale * scale * w and y = cost_scale * scale * y_scaled, with `scale` per vertex."""

    def __init__(self, verifier: Verifier, weight: Floats | None, team: Team) -> None:
        problem = self.problem = verifier.problem
        self.rows, self.columns = m, n = problem.shape
        self.quadratic = problem.Q is not None
        pieces = PIECES if 2 * problem.A.nnz + 10 * (m + n) > _WORTH_SHARING else 1
        self.team = team if pieces > 1 else ALONE
        self.matrix, row_units = _in_parallel(self.team, lambda: _kkt_pattern(problem), lambda: verifier.row_units)
        starts, neighbours = index_arrays(self.matrix)
        self.segments = _segments(starts, n, pieces)
        hessian = None if problem.Q is None else problem.Q.diagonal()
        self.scale = equilibrate(self.matrix, hessian, n, self.segments, self.sweep)
        weight = np.ones(m + n) if weight is None else weight
        self.lower, self.upper = _in_parallel(
            self.team,
            lambda: self._scaled_values(problem.lower, problem.row_lower),
            lambda: self._scaled_values(problem.upper, problem.row_upper),
        )
        cost = problem.c * self.scale[:n]
        self.primal_scale = _primal_scale(self.lower, self.upper, n)
        curvature = 0.0 if hessian is None else hessian * self.scale[:n] ** 2 * self.primal_scale
        self.cost_scale = typical((np.abs(cost) + curvature) / weight[:n])
        self.lower /= self.primal_scale
        self.upper /= self.primal_scale
        self.objective_scale = self.primal_scale * self.cost_scale
        self.objective_unit = min(1.0, verifier.cost_unit) + 1e-4 * verifier.cost_unit
        ratio = self.primal_scale / self.cost_scale
        self.sweep(apply_scaling, starts, neighbours, self.matrix.data, self.segments, self.scale, n, ratio)

        unit = np.concatenate([(verifier.cost_unit + np.abs(problem.c)) / self.cost_scale, row_units / self.primal_scale])
        fixed = self.lower == self.upper
        pairs = self._pairs(fixed)
        self.data = Data(
            starts,
            neighbours,
            self.matrix.data,
            self.segments,
            cost / self.cost_scale,
            fixed,
            weight,
            unit * self.scale,
            *pairs,
        )

    @property
    def size(self) -> int:
        return self.rows + self.columns

    def sweep(self, routine: Callable[..., None], *arguments: Any) -> None:
        """Call `routine(*arguments, begin, end)` on each worker, for its run of segments."""
        count, size = len(self.segments) // 2, self.team.size
        if size == 1:
            routine(*arguments, 0, 2 * count)
        else:
            self.team.each(lambda rank: routine(*arguments, *(2 * piece for piece in share(count, rank, size))))

    def unscaled(self, v: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The problem's x, y and z, from a scaled v = (x, y) and the multipliers of the pairs."""
        n, data = self.columns, self.data
        x, y = self.unscaled_direction(v)
        reduced = np.bincount(data.owner, data.side * z, self.size)[:n]
        if (fixed := np.flatnonzero(data.fixed[:n])).size:
            reduced[fixed] = data.cost[fixed] - self.matrix[fixed] @ v
        return x, y, reduced * self.cost_scale / self.scale[:n]

    def unscaled_direction(self, v: Floats) -> tuple[Floats, Floats]:
        n = self.columns
        return v[:n] * self.scale[:n] * self.primal_scale, v[n:] * self.scale[n:] * self.cost_scale

    def scaled(self, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
        """v = (x, y) and each vertex's multiplier, in the model's units."""
        n = self.columns
        v = np.concatenate([x / self.primal_scale, y / self.cost_scale]) / self.scale
        return v, np.concatenate([z * self.scale[:n] / self.cost_scale, v[n:]])

    def _scaled_values(self, of_columns: Floats, of_rows: Floats) -> Floats:
        n = self.columns
        values = np.empty(self.size)
        np.divide(of_columns, self.scale[:n], out=values[:n])
        np.multiply(of_rows, self.scale[n:], out=values[n:])
        return values

    def _pairs(self, fixed: Mask) -> tuple[Ints, Ints, Floats]:
        sides = (np.isfinite(self.lower).view(np.int8) + np.isfinite(self.upper).view(np.int8)) * ~fixed
        order = np.argsort(np.arange(len(self.segments)) % 2, kind="stable")
        counts = np.array([sides[begin:end].sum() for begin, end in self.segments[order, :2]])
        self.segments[order, 3] = np.cumsum(counts)
        self.segments[order, 2] = self.segments[order, 3] - counts
        pairs = np.empty(counts.sum(), np.int32), np.empty(counts.sum(), np.int8), np.empty(counts.sum())
        self.sweep(_list_pairs, self.segments, self.lower, self.upper, *pairs)
        return pairs


def _kkt_pattern(problem: Problem) -> Sparse:
    """[[-Q, A'], [A, 0]], with arrays of its own."""
    (m, n), A = problem.shape, problem.A
    top = A.T.tocsr()
    if problem.Q is None:
        top.indices += n
    else:
        top = sp.hstack([-problem.Q, top], format="csr")
    if top.nnz + A.nnz >= 2**31:
        raise ValueError(f"the Newton system would have {top.nnz + A.nnz:,} entries; the limit is {2**31 - 1:,}")
    starts = np.concatenate([top.indptr[:-1], A.indptr + top.nnz], dtype=np.int32)
    neighbours = np.concatenate([top.indices, A.indices], dtype=np.int32)
    return sp.csr_array((np.concatenate([top.data, A.data]), neighbours, starts), shape=(m + n, m + n))


def _in_parallel(team: Team, *jobs: Callable[[], Any]) -> list[Any]:
    done = team.each(lambda rank: [job() for job in jobs[slice(*share(len(jobs), rank, team.size))]])
    return [outcome for outcomes in done for outcome in outcomes]


def _segments(starts: Ints, columns: int, pieces: int) -> Ints:
    """Ranges of about equal work, with room for the ranges of their pairs."""
    segments = np.zeros((2 * pieces, 4), np.int64)
    for parity, (begin, end) in enumerate(((0, columns), (columns, starts.size - 1))):
        marks = np.unique(np.linspace(begin, end, 1 + 64 * (pieces - 1)).astype(np.int64))
        work = starts[marks] + 30.0 * marks
        cuts = np.interp(np.linspace(work[0], work[-1], pieces + 1), work, marks).astype(np.int64)
        cuts[0], cuts[-1] = begin, end
        segments[parity::2, 0], segments[parity::2, 1] = cuts[:-1], cuts[1:]
    return segments


def _primal_scale(lower: Floats, upper: Floats, columns: int) -> float:
    """The typical size of the data that keeps the solution away from zero, or else of any bound."""
    for sizes in (np.maximum(np.maximum(lower, -upper), 0.0), upper[columns:], upper[:columns], lower):
        if (size := typical(sizes, default=0.0)) > 0:
            return size
    return 1.0


@kernel
def _list_pairs(
    segments: Ints, lower: Floats, upper: Floats, owner: Ints, side: Ints, bound: Floats, begin: int, end: int
) -> None:
    for g in range(begin, end):
        k = segments[g, 2]
        for j in range(segments[g, 0], segments[g, 1]):
            if -np.inf < lower[j] < upper[j]:
                owner[k], side[k], bound[k] = j, 1, lower[j]
                k += 1
            if lower[j] < upper[j] < np.inf:
                owner[k], side[k], bound[k] = j, -1, upper[j]
                k += 1
