"""The filter line search with second-order corrections, in the style of Ipopt."""

from collections.abc import Callable, Iterator

import numpy as np

from decomp.nonlinear.barrier import Barrier, Iterate, Values
from decomp.nonlinear.functions import Undefined
from decomp.nonlinear.newton import Step
from qp.arrays import Floats
from qp.run import Run

_LESS_VIOLATION, _LESS_COST, _ARMIJO = 1e-5, 1e-8, 1e-8
_COST_POWER, _VIOLATION_POWER = 2.3, 1.1
_CORRECTIONS = 4
_ROUNDING = 10 * float(np.finfo(float).eps)
_Z_SPREAD = 1e10  # z stays within this factor of mu/distance
_SHORTEST = 1e-14


def longest_step(value: Floats, change: Floats, mu: float) -> float:
    """The longest step up to 1 that leaves each positive value a fraction min(0.01, mu) of itself."""
    fraction = 1 - min(0.01, max(mu, 1e-8))
    return fraction / max(fraction, float(np.max(-change / value, initial=0)))


def advance_z(barrier: Barrier, point: Iterate, dv: Floats, reached: Values, mu: float) -> Floats:
    """The multipliers of the bounds after their own step towards z distance = mu."""
    z = point.z
    dz = (mu - z * barrier.side * dv[barrier.bounded]) / point.values.distance - z
    central = mu / reached.distance
    return np.clip(z + longest_step(z, dz, mu) * dz, central / _Z_SPREAD, central * _Z_SPREAD)


