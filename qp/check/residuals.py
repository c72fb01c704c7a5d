"""The one measure that awards `optimal`: residuals and gap, recomputed on the original data.

Each variable is counted from its nearest bound, and each error is divided by sizes that `qp.check.units` finds in the
model itself. The result therefore depends on neither the units nor the origin. See docs/reference/checking.md.
"""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qp.arrays import Floats, Mask, Sparse, as_vector, entry_rows
from qp.check.origin import implied_origin
from qp.linalg.scaling import geometric_scales, group_maxima
from qp.problem import Problem, as_minimisation, derive, require_intact
from qp.runtime.group import SINGLE

if TYPE_CHECKING:
    from qp.check.kernels import Primal
    from qp.check.units import Gauge, Sums

_FAR_BOUND = 1e6
_BOUND_NOISE, COST_NOISE = 1e-10, 1e-14  # a cost that is weighted by a probability can be tiny and yet meant
_FAINT = 1e-9  # of the largest entry of a row, like the sunshine that a sine leaves at dusk
_HARMLESS = 1e-7  # of a row's even part of the objective; an interior point has so much slackness in every row
_SPOILT = 1e-4  # a dual residual above this, and above the other errors by as much, may come from a repair
_REACH = 1e4  # terms up to this many times the largest datum are ordinary; larger ones may be on their way along a ray
_UNSEEN = 1e-13  # of the objective: an excuse for rounding that is smaller than this cannot change a verdict
_NO_PARTS = np.zeros((0, 0))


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
    require_intact(problem)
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
    """Measures points of one minimisation problem.

    `measure` may give a bound for a dual residual that is `negligible`, which spares a search for units.
    """

    convex = True  # so that a point without errors is a global optimum
    group = SINGLE  # a `JointVerifier` has a larger one
    shared = 0, 0  # the rows and the columns that its members have in common, which come first

    def __init__(self, problem: Problem, negligible: float = 0.0) -> None:
        self.problem, self.negligible = problem, negligible
        # Of the last point's rows, and then of its columns unless their errors were negligible.
        self.gauges: list[Gauge] = []

    def of(self, problem: Problem) -> "Verifier":
        """The same kind of verifier, for a problem of the same pattern."""
        return Verifier(problem)

    def measure(self, x: Floats, y: Floats, z: Floats | None = None) -> Point:
        """Judge a method's point, after moving x into its bounds and zeroing multipliers that point at no near bound.

        In a row of tiny values any bound looks far. So if the zeroing alone may have spoilt a point, it is undone.
        """
        p = self.problem
        x, z = np.minimum(np.maximum(x, p.lower), p.upper), None if z is None else allowed_sign(z, p.lower, p.upper)
        point, errors = self.judge(x, np.array(y, float), z, repair=True)
        if (faint := self._faint_rows) is not None and self.group.size == 1:
            point = self._with_faint_rows_met(point, errors[~faint].max(initial=_FAINT), y, z)
            x = point.x
        if max(point.primal_residual, point.gap) < _SPOILT * point.dual_residual and point.dual_residual > _SPOILT:
            signed = allowed_sign(y, p.row_lower, p.row_upper)
            if self.group.any((signed != point.y).any()):
                point = min(point, self.judge(x, signed, z)[0], key=lambda each: each.error)
        return point

    def _with_faint_rows_met(self, point: Point, others: float, y: Floats, z: Floats | None) -> Point:
        """A row such as  output = 1e-16 * capacity  asks for digits that no method has, but a tiny move meets it.

        That is tried if such rows are missed by far more than the `others`.
        """
        if not 10 * others < point.primal_residual < np.inf:
            return point
        from qp.check.moves import mend_rows

        mended = self.judge(mend_rows(self, point.x, others), np.array(y, float), z, repair=True)[0]
        return mended if mended.primal_residual < point.primal_residual else point

    def prepare(self) -> None:
        """Do now what the first measurement would have to."""
        _ = self.transpose, self._faint_rows, self._largest_bound, self.implied_origin

    def row_errors(self, point: Point) -> Floats:
        """The relative violation of each row."""
        return self.judge(point.x, point.y, point.z)[1]

    @np.errstate(all="ignore")
    def judge(self, x: Floats, y: Floats, z: Floats | None, repair: bool = False) -> tuple[Point, Floats]:
        """The errors of a point as it is, and the error of each row. z defaults to the reduced costs."""
        from qp.check import kernels, units  # importing the package must not load Numba

        p, (m, n), group = self.problem, self.problem.shape, self.group
        A, transpose = units.arrays(p.A), units.arrays(self.transpose)
        rows = kernels.Side(p.row_lower, p.row_upper, y)
        columns = kernels.Side(p.lower, p.upper, np.empty(n) if z is None else z)
        at, largest_origin = self.from_origins(x)

        repeated = self.shared if group.rank else (0, 0)
        (cost, size), (extent,) = group.merge(np.array([p.c @ at.moved, m + n]), np.array([self._largest_bound]))
        row_sums = units.blank_sums(m, _REACH * max(extent, largest_origin))
        harmless = _HARMLESS * abs(cost) / max(size, 1) if repair else np.inf
        row_gap, row_drift = kernels.sum_rows(A, rows, at, harmless, self._row_parts(at), repeated[0], row_sums)
        unit = self._units(False, row_sums, at.moved)
        primal = kernels.relate_bounds(columns, at, unit)
        self.gauges = [units.Gauge(A, row_sums, at.moved, unit, self._size_parts(False, at.moved, unit), False)]
        primal = max(primal, units.relate_errors(*self.gauges[0]))

        column_sums, gradient, value, curvature = units.blank_sums(n), p.c, float(p.c @ x), 0.0
        if p.Q is not None:
            gradient = self._gradient(x)
            whole, curvature = kernels.add_curvature(units.arrays(p.Q), at, unit, gradient, column_sums)
            value += whole / 2
        reach = _REACH * group.largest(np.abs(gradient).max(initial=0) + column_sums.constant.max(initial=0))
        column_sums = column_sums._replace(reach=float(reach))
        column_gap, drift, noise, priced, costs, least_size = kernels.sum_columns(
            transpose, columns, at, unit, gradient, y, self._column_parts(y), repeated[1], z is None, column_sums
        )
        dual, far = units.most_error(column_sums, COST_NOISE), priced > _UNSEEN * costs
        if not repair or group.any(far or not dual <= self.negligible):
            price_unit = self._units(True, column_sums, y)
            parts = self._size_parts(True, y, price_unit)
            self.gauges.append(units.Gauge(transpose, column_sums, y, price_unit, parts, True))
            dual = units.relate_errors(*self.gauges[1])
            if far:  # multipliers that have gone far along a ray excuse no more than ordinary ones
                priced = min(priced, self._priced_rounding(at, np.minimum(np.abs(y), units.LARGE * price_unit)))
        if not repair:
            stray = np.abs(y - allowed_sign(y, p.row_lower, p.row_upper))
            dual = max(dual, float((stray / np.maximum(price_unit, stray)).max(initial=0)))

        own = np.subtract([value, costs + curvature], self._repeated(at))
        sums, maxima = group.merge(
            np.append(own, [row_gap + column_gap + drift, row_drift, drift, noise + priced]),
            np.array([primal, dual, -least_size]),
        )
        (value, costs, slackness, row_drift, drift, noise), (primal, dual, least) = sums.tolist(), maxima.tolist()
        size = min(abs(value), abs(value + p.offset), costs) - least
        gap = max(abs(slackness), abs(row_drift), abs(drift), noise)
        errors = (primal, dual, (gap - noise) / size, gap) if np.isfinite(value + slackness) else (np.inf,) * 4
        return Point(x, y, columns.multiplier, value + p.offset, *errors), row_sums.error

    def plain_misses(self, x: Floats, negligible: float) -> tuple[float, float]:
        """The worst miss of a row as other solvers judge it: over 1 plus its terms, and over 1 plus the largest row."""
        from qp.check.kernels import ROUNDING

        p, activity = self.problem, self.activity(x)
        miss = np.maximum(p.row_lower - activity, activity - p.row_upper)
        if not self.group.any(miss.max(initial=0) > negligible):
            return 0.0, 0.0
        terms = self.product(x)[1]
        extremes = [part.max(initial=0) for part in (miss / (1 + terms), miss - ROUNDING * terms, np.abs(activity))]
        by_terms, largest_miss, largest_row = self.group.largest(np.array(extremes)).tolist()
        return by_terms, largest_miss / (1 + largest_row)

    def activity(self, x: Floats) -> Floats:
        """Ax."""
        return self.problem.A @ x

    def product(self, vector: Floats, transposed: bool = False) -> tuple[Floats, Floats]:
        """Ax or A'y, and the sum of the magnitudes of each entry's terms."""
        A, magnitudes = (self.problem.A.T, self.magnitudes.T) if transposed else (self.problem.A, self.magnitudes)
        return A @ vector, magnitudes @ np.abs(vector)

    def curvature(self, x: Floats) -> tuple[Floats, Floats]:
        """The same for Qx."""
        assert self.problem.Q is not None
        return self.problem.Q @ x, abs(self.problem.Q) @ np.abs(x)

    def total(self, values: Floats, columns: bool) -> float:
        """The sum of a vector over the columns, or over the rows."""
        return float(values.sum())

    def from_origins(self, x: Floats) -> tuple["Primal", float]:
        """How far each value lies from the origin that it is counted from, and the largest of those origins."""
        from qp.check import kernels, units

        p, unused = self.problem, np.empty(0)
        columns, at = kernels.Side(p.lower, p.upper, unused), kernels.Primal(x, *[np.empty(x.size)] * 2)
        largest_origin, any_free = kernels.count_from_origins(columns, at)
        if (origin := self.implied_origin) is not None:
            nearer = np.abs(x - origin) < np.abs(at.moved)
            at.moved[nearer] = (x - origin)[nearer]
            largest_origin = max(largest_origin, float(np.abs(origin[nearer]).max(initial=0)))
        if any_free:
            at, rows = at._replace(moved=at.moved.copy()), kernels.Side(p.row_lower, p.row_upper, unused)
            kernels.limit_free_values(units.arrays(p.A), rows, columns, at, np.full(x.size, -1.0))
        return at, largest_origin

    def _priced_rounding(self, at: "Primal", prices: Floats) -> float:
        """The effect on the gap of the last digits of the origins, at these prices of the rows."""
        from qp.check.kernels import ROUNDING

        return ROUNDING * float(prices @ (self.magnitudes @ np.abs(at.x - at.moved)))

    def _units(self, transposed: bool, sums: "Sums", value: Floats) -> Floats:
        return self._search(transposed, sums, value)[0]

    def _search(
        self, transposed: bool, sums: "Sums", value: Floats, ceilings: Floats | None = None
    ) -> tuple[Floats, Mask]:
        from qp.check import units

        matrices = units.arrays(self.problem.A), units.arrays(self.transpose)
        noise = COST_NOISE if transposed else _BOUND_NOISE
        return units.find_units(matrices[transposed], matrices[not transposed], sums, value, noise, ceilings)

    # What other members of the group add to the first sums, or have counted already. Here there are none.

    def _row_parts(self, at: "Primal") -> Floats:
        return _NO_PARTS

    def _column_parts(self, y: Floats) -> Floats:
        return _NO_PARTS

    def _size_parts(self, transposed: bool, value: Floats, unit: Floats) -> Floats:
        return _NO_PARTS

    def _gradient(self, x: Floats) -> Floats:
        return self.problem.c.copy()

    def _repeated(self, at: "Primal") -> tuple[float, float]:
        return 0.0, 0.0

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
        """The problem without the bounds that look like stand-ins for infinity, if any. A fixed value is none."""
        p = self.problem
        changes, columns, rows = {}, (1.0, p.lower < p.upper), (self.row_units, p.row_lower < p.row_upper)
        for name, side in (("lower", -1), ("upper", 1), ("row_lower", -1), ("row_upper", 1)):
            unit, loose = rows if name.startswith("row") else columns
            bound = getattr(p, name)
            if (far := (side * bound >= _FAR_BOUND * unit) & np.isfinite(bound) & loose).any():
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
    def implied_origin(self) -> Floats | None:
        return implied_origin(self.problem)

    @cached_property
    def _faint_rows(self) -> Mask | None:
        """The rows with an entry that is tiny both by itself and beside their largest, if there are any."""
        A = self.problem.A
        sizes = np.abs(A.data)
        if not ((sizes < _FAINT) & (sizes > 0)).any():
            return None
        rows = entry_rows(A)
        faint = (sizes > 0) & (sizes < _FAINT * group_maxima(sizes, rows, A.shape[0])[rows])
        return np.bincount(rows, faint, A.shape[0]) > 0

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
