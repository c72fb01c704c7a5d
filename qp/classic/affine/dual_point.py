"""An interior point of the dual:  maximise b'y - u'w  subject to  A'y + s - w = c,  s > 0,  w > 0."""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats
from qp.classic.affine.iteration import boundary


class Direction(NamedTuple):
    """A change of y, with the primal estimate x and its distance `room` from the upper bounds, where there are any.

    The slacks change by -s^2 x and -w^2 room.
    """

    dy: Floats
    x: Floats
    room: Floats


class DualPoint:
    """y and its slacks. Only the columns `capped` have an upper bound `u` and a slack `w`."""

    def __init__(self, y: Floats, s: Floats, w: Floats, upper: Floats) -> None:
        self.capped = np.flatnonzero(np.isfinite(upper))
        self.y, self.s, self.w, self.u = y, s, w[self.capped], upper[self.capped]

    def scaling(self) -> Floats:
        """The diagonal of D: 1 / (s^2 + w^2)."""
        squares = self.s**2
        squares[self.capped] += self.w**2
        return 1 / squares

    def anchor(self, d: Floats) -> Floats:
        """The part of the primal estimate that the upper bounds give:  x = u w^2 D + D A' dy."""
        x = np.zeros(d.size)
        x[self.capped] = self.u * self.w**2 * d[self.capped]
        return x

    def direction(self, x: Floats, dy: Floats) -> Direction:
        return Direction(dy, x, self.u - x[self.capped])

    def products(self, direction: Direction) -> Floats:
        """Each slack times its primal estimate, which is also the rate at which the slack falls."""
        return np.append(self.s * direction.x, self.w * direction.room)

    def reach(self, direction: Direction) -> float:
        """The step to the boundary."""
        products = self.products(direction)
        return boundary(np.ones(products.size), -products)

    def move(self, direction: Direction, length: float) -> None:
        self.y = self.y + length * direction.dy
        self.s = self.s * (1 - length * self.s * direction.x)
        self.w = self.w * (1 - length * self.w * direction.room)
