"""When and how the penalty changes: the thesis' rule, and the default one with multiplier shifts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from decomp.drivers.smoothed_penalty.penalty import Penalty
from qp.arrays import Floats

ETA = 0.5  # the listing's eta_1, eta_2 and eta_3 (Gossis, 1995, appendix F)
_SERIOUS = 0.1  # the fraction of the promised rise of the dual bound that moves the shift
_GOOD, _EXACT = 0.5, 0.99  # and that makes the penalty twice, or ten times, as stiff
_OFFSET_REACH = 10  # phi2's offset can itself keep a row from being met, by some multiple of its size


class Step(NamedTuple):
    """A round's outcome. `gain` is how far the blocks' proposals undercut the master's point, at its prices."""

    objective: float
    prices: Floats
    excess: Floats  # the argument of the Huber function
    violation: float  # the largest one
    gain: float
    solved: bool  # whether the penalised problem is


class PaperSchedule:
    """Section 6.4.3.2: after each solved problem, narrow the parabola if all violations are within eps, or raise mu."""

    def __init__(self, least: float) -> None:
        self._least = least

    def update(self, penalty: Penalty, step: Step) -> Penalty | None:
        """The next penalty, or None if it stays."""
        if not step.solved:
            return None
        if step.violation <= penalty.epsilon and penalty.epsilon > self._least:
            return replace(penalty, epsilon=max(self._least, ETA * penalty.epsilon))
        return replace(penalty, mu=penalty.mu * max(step.violation / penalty.epsilon, 1.0) / ETA)


class ShiftSchedule:
    """Moves the shift to the prices as soon as they raise the dual bound enough.

    In the prices, the shifted penalty is a proximal term within a box, so this is the serious step of a proximal
    bundle method. The stiffness grows where the hull has foretold the rise well.
    """

    def __init__(self, least: float, side: Floats) -> None:
        self._least, self._side = least, side
        self._bound = -np.inf  # the dual function at the shift

    def update(self, penalty: Penalty, step: Step) -> Penalty | None:
        """The next penalty, or None if it stays."""
        tilt = penalty.offset * self._side  # an offset moves the rows' bounds, and so adds to the dual function
        model = step.objective - step.prices @ step.excess
        # The second term is the least that the hull promises, even if inexact proposals have overstated the bound.
        promised = max(model - self._bound - penalty.shift @ tilt, (penalty.shift - step.prices) @ step.excess)
        kept = 1.0 if step.solved else 0.0 if step.gain >= promised else 1 - step.gain / promised
        if kept < _SERIOUS:
            return None
        informed = step.solved or self._bound > -np.inf
        self._bound = float(model - step.gain - step.prices @ tilt)
        factor = 1.0 if kept < _GOOD or not informed else 2.0 if kept < _EXACT else 10.0
        saturated = np.abs(step.excess).max(initial=0) > penalty.width + _OFFSET_REACH * penalty.offset
        mu = penalty.mu * max(factor, 2.0) if saturated else penalty.mu
        epsilon = penalty.epsilon if saturated and not penalty.offset else max(self._least, penalty.epsilon / factor)
        return Penalty(penalty.function, mu, epsilon, step.prices)
