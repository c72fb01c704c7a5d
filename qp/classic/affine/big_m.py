"""The price M of an artificial variable t, for primal and dual affine scaling alike."""

import numpy as np

from qp.arrays import Floats

HEADROOM = 100.0  # a first price over its estimate; much more would cost digits where there is no interior


class BigM:
    """Chooses the change of t, and raises the price when it proves too low."""

    def __init__(self, price: float) -> None:
        self._price = price

    def change(self, t: float, worth: float, plain: Floats, lift: Floats, d: Floats) -> float:
        """dt, by eliminating the artificial column from the normal equations (Gossis 1995, section 4.4).

        The direction is plain - dt * lift, and a unit of t gains `worth` along `plain`.
        """
        curvature = lift @ (lift / d) + 1 / t**2
        dt = (worth - self._price) / curvature
        # The price is too low if t would rise, or if the rest has all but converged while t has no reason to fall.
        settled = np.linalg.norm((plain - dt * lift) / np.sqrt(d)) < 1e-2 * self._price * t
        if dt > 0 or (settled and -dt < 1e-3 * self._price * t**2):
            self._price = 10 * max(self._price, worth)
            dt = (worth - self._price) / curvature
        return float(dt)
