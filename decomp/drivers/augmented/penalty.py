"""The adaptive penalty of `partial-inverse` and `dqa`.

Both converge best when prices and outputs have equally far to go, in the metric that the penalty sets. So at each
restart the penalty moves halfway, in its logarithm, to the ratio of the distances that the two went since the last.
That is done for the whole, and for each output apart: one that its block holds still while its price moves gets a
higher penalty, and with it less of the excess; one that moves freely at a steady price gets a lower one.
"""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats
from qp.check.residuals import Point
from qp.runtime.group import SINGLE, Group

_SHORTEST = 3  # rounds between restarts; fewer say too little about the distances
_DECAY = 0.2  # restart when the residual has fallen to this fraction,
_FRACTION_OF_ALL = 0.1  # or after this fraction of all rounds so far, so that restarts grow rare
_LEVEL_STEP, _LEVEL_RANGE = 10.0, 1e8  # the most that the common level moves at once, and in all
_SHRINK, _GROW, _LEAST_REACH = 0.6, 1.3, 1.5  # the reach's exponents after a reversal and otherwise, and its floor
_LOPSIDED = 100.0
_OWN_STEP, _OWN_RANGE = 3.0, 1e3  # the same for an output's own factor
_STILL = 1e-3  # an output that moved less than this fraction of the mean square keeps its factor


class Position(NamedTuple):
    """The outputs and their prices as the blocks have them, and the nearest that the linking constraints allow."""

    outputs: Floats
    prices: Floats
    allowed_outputs: Floats
    allowed_prices: Floats


class AdaptivePenalty:
    def __init__(self, initial: Floats, group: Group = SINGLE) -> None:
        self._group = group
        self.value = self._initial = initial
        self._level, self._own = 1.0, np.ones(initial.size)
        self._reach, self._rising = _LEVEL_STEP, True
        self._anchor: Position | None = None
        self._restarted, self._first_residual = 0, np.nan

    def rescale(self, factor: float) -> Floats:
        """Begin again from a multiple of the first penalty, and return it."""
        self.value = self._initial = factor * self._initial
        return self.value

    def due(self, rounds: int, residual: float) -> bool:
        """Whether to restart, after this many rounds in all."""
        if np.isnan(self._first_residual):
            self._first_residual = residual
        length = rounds - self._restarted
        ripe = residual < _DECAY * self._first_residual or length >= _FRACTION_OF_ALL * rounds
        return ripe and length >= _SHORTEST

    def restart(self, rounds: int, position: Position, checked: Point | None) -> Floats:
        """Adapt the penalty, and return it. `checked` is the last point that was measured."""
        anchor, self._anchor = self._anchor, position
        self._restarted, self._first_residual = rounds, np.nan
        if anchor is None or not self.value.size:
            return self.value
        moved = Position(*((now - then) ** 2 for now, then in zip(position, anchor, strict=True)))
        distances = np.sum(moved.allowed_prices / self.value), np.sum(moved.allowed_outputs * self.value)
        common = _step(*self._group.total(np.array(distances)))
        self._level = float(_within(self._level * self._damped(float(common), checked), _LEVEL_RANGE))
        dual, primal = moved.prices / self.value, moved.outputs * self.value
        still = _STILL * _mean(dual + primal, self._group)
        own = _within(_step(dual + still, primal + still), _OWN_STEP)
        self._own = _within(self._own * own / np.exp(_mean(np.log(own), self._group)), _OWN_RANGE)
        self.value = self._initial * self._level * self._own
        return self.value

    def _damped(self, factor: float, checked: Point | None) -> float:
        """Keep the level from swinging, and from helping a residual that is already far below the other."""
        self._reach = self._reach**_SHRINK if (factor > 1) != self._rising else min(self._reach**_GROW, _LEVEL_STEP)
        self._reach, self._rising = max(self._reach, _LEAST_REACH), factor > 1
        if checked is not None:
            primal, dual = checked.primal_residual, checked.dual_residual
            # A wrong price on a column with two bounds shows in the gap alone.
            helped, other = (primal, dual) if factor > 1 else (max(dual, checked.gap), primal)
            if helped * _LOPSIDED < other:
                return 1.0
        return min(max(factor, 1 / self._reach), self._reach)


def tempered(learnt: Floats, initial: Floats, group: Group) -> Floats:
    """A penalty for a warm start: at the level that was learnt, but with each output only halfway from its first one.

    The outputs' own factors suit the constraints that were binding, and hold back those that now change sides.
    """
    own = np.log(learnt / initial)
    return learnt * np.exp((_mean(own, group) - own) / 2)


def _mean(values: Floats, group: Group) -> float:
    total, count = group.total(np.array([values.sum(), values.size]))
    return float(total / max(count, 1))


def _step(dual: Floats | float, primal: Floats | float) -> Floats:
    """The square root of the ratio of two distances, from their squares; 1 if both are 0."""
    return np.sqrt(np.sqrt(dual + 1e-200)) / np.sqrt(np.sqrt(primal + 1e-200))


def _within(factor: Floats | float, most: float) -> Floats:
    return np.asarray(np.clip(factor, 1 / most, most))