class LineSearch:
    """Accepts a point that lowers the violation or the barrier cost, and that no earlier point beats in both."""

    def __init__(self, run: Run, barrier: Barrier, start: Values) -> None:
        self._run, self._barrier = run, barrier
        self._small = 1e-4 * max(1.0, start.violation)
        self._largest = 1e4 * max(1.0, start.violation)
        self._filter: list[tuple[float, float]] = []
        self.trouble = ""  # the last failure of a callback

    def forget(self) -> None:
        self._filter.clear()

    def remember(self, values: Values, mu: float) -> None:
        violation = values.violation
        self._filter.append(((1 - _LESS_VIOLATION) * violation, self._cost(values, mu) - _LESS_COST * violation))

    def allows(self, values: Values, mu: float) -> bool:
        violation, cost = values.violation, self._cost(values, mu)
        return violation < self._largest and all(violation < v or cost < c for v, c in self._filter)

    def search(
        self, point: Iterate, step: Step, slope: float, mu: float, correct: Callable[[Floats], Step]
    ) -> Iterate | None:
        """The next iterate, if there is one along `step`. `correct(r)` is the step for a residual r of the rows."""
        here = point.values
        tiny = float(np.max(np.abs(step.v) / (1 + np.abs(here.v)), initial=0)) < 1e3 * _ROUNDING
        for length, tested, taken, trial in self._trials(here, step, slope, mu, correct):
            aims_at_cost = self._aims_at_cost(here, tested, slope)
            gain = self._cost(here, mu) - self._cost(trial, mu) + _ROUNDING * abs(self._cost(here, mu))
            negligible = tiny or self._within_noise(point, trial, gain, slope)
            armijo = aims_at_cost and gain >= -_ARMIJO * tested * slope
            if aims_at_cost and here.violation <= self._small:
                better = armijo
            else:
                better = trial.violation < (1 - _LESS_VIOLATION) * here.violation or gain >= _LESS_COST * here.violation
            if (negligible or (better and self.allows(trial, mu))) and self.differentiable(trial):
                if not armijo and not negligible:
                    self.remember(here, mu)
                return Iterate(trial, point.y + length * taken.y, advance_z(self._barrier, point, taken.v, trial, mu))
        return None

    def search_softened(self, point: Iterate, step: Step, mu: float, softness: float) -> Iterate | None:
        """The step of softened rows may leave a violation, but it descends on this augmented Lagrangian."""

        def merit(at: Values) -> float:
            return self._cost(at, mu) + float((at.residual / (2 * softness) - point.y) @ at.residual)

        before = merit(point.values)
        return self.follow(point, step, mu, lambda trial: merit(trial) <= before + _ROUNDING * abs(before), 3)

    def follow(
        self, point: Iterate, step: Step, mu: float, fits: Callable[[Values], bool] = bool, tries: int = 40
    ) -> Iterate | None:
        """The farthest point along `step` that `fits`; by default, at which the functions have values."""
        for length in self.reach(point.values, step.v, mu) * 0.5 ** np.arange(tries):
            trial = self.attempt(point.values.v + length * step.v)
            if trial and fits(trial) and self.differentiable(trial):
                return Iterate(trial, point.y + length * step.y, advance_z(self._barrier, point, step.v, trial, mu))
        return None

    def reach(self, here: Values, dv: Floats, mu: float) -> float:
        """The longest step that stays well inside the bounds."""
        return longest_step(here.distance, self._barrier.side * dv[self._barrier.bounded], mu)

    def attempt(self, v: Floats) -> Values | None:
        """The functions at v, if they have values there."""
        self._run.check_limits()
        try:
            with self._run.phase("functions"):
                return self._barrier.evaluate(v)
        except Undefined as error:
            self.trouble = str(error)
            return None

    def differentiable(self, values: Values) -> bool:
        try:
            with self._run.phase("functions"):
                self._barrier.gradient(values.v)
                self._barrier.jacobian(values.v)
        except Undefined as error:
            self.trouble = str(error)
            return False
        return True

    def _trials(
        self, here: Values, step: Step, slope: float, mu: float, correct: Callable[[Floats], Step]
    ) -> Iterator[tuple[float, float, Step, Values]]:
        """Each trial's length, the length it is judged by, its direction and its values."""
        length = longest = self.reach(here, step.v, mu)
        shortest = min(longest, self._shortest(here, slope))
        while length >= shortest:
            if (trial := self.attempt(here.v + length * step.v)) is not None:
                yield length, length, step, trial
                if length == longest and trial.violation >= here.violation and trial.violation:
                    for corrected in self._corrections(here, trial, length, mu, correct):
                        yield corrected[0], longest, *corrected[1:]
            length /= 2

    def _corrections(
        self, here: Values, trial: Values, length: float, mu: float, correct: Callable[[Floats], Step]
    ) -> Iterator[tuple[float, Step, Values]]:
        """Second-order corrections, which bend a step that the curvature of the rows has spoilt."""
        residual = here.residual
        for _ in range(_CORRECTIONS):
            residual = length * residual + trial.residual
            step = correct(residual)
            length = self.reach(here, step.v, mu)
            if not np.isfinite(step.v.sum()) or (bent := self.attempt(here.v + length * step.v)) is None:
                return
            yield length, step, bent
            if bent.violation > 0.99 * trial.violation:
                return
            trial = bent

    def _within_noise(self, point: Iterate, trial: Values, gain: float, slope: float) -> bool:
        """Whether two feasible points differ too little for their values to tell which is better."""
        violations = np.abs(point.values.residual) + np.abs(trial.residual)
        noise = 100 * _ROUNDING * abs(trial.objective) + np.abs(point.y) @ violations
        return bool(violations.max(initial=0) <= 0.1 * self._run.tol and max(-gain, abs(slope)) <= noise)

    def _cost(self, values: Values, mu: float) -> float:
        return values.objective + mu * self._barrier.logarithms(values)

    def _aims_at_cost(self, here: Values, length: float, slope: float) -> bool:
        """The switching condition (19)."""
        return slope < 0 and length * np.power(-slope, _COST_POWER) > np.power(here.violation, _VIOLATION_POWER)

    def _shortest(self, here: Values, slope: float) -> float:
        """The length (23), below which the linear models promise no acceptable point."""
        bounds = [_LESS_VIOLATION]
        if slope < 0:
            bounds.append(_LESS_COST * here.violation / -slope)
            if here.violation <= self._small:
                bounds.append(np.power(here.violation, _VIOLATION_POWER) / np.power(-slope, _COST_POWER))
        return max(_SHORTEST, 0.05 * min(bounds))
