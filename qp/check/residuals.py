"""The one check that awards `optimal`: residuals and gap, recomputed on the original data.

Each row and column is judged against its own size, so neither a big-M elsewhere in the model nor the units of a row
or of the objective can hide an error.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Sparse
from qp.problem import Problem, derive

_FAR_BOUND = 1e6
_LOST = 1e-18  # multipliers so large that the costs drown in the rounding of A'y prove nothing
_REACH = 1e2  # values up to this many times the data's are ordinary; larger ones may be on their way along a ray


class Point(NamedTuple):
    """A primal-dual point and its relative errors."""

    x: Floats
    y: Floats
    z: Floats
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float

    @property
    def error(self) -> float:
        """The largest of the three errors; infinite if one of them is not a number."""
        errors = (self.primal_residual, self.dual_residual, self.gap)
        return max(errors) if np.isfinite(sum(errors)) else np.inf


class Verifier:
    """Measures points of one minimisation problem."""

    convex = True  # so that a point without errors is a global optimum

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def measure(self, x: Floats, y: Floats, z: Floats | None = None) -> Point:
        """Move x into its bounds and y, z to their allowed signs, then measure. z defaults to the reduced costs."""
        from qp.check import kernels  # importing the package must not load Numba

        p, n = self.problem, self.problem.shape[1]
        columns = kernels.Side(p.lower, p.upper, np.empty(n), np.empty(0), np.zeros(n))
        rows = kernels.Side(p.row_lower, p.row_upper, np.empty(0), np.array(y, float), self.row_units)
        data_size = max(self._largest_bound, kernels.clip_columns(columns, np.ascontiguousarray(x, float)))
        x = columns.value
        with np.errstate(all="ignore"):
            reduced, value = p.c.copy(), float(p.c @ x)
            if p.Q is not None:
                reduced += (curvature := p.Q @ x)
                value += float(curvature @ x) / 2
                columns.terms[:] = self._hessian_magnitudes @ np.abs(x)
        A, unit = p.A, self.cost_unit
        slope = unit + self._largest_cost + columns.terms.max(initial=0)
        primal, row_gap, row_drift = kernels.measure_rows(
            A.indptr, A.indices, A.data, rows, columns, reduced, unit, data_size
        )
        columns = columns._replace(multiplier=np.array(reduced if z is None else z, float))
        sizes = unit, self._largest_cost, _REACH * (1 + data_size)
        dual, column_gap, drift, terms, rounding = kernels.measure_columns(columns, p.c, reduced, *sizes)
        dual = max(dual, float(_LOST * columns.terms.max(initial=0) / slope))
        gap = max(abs(row_gap + column_gap + drift), abs(row_drift), abs(drift), rounding)
        gap /= self.objective_size(value, terms)
        return Point(x, rows.multiplier, columns.multiplier, value + p.offset, primal, dual, gap)

    def surely_feasible(self, x: Floats, tol: float) -> bool:
        """Whether x is feasible without any excuse for being large, as it could be anywhere along a ray."""
        p = self.problem
        x = np.clip(x, p.lower, p.upper)
        activity, terms = p.A @ x, self.magnitudes @ np.abs(x)
        nearest = np.clip(activity, p.row_lower, p.row_upper)
        forced = np.abs(np.clip(0.0, p.lower, p.upper))
        data_size = max(np.abs(np.clip(0.0, p.row_lower, p.row_upper)).max(initial=0), 1.0) + self.magnitudes @ forced
        allowed = tol * (self.row_units + np.maximum(np.abs(nearest), np.minimum(terms, data_size)))
        rounding = np.finfo(float).eps * terms
        return bool((np.maximum(p.row_lower - activity, activity - p.row_upper) + rounding <= allowed).all())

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
        """What stands for 1 among the costs: 1 itself, unless all are smaller or nine in ten are larger."""
        if self._largest_cost == 0:
            return 1.0
        sample = self._costs[:: 1 + self._costs.size // 10_000 | 1]
        sample = sample if np.count_nonzero(sample) > 100 else self._costs
        sizes = np.sort(np.abs(sample[sample != 0]))
        return min(max(1.0, float(sizes[sizes.size // 10])), self._largest_cost)

    @cached_property
    def row_units(self) -> Floats:
        """What stands for 1 in each row: 1 itself, unless its entries are all smaller or all larger."""
        from qp.check.kernels import fill_row_units

        A = self.problem.A
        fill_row_units(A.indptr, A.data, units := np.empty(A.shape[0]))
        return units

    def objective_size(self, value: float, terms: float = 0.0) -> float:
        """What the gap is divided by, at an objective of `value` without its constant."""
        # The last two terms only keep the demand above the rounding error of an objective that cancels to zero.
        p = self.problem
        size = min(1.0, self.cost_unit) + min(abs(value), abs(value + p.offset))
        return size + 1e-5 * self.cost_unit + 1e-6 * terms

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

    @cached_property
    def _hessian_magnitudes(self) -> Sparse:
        return abs(self.problem.Q)  # type: ignore[arg-type]


def allowed_sign(multiplier: Floats, lower: Floats, upper: Floats) -> Floats:
    """Zero the multipliers that point at an infinite bound: positive ones belong to `lower`, negative to `upper`."""
    return np.where(np.isfinite(np.where(multiplier > 0, lower, upper)), multiplier, 0.0)
