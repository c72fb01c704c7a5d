"""The one measure that awards `optimal`: residuals and gap, recomputed on the original data.

Each variable is counted from its nearest bound, and each error is divided by sizes that `qp.check.units` finds in the
model itself. The result therefore depends on neither the units nor the origin. docs/checking.md explains it in full.
"""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qp.arrays import Floats, Sparse, as_vector
from qp.linalg.scaling import geometric_scales
from qp.problem import Problem, as_minimisation, derive

if TYPE_CHECKING:
    from qp.check.kernels import Primal

_FAR_BOUND = 1e6
_BOUND_NOISE, _COST_NOISE = 1e-10, 1e-14  # a cost that is weighted by a probability can be tiny and yet meant
_HARMLESS = 1e-7  # of a row's even part of the objective; an interior point has so much slackness in every row
_REACH = 1e4  # terms up to this many times the largest datum are ordinary; larger ones may be on their way along a ray


class Point(NamedTuple):
    """A primal-dual point and its relative errors."""

    x: Floats
    y: Floats
    z: Floats
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float
    duality_gap: float = np.inf  # in the units of the objective

    @property
    def error(self) -> float:
        """The largest of the three errors; infinite if one of them is not a number."""
        errors = (self.primal_residual, self.dual_residual, self.gap)
        return max(errors) if np.isfinite(sum(errors)) else np.inf


class IntegerPoint(Point):
    """A point of a problem with integer columns, which has no multipliers."""

    @property
    def error(self) -> float:
        return self.primal_residual


