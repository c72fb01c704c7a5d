"""The search for a certificate in the way that a method's points move."""

from collections.abc import Callable, Iterator
from itertools import takewhile

import numpy as np

from qp.arrays import Floats
from qp.check.rays import descent_candidates, farkas_candidates
from qp.check.residuals import Point
from qp.run import Run

_FIRST = 4  # the iteration of the first search
_GROWTH = 1.3  # searches grow rarer, so they cost little and compare points that lie ever further apart


class RaySearch:
    """Watches one sequence of points. `due` is the iteration of the next search."""

    def __init__(self, run: Run) -> None:
        self.run, self.due = run, _FIRST
        self._anchor: Point | None = None

    def watch(self, iteration: int, point: Point) -> bool:
        """Now and then, try the change since the last search as a ray. Returns whether that proved infeasibility."""
        if iteration < self.due or not np.isfinite(point.error):
            return False
        self.due = int(_GROWTH * iteration) + 2
        anchor, self._anchor = self._anchor, point
        if anchor is None:
            return False
        if self.run.feasible is None and (self.try_farkas(point.y - anchor.y) or self.try_farkas(point.y)):
            return True
        self.try_descent(point.x - anchor.x)
        return False

    def try_farkas(self, y: Floats) -> bool:
        """Offer a guess at a Farkas vector, and its projections."""
        return self._offer(self.run.offer_infeasible, farkas_candidates(self.run.problem, y))

    def try_descent(self, d: Floats) -> None:
        """Offer a guess at an improving ray, and its projections."""
        if self.run.descent is None:
            self._offer(self.run.offer_descent, descent_candidates(self.run.problem, d))

    def _offer(self, offer: Callable[[Floats], bool], candidates: Iterator[Floats]) -> bool:
        run = self.run
        return not run.solved and any(map(offer, takewhile(lambda _: run.time_left > 0, candidates)))
