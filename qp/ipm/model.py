"""A problem in the scaled form that the loop works on.

Each unknown (a column, or a row's activity s = Ax) has a value w. Each finite bound of an unknown that is not fixed
makes a pair of a slack t = side * (w - bound) >= 0 and a multiplier z >= 0, with side +1 below and -1 above. The
central path is t z = weight * mu. Weights other than 1 serve problems whose costs are weighted by probability: they
make every scenario look as if it stood alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Mask, Singles, Sparse
from qp.ipm.scaling import apply_scaling, fit_tiny_columns, scale_unknowns, typical
from qp.ipm.sharing import Sharing
from qp.ipm.tuning import TUNING
from qp.linalg.etree import index_arrays
from qp.problem import Problem
from qp.result.memo import Memo
from qp.runtime.jit import lean_kernel
from qp.runtime.simd import LANES, vectors
from qp.runtime.sweeps import Kernel, Part, Sweeps
from qp.runtime.team import ALONE, Team, chunk, piece_count

T = TypeVar("T")

ROOMS = 4  # the scratch vectors that a kernel has for a segment


class Data(NamedTuple):
    """The constant arrays of the kernels.

    A row of `segments` is a range of unknowns and the range of their pairs. Even segments hold columns and odd ones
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
    pair_weight: Singles


class Stretch(NamedTuple):
    """Neighbouring segments of columns, or of rows."""

    rows: bool
    unknowns: slice
    pairs: slice


