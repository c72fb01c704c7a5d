"""The search for a certificate in the way that a method's points move."""

from collections.abc import Callable, Iterator
from itertools import islice, takewhile

import numpy as np

from qp.arrays import Floats
from qp.check.rays import descent_candidates, farkas_candidates
from qp.check.residuals import Point
from qp.run import Run

_FIRST = 4  # the iteration of the first search
_SLOW = 400  # iterations, after which any method has spent enough to make a projection worth its cost
_GROWTH = 1.3  # searches grow rarer, so they cost little and compare points that lie ever further apart


class RaySearch:
    """Watches one sequence of points. `due` is the iteration of the next search.

    A projection can cost as much as a whole solve by a Newton method, whose points also approach a ray quickly by
    themselves. Such a method turns `project` off at first, and calls `conclude` if it gives up.
    """

    def __init__(self, run: Run, project: bool = True) -> None:
        self.run, self.due, self._project = run, _FIRST, project
        self._in_parts = run.verifier.group.size > 1  # a projection needs the whole matrix
        self._anchor: Point | None = None
        self._latest: Point | None = None
        self._mark = np.zeros(run.problem.shape[0])

    def watch(self, iteration: int, point: Point) -> bool:
        """Now and then, try the change since the last search as a ray. Returns whether that proved infeasibility."""
        if not np.isfinite(point.error):
            return False
        self._latest = point
        if not self._project and self._doubled(point.y):
            return True
        if iteration < self.due:
            return False
        self.due = int(_GROWTH * iteration) + 2
        self._project |= iteration >= _SLOW
        anchor, self._anchor = self._anchor, point
        return anchor is not None and self._compare(anchor, point)

    def conclude(self) -> None:
        """Make a last search, with projections."""
        self._project = True
        if (point := self._latest) is not None:
            unmoved = self._anchor is None or self._anchor is point
            self._compare(None if unmoved else self._anchor, point)

    def try_farkas(self, y: Floats) -> bool:
        """Offer a guess at a Farkas vector, and its projections. Noise times a far bound could hide a good one."""
        run = self.run
        if self._in_parts:
            return not run.solved and run.offer_infeasible(y)
        problems = filter(None, (run.problem, run.verifier.without_far_bounds))
        return any(self._offer(run.offer_infeasible, farkas_candidates(p, y)) for p in problems)

    def try_descent(self, d: Floats) -> None:
        """Offer a guess at an improving ray, and its projections."""
        if self._in_parts:
            self.run.offer_descent(d)
        elif self.run.descent is None:
            self._offer(self.run.offer_descent, descent_candidates(self.run.problem, d))

    def _doubled(self, y: Floats) -> bool:
        """Whenever the multipliers have doubled, try their change. A Newton method may break down soon after."""
        mark = self._mark
        if self.run.feasible is not None or np.abs(y).max(initial=0) <= 2 * np.abs(mark).max(initial=0):
            return False
        self._mark = y
        return self.try_farkas(y - mark) or self.try_farkas(y)

    def _compare(self, anchor: Point | None, point: Point) -> bool:
        multipliers = [point.y] if anchor is None else [point.y - anchor.y, point.y]
        if self.run.feasible is None and any(map(self.try_farkas, multipliers)):
            return True
        self.try_descent(point.x if anchor is None else point.x - anchor.x)
        return False

    def _offer(self, offer: Callable[[Floats], bool], candidates: Iterator[Floats]) -> bool:
        run, tried = self.run, islice(candidates, None if self._project else 1)
        return not run.solved and any(map(offer, takewhile(lambda _: run.time_left > 0, tried)))
