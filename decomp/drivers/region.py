"""The box around the best point, and the rules that move and size it."""

import numpy as np

from qp.arrays import Floats

_ACCEPT = 1e-4  # the fraction of the promised decrease that moves the centre
_GOOD = 0.5  # and that widens the box, if the step has reached its edge
_STEEP = 3.0  # a rise of this many times the promised decrease
_WIDEST = 1e15  # a larger bound is none, to HiGHS's tolerances


class TrustRegion:
    """The points within `radius` of `centre` in every entry. It starts as `fraction` of the centre's size, or of 1.

    With `walls`, a steep rise is put down to a penalty, such as that for unserved demand. Its cut keeps the next step
    away, while a smaller box would only creep along it.
    """

    def __init__(self, centre: Floats, fraction: float, walls: bool = False) -> None:
        self.centre, self._walls = centre, walls
        self.radius = min(fraction * max(1.0, np.abs(centre).max(initial=0)), _WIDEST)
        self.widenings = 0  # by good steps in a row
        self._setbacks = 0

    def widen(self) -> bool:
        """Make the box larger. False once that is of no use."""
        self.radius *= 4
        return self.radius < _WIDEST

    def judge(self, x: Floats, before: float, after: float, promised: float) -> bool:
        """Take in the objective `after` a step to `x`, for which the model `promised` a decrease. Whether x is kept."""
        if after == np.inf:
            return False
        if before == np.inf:
            self.centre = x
            return True
        ratio = (before - after) / promised if promised > 0 else float(after < before)
        length = float(np.abs(x - self.centre).max(initial=0))
        self.widenings = self.widenings + 1 if ratio >= _GOOD and length >= 0.99 * self.radius else 0
        if ratio >= _ACCEPT:
            self.radius = min(self.radius * 2 ** min(self.widenings, 2), _WIDEST)
            self.centre, self._setbacks = x, 0
            return True
        if ratio < -_STEEP and self._walls:
            return False
        self._setbacks += ratio < 0
        if length > 0 and (ratio < -_STEEP or (self._setbacks >= 3 and ratio < -1)):  # or several mild rises
            self.radius, self._setbacks = length / min(-ratio, 4), 0
        return False
