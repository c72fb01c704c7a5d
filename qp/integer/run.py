"""The bookkeeping of a solve with integer columns.

A method offers points and proven bounds, and calls `report` after each iteration. The problem is `optimal` once a point
has passed the check and a bound lies within `mip_gap` of it, and `infeasible` once the bound is infinite.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from qp.arrays import Floats, Mask, first
from qp.check.residuals import Point
from qp.problem import Problem, derive
from qp.result import IntegerRecord, Record, Result, Status
from qp.run import Errors, Run
from qp.settings import Settings

_ROUNDING = 1e-9  # of the objective: a smaller gap is none
_HAIR = 1e-9  # of the largest row: a point that misses none by more is worth mending
_OVERSHOOT = 1e-6  # of the objective: by so much a point may beat a bound, as it need only be feasible within `tol`


def whole_bounds(lower: Floats, upper: Floats, integer: Mask) -> tuple[Floats, Floats]:
    """The bounds, with those of the `integer` columns rounded inwards."""
    return np.where(integer, np.ceil(lower - _ROUNDING), lower), np.where(integer, np.floor(upper + _ROUNDING), upper)


class IntegerRun(Run):
    """`best` is the feasible point of least objective. In `problem`, the integer columns have whole bounds."""

    def __init__(self, problem: Problem, method: str, settings: Settings) -> None:
        super().__init__(problem, method, settings)
        p = self.problem
        lower, upper = whole_bounds(p.lower, p.upper, p.integer)
        self.problem = derive(p, lower=lower, upper=upper)
        if (empty := first(lower > upper)) is not None:
            self.bound, self._cause = np.inf, f"the bounds of {p.describe_column(empty)} admit no whole number"
        else:
            self._cause = "the search has ruled out every integer point, which no single ray can show"

    @property
    def value(self) -> float:
        """The objective of the best point, and infinite without one."""
        return np.inf if self.best is None else self.best.objective

    @property
    def gap(self) -> float:
        if self.best is None:
            return np.inf
        value, noise = self.value, self.allowance(self.value, 0.0)
        if -noise - _OVERSHOOT * abs(value) <= value - self.bound <= noise:
            return 0.0
        return abs(value - self.bound) / max(abs(value), noise)

    @property
    def settled(self) -> bool:
        return self._proof is not None or self.exhausted or self.gap <= self.settings.mip_gap

    @property
    def exhausted(self) -> bool:
        """Whether the method has proved that there is no point."""
        return self.best is None and self.bound == np.inf

    @property
    def cutoff(self) -> float:
        """A part of the problem whose bound reaches this needs no further search."""
        return np.inf if self.best is None else self.value - 0.99 * self.allowance(self.value)

    def allowance(self, value: float, mip_gap: float | None = None) -> float:
        """How far below an objective of `value` the bound may stay."""
        mip_gap = self.settings.mip_gap if mip_gap is None else mip_gap
        return max(mip_gap * abs(value), self.tol * min(1.0, self.verifier.cost_unit) + _ROUNDING * abs(value))

    def rounded(self, bound: float) -> float:
        """The least objective that an integer point can have at or above `bound`."""
        if not (self._whole_costs and np.isfinite(bound)):
            return bound
        offset = self.problem.offset
        return max(bound, float(np.ceil(bound - offset - 1e-4 - _OVERSHOOT * abs(bound - offset))) + offset)

    def reframe(self, rescale: bool) -> None:
        """Whole numbers are such only in the caller's units."""

    def offer(self, x: Floats, y: Floats | None = None, z: Floats | None = None) -> Point:
        """Round the integer columns, measure the point on the original data, and keep it if it is the best so far.

        A point that misses rows of tiny values by a hair is mended first.
        """
        from qp.check.moves import mend_rows  # importing the package must not load Numba

        p = self.problem
        with self.phase("check"):
            point = self.verifier.measure(np.where(p.integer, np.round(x) + 0.0, x), np.zeros(p.shape[0]))
            if point.primal_residual > self.tol and self.verifier.plain_misses(point.x, 0.0)[1] <= _HAIR:
                point = self.verifier.measure(mend_rows(self.verifier, point.x, self.tol), point.y)
            point = point._replace(primal_residual=max(point.primal_residual, p.fractionality(point.x)))
        if self._proof is None and point.primal_residual <= self.tol and point.objective < self.value:
            self.best, self.feasible = point, point.x
            self._conclude_unbounded()
        return point

    def offer_bound(self, bound: float) -> None:
        """After an improving ray, a method looks for any point, and so can only prove that there is none."""
        if self.descent is None or bound == np.inf:
            super().offer_bound(self.rounded(bound))

    def report(self, inner_iterations: int = 0) -> None:
        """Log an iteration, with the best point and the bound."""
        residual = np.inf if self.best is None else self.best.primal_residual
        self.log(Record(0, 0.0, self.value, residual, np.nan, self.gap), inner_iterations)

    @cached_property
    def _whole_costs(self) -> bool:
        p = self.problem
        return not np.where(p.integer, p.c % 1, p.c).any()

    def _record(self, errors: Errors, inner_iterations: int) -> Record:
        record = IntegerRecord(*super()._record(errors, inner_iterations))
        record.bound = self.sense * min(self.bound, self.value)
        return record

    def _polish(self) -> None:
        """An active set says nothing about integer columns."""

    def _result(self, stopped: Status | None) -> Result:
        status, objective, bound = self._status(stopped), self.value, min(self.bound, self.value)
        if self._proof is not None:
            objective = bound = np.inf if status is Status.INFEASIBLE else -np.inf
        elif self.best is None:
            self._note(self._cause if self.exhausted else "no integer point was found")
        gap, result = self.gap, super()._result(status)
        return replace(
            result,
            status=status,
            objective=self.sense * objective,
            bound=self.sense * bound,
            y=np.full(result.y.size, np.nan),
            z=np.full(result.z.size, np.nan),
            dual_residual=np.nan,
            gap=gap,
            info=result.info | {"integers": int(self.problem.integer.sum())},
        )

    def _status(self, stopped: Status | None) -> Status:
        if self._proof is not None:
            return self._proof[0]
        if self.solved:
            return Status.INFEASIBLE if self.exhausted else Status.OPTIMAL
        return stopped or (Status.NUMERICAL_ERROR if self.best is None else Status.INACCURATE)

    def _warm_start(self, earlier: Result | None) -> tuple[Floats, Floats, Floats] | None:
        """Only the x counts."""
        if earlier is not None:
            earlier = replace(earlier, y=np.zeros(earlier.y.size), z=np.zeros(earlier.z.size))
        return super()._warm_start(earlier)