def check(problem: Problem, x: ArrayLike, y: ArrayLike | None = None, z: ArrayLike | None = None) -> Point:
    """The errors of any point, by the measure that awards `optimal`.

    `y` and `z` are the multipliers of the rows and of the columns, with the signs of a `Result`. `z` defaults to the
    reduced costs. The point is judged as given, so a violated bound or a multiplier of the wrong sign is an error.
    The answer has `primal_residual`, `dual_residual`, `gap`, their maximum `error`, and `objective`.

    With integer columns, only feasibility can be checked: `primal_residual` includes their distance from whole numbers,
    multipliers are ignored, and the other two errors are NaN.
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"qp.check takes a qp.Problem, not {type(problem).__name__}")
    (m, n), sense = problem.shape, -1.0 if problem.maximize else 1.0
    x = as_vector(x, n, "x", problem.describe_column)
    if problem.integer.any():
        primal = max(Verifier(problem).judge(x, np.zeros(m), np.zeros(n))[0].primal_residual, problem.fractionality(x))
        return IntegerPoint(x, np.full(m, np.nan), np.full(n, np.nan), problem.objective(x), primal, np.nan, np.nan)
    if y is None:
        raise ValueError("qp.check needs y, the multipliers of the rows, unless the problem has integer columns")
    y = sense * as_vector(y, m, "y", problem.describe_row)
    z = None if z is None else sense * as_vector(z, n, "z", problem.describe_column)
    point = Verifier(as_minimisation(problem)).judge(x, y, z)[0]
    return point._replace(y=sense * point.y, z=sense * point.z, objective=sense * point.objective)


class Verifier:
    """Measures points of one minimisation problem."""

    convex = True  # so that a point without errors is a global optimum

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def measure(self, x: Floats, y: Floats, z: Floats | None = None) -> Point:
        """Judge a method's point, after moving x into its bounds and zeroing multipliers that point at no bound."""
        p = self.problem
        z = None if z is None else allowed_sign(z, p.lower, p.upper)
        return self.judge(np.minimum(np.maximum(x, p.lower), p.upper), np.array(y, float), z, repair=True)[0]

    def row_errors(self, point: Point) -> Floats:
        """The relative violation of each row."""
        return self.judge(point.x, point.y, point.z)[1]

    @np.errstate(all="ignore")
    def judge(self, x: Floats, y: Floats, z: Floats | None, repair: bool = False) -> tuple[Point, Floats]:
        """The errors of a point as it is, and the error of each row. z defaults to the reduced costs."""
        from qp.check import kernels, units  # importing the package must not load Numba

        p, (m, n) = self.problem, self.problem.shape
        A, transpose = units.arrays(p.A), units.arrays(self.transpose)
        rows = kernels.Side(p.row_lower, p.row_upper, y)
        columns = kernels.Side(p.lower, p.upper, np.empty(n) if z is None else z)
        at, largest_origin = self.from_origins(x)

        row_sums, reach = units.blank_sums(m), _REACH * max(self._largest_bound, largest_origin)
        harmless = _HARMLESS * abs(float(p.c @ at.moved)) / max(m + n, 1) if repair else np.inf
        row_gap, row_drift = kernels.sum_rows(A, rows, at, reach, harmless, row_sums)
        unit = units.find_units(A, transpose, row_sums, at.moved, _BOUND_NOISE)
        primal = kernels.relate_bounds(columns, at, unit)
        primal = max(primal, units.relate_errors(A, row_sums, at.moved, unit, reach, False))

        column_sums, gradient, value, curvature = units.blank_sums(n), p.c, float(p.c @ x), 0.0
        if p.Q is not None:
            gradient = p.c.copy()
            whole, curvature = kernels.add_curvature(units.arrays(p.Q), at, unit, gradient, column_sums)
            value += whole / 2
        reach = _REACH * (np.abs(gradient).max(initial=0) + column_sums.constant.max(initial=0))
        column_gap, drift, noise, costs, least_size = kernels.sum_columns(
            transpose, columns, at, unit, gradient, y, reach, z is None, column_sums
        )
        price_unit = units.find_units(transpose, A, column_sums, y, _COST_NOISE)
        dual = units.relate_errors(transpose, column_sums, y, price_unit, reach, True)
        if not repair:
            stray = np.abs(y - allowed_sign(y, p.row_lower, p.row_upper))
            dual = max(dual, float((stray / np.maximum(price_unit, stray)).max(initial=0)))

        size = least_size + min(abs(value), abs(value + p.offset), costs + curvature)
        gap = max(abs(row_gap + column_gap + drift), abs(row_drift), abs(drift), noise)
        finite = np.isfinite(value + row_gap + column_gap + drift)
        errors = (primal, dual, (gap - noise) / size, gap) if finite else (np.inf,) * 4
        return Point(x, y, columns.multiplier, value + p.offset, *errors), row_sums.error

    def misses_plainly(self, x: Floats, limit: float) -> bool:
        """Whether a row is missed by more than `limit` of 1 plus its terms, the size that other solvers judge by."""
        p, activity = self.problem, self.problem.A @ x
        miss = np.maximum(p.row_lower - activity, activity - p.row_upper)
        rows = np.flatnonzero(miss > limit)
        return bool(rows.size and (miss[rows] > limit * (1 + abs(p.A[rows]) @ np.abs(x))).any())

    def from_origins(self, x: Floats) -> tuple["Primal", float]:
        """How far each value lies from the origin that it is counted from, and the largest of those origins."""
        from qp.check import kernels, units

        p, unused = self.problem, np.empty(0)
        columns, at = kernels.Side(p.lower, p.upper, unused), kernels.Primal(x, *[np.empty(x.size)] * 2)
        largest_origin, any_free = kernels.count_from_origins(columns, at)
        if any_free:
            at, rows = at._replace(moved=at.moved.copy()), kernels.Side(p.row_lower, p.row_upper, unused)
            kernels.limit_free_values(units.arrays(p.A), rows, columns, at, np.full(x.size, -1.0))
        return at, largest_origin

    @cached_property
    def column_scales(self) -> Floats:
        """The relative size of each variable, by its entries in A."""
        return geometric_scales(self.problem.A)[1]

    @cached_property
    def bound_noise(self) -> float:
        """A right-hand side this small, in `row_units`, may be what rounding has left of a 0."""
        p = self.problem
        bounds = np.abs(np.concatenate([p.row_lower / self.row_units, p.row_upper / self.row_units, p.lower, p.upper]))
        return _BOUND_NOISE * min(1.0, float(bounds.max(initial=0, where=np.isfinite(bounds))))

    @cached_property
    def transpose(self) -> Sparse:
        """A', in CSR form."""
        return self.problem.A.T.tocsr()

    @cached_property
    def magnitudes(self) -> Sparse:
        """|A|."""
        A = self.problem.A
        return sp.csr_array((np.abs(A.data), A.indices, A.indptr), shape=A.shape)

    @cached_property
    def without_far_bounds(self) -> Problem | None:
        """The problem without the bounds that look like stand-ins for infinity, if it has any."""
        p = self.problem
        changes = {}
        for name, side in (("lower", -1), ("upper", 1), ("row_lower", -1), ("row_upper", 1)):
            bound, unit = getattr(p, name), self.row_units if name.startswith("row") else 1.0
            if (far := (side * bound >= _FAR_BOUND * unit) & np.isfinite(bound)).any():
                changes[name] = np.where(far, side * np.inf, bound)
        return derive(p, **changes) if changes else None

    @cached_property
    def cost_unit(self) -> float:
        """A size of the costs for the methods' own estimates: 1, unless all are smaller or nine in ten are larger."""
        if self._largest_cost == 0:
            return 1.0
        sample = self._costs[:: 1 + self._costs.size // 10_000 | 1]
        sample = sample if np.count_nonzero(sample) > 100 else self._costs
        sizes = np.sort(np.abs(sample[sample != 0]))
        return min(max(1.0, float(sizes[sizes.size // 10])), self._largest_cost)

    @cached_property
    def row_units(self) -> Floats:
        """A size of each row's entries for the methods' own estimates: 1, unless they are all smaller or all larger."""
        from qp.check.kernels import fill_row_units

        A = self.problem.A
        fill_row_units(A.indptr, A.data, units := np.empty(A.shape[0]))
        return units

    @cached_property
    def _costs(self) -> Floats:
        p = self.problem
        return p.c if p.Q is None else np.where(p.c != 0, p.c, p.Q.diagonal())

    @cached_property
    def _largest_bound(self) -> float:
        bounds = np.abs(np.concatenate([self.problem.row_lower, self.problem.row_upper]))
        return float(bounds.max(initial=0, where=np.isfinite(bounds)))

    @cached_property
    def _largest_cost(self) -> float:
        return float(max(self._costs.max(initial=0), -self._costs.min(initial=0)))


def allowed_sign(multiplier: Floats, lower: Floats, upper: Floats) -> Floats:
    """Zero the multipliers that point at an infinite bound: positive ones belong to `lower`, negative to `upper`."""
    return np.where(np.isfinite(np.where(multiplier > 0, lower, upper)), multiplier, 0.0)
