"""The one check that awards `optimal`: residuals and gap, recomputed on the original data.

Each row and column is judged against its own size, so neither a big-M elsewhere in the model nor the units of a row
or of the objective can hide an error.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Sparse
from qp.problem import Problem

# The terms of a sum excuse an error in full only up to the size of the data. Beyond that they count with this
# weight, so a diverging point cannot pass by being large.
_BEYOND_DATA = 1e-5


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

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def measure(self, x: Floats, y: Floats, z: Floats | None = None) -> Point:
        """Move x into its bounds and y, z to their allowed signs, then measure. z defaults to the reduced costs."""
        p = self.problem
        with np.errstate(all="ignore"):
            x = np.clip(x, p.lower, p.upper)
            y = allowed_sign(y, p.row_lower, p.row_upper)
            activity = p.A @ x
            violation = activity - np.clip(activity, p.row_lower, p.row_upper)
            gradient = p.c if p.Q is None else p.c + p.Q @ x
            reduced = gradient - self._transpose @ y
            z = allowed_sign(reduced if z is None else z, p.lower, p.upper)
            residual = reduced - z
            value = float((p.c + gradient) @ x) / 2
            drift = residual @ x
            gap = _slackness(y, activity, p.row_lower, p.row_upper) + _slackness(z, x, p.lower, p.upper) + drift
            gap = np.max(np.abs([gap, y @ violation, drift])) / self._objective_size(x, value)
            primal = np.abs(violation) / self._row_sizes(x, activity - violation)
            dual = np.abs(residual) / self._column_sizes(x, y)
        return Point(x, y, z, value + p.offset, float(primal.max(initial=0)), float(dual.max(initial=0)), float(gap))

    @cached_property
    def magnitudes(self) -> Sparse:
        """|A|."""
        A = self.problem.A
        return sp.csr_array((np.abs(A.data), A.indices, A.indptr), shape=A.shape)

    @cached_property
    def cost_unit(self) -> float:
        """What stands for 1 among the costs: 1 itself, unless all are smaller or most are larger."""
        costs = self._cost_sizes[self._cost_sizes > 0]
        if not costs.size:
            return 1.0
        return float(np.clip(1.0, np.median(costs[:: 1 + costs.size // 10007]), costs.max()))

    @cached_property
    def row_units(self) -> Floats:
        """What stands for 1 in each row: 1 itself, unless its entries are all smaller or all larger."""
        A = self.magnitudes
        units = np.ones(A.shape[0])
        filled = np.flatnonzero(np.diff(A.indptr))
        if filled.size:
            starts = A.indptr[filled]
            largest = np.maximum.reduceat(A.data, starts)
            smallest = np.minimum.reduceat(A.data, starts)
            units[filled] = np.where(largest > 0, np.clip(1.0, smallest, largest), 1.0)
        return units

    def _row_sizes(self, x: Floats, bound: Floats) -> Floats:
        p, size = self.problem, np.abs(x)
        terms = self.magnitudes @ size
        data_size = self._largest_bound
        if terms.max(initial=0) > data_size:  # a column's bound counts as data if the column has come close to it
            data_size = size.max(initial=data_size, where=np.minimum(x - p.lower, p.upper - x) <= 1e-2 * size)
        return self.row_units + np.maximum(np.abs(bound), _excuse(terms, data_size))

    def _column_sizes(self, x: Floats, y: Floats) -> Floats:
        p = self.problem
        terms = self._magnitudes_transpose @ np.abs(y)
        if p.Q is not None:
            terms += abs(p.Q) @ np.abs(x)
        return self.cost_unit + np.maximum(np.abs(p.c), _excuse(terms, self._cost_sizes.max(initial=0)))

    def _objective_size(self, x: Floats, value: float) -> float:
        # The last two terms only keep the demand above the rounding error of an objective that cancels to zero.
        p = self.problem
        size = min(1.0, self.cost_unit) + min(abs(value), abs(value + p.offset))
        return size + 1e-4 * self.cost_unit + 1e-6 * float(np.abs(p.c) @ np.abs(x))

    @cached_property
    def _cost_sizes(self) -> Floats:
        p = self.problem
        return np.abs(p.c) if p.Q is None else np.where(p.c != 0, np.abs(p.c), p.Q.diagonal())

    @cached_property
    def _largest_bound(self) -> float:
        bounds = np.abs(np.concatenate([self.problem.row_lower, self.problem.row_upper]))
        return float(bounds.max(initial=0, where=np.isfinite(bounds)))

    @cached_property
    def _transpose(self) -> Sparse:
        return self.problem.A.T

    @cached_property
    def _magnitudes_transpose(self) -> Sparse:
        return self.magnitudes.T


def allowed_sign(multiplier: Floats, lower: Floats, upper: Floats) -> Floats:
    """Zero the multipliers that point at an infinite bound: positive ones belong to `lower`, negative to `upper`."""
    return np.where(np.isfinite(np.where(multiplier > 0, lower, upper)), multiplier, 0.0)


def _slackness(multiplier: Floats, value: Floats, lower: Floats, upper: Floats) -> float:
    bound = np.where(multiplier > 0, lower, np.where(multiplier < 0, upper, 0.0))
    return float(multiplier @ (value - bound))


def _excuse(terms: Floats, data_size: float) -> Floats:
    return np.maximum(np.minimum(terms, data_size), _BEYOND_DATA * terms)
