"""The primal-dual interior-point loop for nonlinear problems, in the style of Ipopt."""

import numpy as np

from decomp.nonlinear.barrier import Barrier, Iterate
from decomp.nonlinear.functions import Functions, Undefined
from decomp.nonlinear.line_search import LineSearch
from decomp.nonlinear.newton import Breakdown, MakeBackend, NewtonSystem, Step
from decomp.nonlinear.restoration import towards_feasibility
from qp.arrays import Floats
from qp.run import Run

_COLD = 0.1, 0.01  # the first mu, and the margin from the bounds
_WARM = 1e-5, 1e-5
_NEAR_CENTRE = 10.0  # mu falls once the errors of its barrier problem are within this multiple of it
_LARGEST_FIRST_Y = 1e3  # a larger estimate comes from nearly dependent rows, and is dropped
_LEAP = 1e4  # and so does a y that grows by this factor in one step
_SWELLING, _LARGE_Z = 1.3, 1e3  # steps towards a set without interior about double z, soon far beyond the gradient
_GIVE = 10.0  # a step then adds about a tenth to z; more would slow problems whose multipliers are just large
_DIVERGED = 1e20
_PATIENCE = 15  # iterations that change nothing before the loop gives up


class Loop:
    def __init__(self, run: Run, functions: Functions, start: Floats, backend: MakeBackend) -> None:
        self._run = run
        run.info["restorations"] = 0
        self._barrier = barrier = Barrier(functions, start, run.tol)
        self._system = NewtonSystem(run, barrier, backend)
        self._mu, margin = _COLD if run.settings.warm_start is None else _WARM
        values = barrier.place(start, margin)
        self._point = Iterate(values, np.zeros(barrier.rows.size), np.ones(barrier.bounded.size))
        self._largest_z, self._swollen = np.inf, False
        self._search = LineSearch(run, barrier, values)

    def solve(self) -> None:
        run = self._run
        try:
            if self._barrier.columns.size:
                self._choose_multipliers()
                self._iterate()
            else:
                self._report()
        except (Breakdown, Undefined) as reason:
            trouble = f"; the last failed call: {self._search.trouble}" if self._search.trouble else ""
            run.message = f"{reason}{trouble}"

    def _iterate(self) -> None:
        idle = 0
        while not self._run.solved:
            before, best = self._point.values.v, self._run.best
            if not self._newton_step():
                self._restore_feasibility()
            self._report()
            after = self._point.values.v
            if np.abs(after).max() > _DIVERGED:
                raise Breakdown("the iterates diverge: the problem may be unbounded")
            moved = (np.abs(after - before) > 1e-12 * np.abs(before)).any()
            idle = 0 if moved or self._run.best is not best else idle + 1
            if idle == _PATIENCE:
                raise Breakdown("the steps have shrunk to rounding errors")

    def _choose_multipliers(self) -> None:
        """Those of the warm start, or else the y that leaves the least dual residual."""
        barrier, (values, y, z) = self._barrier, self._point
        if self._run.settings.warm_start is not None and self._run.start is not None:
            y, z = barrier.multipliers(*self._run.start[1:])
            self._point = Iterate(values, y, np.maximum(z, self._mu / np.maximum(values.distance, 1e-2)))
        else:
            self._estimate_y()

    def _estimate_y(self) -> None:
        barrier, (values, y, z) = self._barrier, self._point
        if y.size:
            nothing, ones = np.zeros(y.size), np.ones(barrier.size)
            sides = Step(barrier.gather(barrier.side * z) - barrier.gradient(values.v), nothing)
            flat = 0.0 * barrier.hessian(values.v, nothing + 1)  # gives the analysis the pattern of later steps
            y = self._system.step(values.v, flat, ones, sides, 1.0).y
            self._point = Iterate(values, y if np.abs(y).max() <= _LARGEST_FIRST_Y else nothing, z)

    def _newton_step(self) -> bool:
        barrier, system, (values, y, z) = self._barrier, self._system, self._point
        with self._run.phase("functions"):
            gradient, pull = barrier.gradient(values.v), barrier.transposed_product(values.v, y)
            hessian = barrier.hessian(values.v, y)
        error = self._lower_mu(gradient - pull - barrier.gather(barrier.side * z))
        softness = self._softness(float(np.abs(gradient).max()))
        gradient += self._mu * barrier.repulsion(values)
        sides = Step(pull - gradient, -values.residual)
        # An inexact solve must not add to the violation, however large the dual residual is.
        error = min(error, 1.0, np.abs(values.residual).max(initial=self._mu))
        step = system.step(values.v, hessian, barrier.gather(z / values.distance), sides, error, softness)
        slope = float(gradient @ step.v)
        if system.uncorrected:  # such a step need not descend
            reached = self._search.follow(self._point, step, self._mu)
        elif not (softness and (reached := self._search.search_softened(self._point, step, self._mu, softness))):
            reached = self._search.search(self._point, step, slope, self._mu, lambda r: system.solve(Step(sides.v, -r)))
        self._point = reached or self._point
        if np.abs(self._point.y).max(initial=0) > _LEAP * np.abs(y).max(initial=_LARGEST_FIRST_Y):
            self._estimate_y()
        return reached is not None

    def _softness(self, slope: float) -> float:
        """Where the constraints leave no interior, z grows as mu over the violation, until no tolerance can be met.

        Once it swells, the rows give way in proportion to mu / z^2 for each unit of dy, which all but stops the growth.
        """
        values, _, z = self._point
        before, self._largest_z = self._largest_z, float(z.max(initial=1))
        if np.abs(values.residual).max(initial=0) < self._mu:
            self._swollen |= self._largest_z > max(_SWELLING * before, _LARGE_Z * max(1.0, slope))
        return _GIVE * self._mu / self._largest_z**2 if self._swollen else 0.0

    def _set_mu(self, mu: float) -> bool:
        """Lower mu, unless it is at its floor. The gap is about mu for each bound, so the floor meets the tolerance."""
        unit, (values, _, z) = self._barrier.unit, self._point
        floor = 0.1 * self._run.tol * min((unit + abs(values.objective)) / max(1, z.size), 1e3 * unit)
        if self._mu <= 1.5 * floor:
            return False
        self._mu = max(floor, mu)
        self._search.forget()
        return True

    def _lower_mu(self, dual_residual: Floats) -> float:
        """The rule (7). Returns the error of the barrier problem, with large multipliers excused as in (5)."""
        values, y, z = self._point
        excuse = max(1.0, (np.abs(y).sum() + z.sum()) / (100 * max(1, y.size + z.size)))
        infeasibility = max(np.abs(dual_residual).max() / excuse, np.abs(values.residual).max(initial=0))
        while True:
            error = max(infeasibility, np.abs(z * values.distance - self._mu).max(initial=0) / excuse)
            if error > _NEAR_CENTRE * self._mu or not self._set_mu(min(0.2 * self._mu, self._mu**1.5)):
                return float(error)

    def _restore_feasibility(self) -> None:
        start, mu = self._point.values, self._mu
        if np.abs(start.residual).max(initial=0) <= 1e-2 * self._run.tol:
            raise Breakdown("no step lowers the objective; check_derivatives() tells if the derivatives are right")
        self._run.info["restorations"] += 1
        self._search.remember(start, mu)
        for values in towards_feasibility(self._barrier, self._system, self._search, start):
            self._point = Iterate(values, np.zeros(values.residual.size), np.minimum(mu / values.distance, 1e3))
            if values.violation <= 0.5 * start.violation and self._search.allows(values, mu):
                self._estimate_y()
                return
            self._report()
        if self._point.values.violation > 0.9 * start.violation or self._point.values.violation > self._run.tol:
            raise Breakdown("the violation of the constraints is at a local minimum: the problem may be infeasible")
        self._search.forget()

    def _report(self) -> None:
        made, self._system.inner_iterations = self._system.inner_iterations, 0
        self._run.log(self._run.offer(*self._barrier.restore(self._point)), made)