class Model:
    """x = primal_scale * scale * w and y = cost_scale * scale * y_scaled, with `scale` per unknown.

    The `memo` must be about the problem's matrices. It keeps an LP's scaled matrix, which no bound or cost bears on;
    unless columns with tiny bounds are to be scaled `by_bounds`.
    """

    def __init__(
        self, problem: Problem, weight: Floats, team: Team, sharing: Sharing, memo: Memo, by_bounds: bool
    ) -> None:
        self.problem, self.sharing, self.group = problem, sharing, sharing.group
        self.rows, self.columns = m, n = problem.shape
        self.size = m + n
        self.quadratic = problem.Q is not None
        pieces = piece_count(2 * problem.A.nnz + TUNING.unknown_size * (m + n), TUNING.worth_sharing, TUNING.grain)
        self.team = team if pieces > 1 else ALONE
        # The scaled Q depends on bounds and costs, and the members of a group must all scale, or none.
        memo = Memo() if by_bounds or self.quadratic or self.group.size > 1 else memo
        known = memo.get("scaled")
        self.matrix: Sparse = known[0] if known else _kkt_pattern(problem, self.team)
        starts, neighbours = index_arrays(self.matrix)
        self.segments = _segments(problem, starts, pieces)
        room = ROOMS * (2 * int((self.segments[:, 1] - self.segments[:, 0]).max()) + LANES)  # two pairs for an unknown
        self._sweeps, self._backwards = Sweeps(self.team, [Part((), range(2 * pieces + 1))], room), False
        hessian = None if problem.Q is None else problem.Q.diagonal()
        self.scale: Floats = (
            known[1] if known else scale_unknowns(self.matrix, hessian, n, self.segments, self.sweep, sharing.agree)
        )

        self.lower, self.upper, unit, cost = vectors(m + n, m + n, m + n, n)
        fixed = np.empty(m + n, np.bool_)
        self.each(lambda part: self._scale_bounds(part, cost))
        self.primal_scale = self.group.mean_size(_primal_scale(self.lower, self.upper, n)) or 1.0
        if by_bounds:
            sizes = np.maximum(-self.lower[:n], self.upper[:n]) / self.primal_scale
            fit_tiny_columns(self.matrix, self.scale, sizes, self.segments, self.sweep)
            sharing.agree(self.scale)
            self.each(lambda part: self._scale_bounds(part, cost))
        curvature = None if hessian is None else hessian * self.scale[:n] ** 2 * self.primal_scale
        costs = typical(lambda j: (np.abs(cost[j]) + (0.0 if curvature is None else curvature[j])) / weight[j], n)
        self.cost_scale = self.group.mean_size(costs) or 1.0
        ratio = self.primal_scale / self.cost_scale
        if not known:
            self.sweep(apply_scaling, starts, neighbours, self.matrix.data, self.segments, self.scale, n, ratio)
            memo.keep("scaled", (self.matrix, self.scale), bulky=True)

        sides = np.zeros(m + n + 1, np.int32)
        weights = self.each(lambda part: self._normalise(part, cost, fixed, unit, weight, sides[1:]))
        self.total_weight = self.group.total(sum(weights)) or 1.0
        pairs = self._pairs(np.cumsum(sides, out=sides))
        unknowns, pair_weight = (cost, fixed, weight, unit), weight.astype(np.float32)[pairs[0]]
        self.data = Data(starts, neighbours, self.matrix.data, self.segments, *unknowns, *pairs, pair_weight)
        sharing.attach(self.matrix, unit)

    @property
    def objective_scale(self) -> float:
        return self.primal_scale * self.cost_scale

    def sweep(self, kernel: Kernel, *arguments: Any) -> None:
        """Call `kernel(*arguments, room, begin, end)` over all segments. `room` holds `ROOMS` scratch vectors."""
        self._backwards = not self._backwards
        self._sweeps.run(kernel, *arguments, backwards=self._backwards)

    def each(self, step: Callable[[Stretch], T]) -> list[T]:
        """Call `step` for every stretch, on the workers. NumPy's temporaries then stay in the cache."""
        pieces = len(self.segments) // 2
        count = min(pieces, 2 + 2 * (self.size // (4 * TUNING.stretch)))

        def stretch(number: int, rows: bool) -> Stretch:
            begin, end = chunk(pieces, number, count)
            first, last = self.segments[[2 * begin + rows, 2 * end - 2 + rows]].tolist()
            return Stretch(rows, slice(first[0], last[1]), slice(first[2], last[3]))

        def work(rank: int) -> list[T]:
            with np.errstate(all="ignore"):
                own = range(*chunk(count, rank, self.team.size))
                return [step(stretch(number, rows)) for number in own for rows in (False, True)]

        return [outcome for outcomes in self.team.each(work) for outcome in outcomes]

    def product(self, v: Floats) -> Floats:
        """The matrix of the whole problem times `v`."""
        others = self.sharing.others(v)
        return self.matrix @ v + others if others.size else self.matrix @ v

    def dearest(self) -> float:
        """The largest scaled cost, or 1. Up to it a multiplier may rightly grow, as a costly slack comes into use."""
        return float(self.group.largest(np.abs(self.data.cost / self.data.weight[: self.columns]).max(initial=1.0)))

    def reprice(self, v: Floats) -> float:
        """Give the costs a smaller unit if the point `v` calls for one. Returns the factor by which they have grown.

        Penalties on unmet demand can be a billion times the other costs. They then set the first unit, even if they
        turn out to play no part.
        """
        if self.quadratic:  # the backend has its own copy of the scaled Q
            return 1.0
        n, cost, weight = self.columns, self.data.cost, self.data.weight
        used, roots = np.abs(v[:n]) * (cost != 0), np.sqrt(np.abs(v[n:]) * weight[n:])
        sums = np.array([np.abs(cost) @ used, weight[:n] @ used, roots.sum(), weight[n:].sum()])
        spent, amount, priced, rows = self.group.total(sums).tolist()
        level = max(spent / amount, (priced / rows) ** 2) if spent and rows else 1.0
        if not level < TUNING.cheap:
            return 1.0
        self.set_cost_scale(level * self.cost_scale)
        return 1 / level

    def set_cost_scale(self, cost_scale: float) -> None:
        """Count the costs of an LP in another unit."""
        n, cost, unit = self.columns, self.data.cost, self.data.unit
        cost[:], self.cost_scale = self.problem.c * self.scale[:n] / cost_scale, cost_scale
        unit[:n], unit[n:] = self._column_units(slice(n), cost, self.data.weight), TUNING.row_unit
        self.sharing.attach(self.matrix, unit)

    def has_tiny_columns(self) -> bool:
        """Whether scaling `by_bounds` would change anything."""
        sizes = np.maximum(-self.lower, self.upper)[: self.columns]
        return self.group.any(((sizes > 0) & (sizes < TUNING.tiny_bounds[1])).any())

    def precedence(self, in_blocks: bool) -> Ints:
        """See `KKTMatrix`. An equation need not wait for a column that has curvature, whose pivot stays large."""
        p, precedence = self.problem, self.leading_rows(in_blocks).astype(np.int8)
        flat = True if p.Q is None else abs(p.A) @ p.Q.diagonal() == 0
        precedence[self.columns :] -= self.data.fixed[self.columns :] & flat
        return precedence

    def leading_rows(self, in_blocks: bool) -> Mask:
        """The inequalities that are best eliminated before their columns.

        A row such as  output <= factor * capacity  then is a bound like any other, and gives a free column a sound
        pivot. Where short inequalities are nearly all there is, as in unit commitment, they all leave a smaller system.
        That pays `in_blocks`, whose border keeps the equations last.
        """
        starts, neighbours, n = self.data.starts, self.data.neighbours, self.columns
        length = np.diff(starts)
        short = (length <= TUNING.short_row) & ~self.data.fixed
        short[:n] = False
        enough = max(TUNING.rows_per_column * n, TUNING.nearly_all_rows * self.rows)
        if in_blocks and np.count_nonzero(short) >= enough:
            return short
        rows = n + np.flatnonzero((length[n:] == 2) & short[n:])
        one, two = length[neighbours[starts[rows]]], length[neighbours[starts[rows] + 1]]
        found = np.zeros(self.size, np.bool_)
        found[rows] = np.maximum(one, two) >= TUNING.long_column * np.minimum(one, two)
        return found

    def unscaled(self, v: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The problem's x, y and z, from a scaled v = (x, y) and the multipliers of the pairs."""
        n, data = self.columns, self.data
        x, y = self.unscaled_direction(v)
        reduced = np.empty(n)

        def collect(part: Stretch) -> None:
            j, k = part.unknowns, part.pairs
            if not part.rows:
                own = np.bincount(data.owner[k] - j.start, data.side[k] * z[k], j.stop - j.start)
                reduced[j] = own * self.cost_scale / self.scale[j]

        self.each(collect)
        if (fixed := np.flatnonzero(data.fixed[:n])).size:
            reduced[fixed] = (data.cost[fixed] - self.matrix[fixed] @ v) * self.cost_scale / self.scale[fixed]
        return x, y, reduced

    def unscaled_direction(self, v: Floats) -> tuple[Floats, Floats]:
        x, y = np.split(v * self.scale, [self.columns])
        x *= self.primal_scale
        y *= self.cost_scale
        return x, y

    def scaled(self, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
        """v = (x, y) and each unknown's multiplier, in the model's units."""
        n = self.columns
        v = np.concatenate([x / self.primal_scale, y / self.cost_scale]) / self.scale
        return v, np.concatenate([z * self.scale[:n] / self.cost_scale, v[n:]])

    def _own(self, part: Stretch) -> slice:
        """A stretch's rows or columns, numbered as in the problem."""
        first = self.columns if part.rows else 0
        return slice(part.unknowns.start - first, part.unknowns.stop - first)

    def _scale_bounds(self, part: Stretch, cost: Floats) -> None:
        p, j, own = self.problem, part.unknowns, self._own(part)
        if part.rows:
            self.lower[j], self.upper[j] = p.row_lower[own] * self.scale[j], p.row_upper[own] * self.scale[j]
        else:
            self.lower[j], self.upper[j] = p.lower[j] / self.scale[j], p.upper[j] / self.scale[j]
            cost[j] = p.c[j] * self.scale[j]

    def _normalise(self, part: Stretch, cost: Floats, fixed: Mask, unit: Floats, weight: Floats, sides: Ints) -> float:
        """Bring a stretch's data near 1, and count the `sides` that make pairs. Returns the sum of their weights."""
        j = part.unknowns
        self.lower[j] /= self.primal_scale
        self.upper[j] /= self.primal_scale
        if part.rows:
            unit[j] = TUNING.row_unit
        else:
            cost[j] /= self.cost_scale
            unit[j] = self._column_units(j, cost, weight)
        fixed[j] = self.lower[j] >= self.upper[j]
        sides[j] = (np.isfinite(self.lower[j]).view(np.int8) + np.isfinite(self.upper[j])) * ~fixed[j]
        return float(sides[j] @ weight[j])

    def _column_units(self, j: slice, cost: Floats, weight: Floats) -> Floats:
        """What the dual residuals are judged by, beside their terms.

        Between two bounds, a residual only adds its product with their distance to the gap. Where that is tiny, as for
        what is left of a plant that was not built, both multipliers are vast and their difference has few digits.
        """
        width = np.clip(self.upper[j] - self.lower[j], TUNING.narrowest, 1.0)
        return np.abs(cost[j]) + TUNING.cost_unit * weight[j] / width

    def _pairs(self, first_pair: Ints) -> tuple[Ints, Ints, Floats]:
        self.segments[:, 2:] = first_pair[self.segments[:, :2]]
        pairs = np.empty(first_pair[-1], np.int32), np.empty(first_pair[-1], np.int8), np.empty(first_pair[-1])
        self.sweep(_list_pairs, self.segments, self.lower, self.upper, *pairs)
        return pairs


def _kkt_pattern(problem: Problem, team: Team) -> Sparse:
    """[[-Q, A'], [A, 0]], with arrays of its own. One worker transposes A while another copies it."""
    (m, n), A = problem.shape, problem.A
    middle = A.nnz + (0 if problem.Q is None else problem.Q.nnz)
    if middle + A.nnz >= 2**31:
        raise ValueError(f"the Newton system would have {middle + A.nnz:,} entries; the limit is {2**31 - 1:,}")
    starts, neighbours = np.empty(m + n + 1, np.int32), np.empty(middle + A.nnz, np.int32)
    values = np.empty(neighbours.size)

    def fill(rank: int) -> None:
        if rank == 0:
            top = A.T.tocsr() if problem.Q is None else sp.hstack([-problem.Q, A.T.tocsr()], format="csr")
            starts[:n], values[:middle] = top.indptr[:-1], top.data
            np.add(top.indices, n if problem.Q is None else 0, out=neighbours[:middle], casting="unsafe")
        if rank == team.size - 1:
            starts[n:], neighbours[middle:], values[middle:] = A.indptr + middle, A.indices, A.data

    team.each(fill)
    return sp.csr_array((values, neighbours, starts), shape=(m + n, m + n))


def _segments(p: Problem, starts: Ints, pieces: int) -> Ints:
    """Ranges of about equal work, with room for the ranges of their pairs."""
    segments = np.zeros((2 * pieces, 4), np.int64)
    for parity, (begin, lower, upper) in enumerate(((0, p.lower, p.upper), (p.shape[1], p.row_lower, p.row_upper))):
        marks = np.unique(np.linspace(begin, begin + lower.size, 1 + TUNING.marks * (pieces - 1)).astype(np.int64))
        low, high = lower[marks[:-1] - begin], upper[marks[:-1] - begin]  # one unknown stands for those that follow
        pairs = (1.0 * np.isfinite(low) + np.isfinite(high)) * (low < high) * np.diff(marks)
        work = starts[marks] + TUNING.unknown_work * marks + TUNING.pair_work * np.append(0.0, np.cumsum(pairs))
        cuts = np.interp(np.linspace(work[0], work[-1], pieces + 1), work, marks).astype(np.int64)
        cuts[0], cuts[-1] = begin, begin + lower.size
        segments[parity::2, 0], segments[parity::2, 1] = cuts[:-1], cuts[1:]
    return segments


def _primal_scale(lower: Floats, upper: Floats, columns: int) -> float:
    """The typical size of the data that keeps the solution away from zero, or else of any bound, or 0."""
    return (
        typical(lambda j: np.maximum(np.maximum(lower[j], -upper[j]), 0.0), lower.size)
        or typical(lambda j: upper[columns:][j], upper.size - columns)
        or typical(lambda j: upper[j], columns)
        or typical(lambda j: lower[j], lower.size)
    )


@lean_kernel
def _list_pairs(
    segments: Ints,
    lower: Floats,
    upper: Floats,
    owner: Ints,
    side: Ints,
    bound: Floats,
    room: Floats,
    begin: int,
    end: int,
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
