"""The box around the best point, and the rules that move and size it (Linderoth and Wright, 2003, section 4.1)."""

import numpy as np

from qp.arrays import Floats

REL = 0
_ACCEPT = 1e-4  # the share of the promised decrease that moves the centre
_GOOD = 0.5  # and that widens the box
_WIDEST = 1e15


class TrustRegion:
    """`radius` is relative to the centre's largest entry, or to 1 if that is less."""

    def __init__(self, centre: Floats, radius: float | None) -> None:
        self.centre = centre
        self.radius = (1.0 if radius is None else radius) * max(1.0, np.abs(centre).max(initial=0))
        self.widenings = 0  # in a row
        self._setbacks = 0

    @property
    def radii(self) -> Floats | float:
        if REL:
            a = np.abs(self.centre)
            return self.radius * (REL * a / max(1.0, a.max(initial=0)) + 1 - REL)
        return self.radius

    def widen(self) -> bool:
        """Make the box larger. False once that is of no use."""
        self.radius *= 4
        return self.radius < _WIDEST

    def judge(self, x: Floats, before: float, after: float, promised: float) -> bool:
        """Take in the objective `after` a step to `x`, where the model `promised` a decrease. Whether x is the centre."""
        if after == np.inf:
            return False
        if before == np.inf:
            self.centre = x
            return True
        ratio = (before - after) / promised if promised > 0 else float(after < before)
        if ratio >= _ACCEPT:
            at_edge = (np.abs(x - self.centre) >= 0.99 * self.radii).any()
            self.widenings = self.widenings + 1 if ratio >= _GOOD and at_edge else 0
            self.radius = min(self.radius * 2 ** min(self.widenings, 2), _WIDEST)
            self.centre, self._setbacks = x, 0
            return True
        self.widenings = 0
        self._setbacks += ratio < 0
        if ratio < -3 or (self._setbacks >= 3 and ratio < -1):
            self.radius = min(self.radius, float((np.abs(x - self.centre) / self.radii).max()) * self.radius) / min(
                -ratio, 4
            )
            self._setbacks = 0
        return False
