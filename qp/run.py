"""The bookkeeping of one solve: limits, history, the best point, and the way to a verified status.

A method is a function that takes a `Run` and works on `run.problem`, which is always a minimisation. It offers
points and rays, logs each iteration, and never chooses `optimal`, `infeasible` or `unbounded` itself:

    while True:
        ...
        point = run.offer(x, y)
        run.log(point)
        if run.solved:
            return

`log` and `check_limits` raise `Stop` at a limit. A method that returns unsolved has given up.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

import numpy as np

from qp.arrays import Floats
from qp.check.blame import contradiction, fragile_rows, missed_rows
from qp.check.certificates import farkas_vector, improving_ray
from qp.check.origin import FAR
from qp.check.residuals import Point, Verifier
from qp.frame import Frame, choose_frame
from qp.problem import Problem, as_minimisation, count_relaxed
from qp.result import EstimatedRecord, Record, Result, Status, memo_of
from qp.runtime import clock
from qp.runtime.memory import TooLarge
from qp.runtime.printing import print_record, print_result
from qp.settings import Settings
from qp.warm_start import growth, is_stale

_SURELY = 0.1  # of the tolerance: the primal residual of a point that shows the problem to be feasible
_NEGLIGIBLE = 1e-9  # a dual residual below this, and surely within the tolerance, need not be known exactly
_VISIBLE, _REFINING = 1e-6, 5  # a miss that shows in a printed solution, and the further iterations that it is worth
_ROUNDING_GAP = 1e-10  # a smaller gap may be no more than the rounding in the reduced costs,
_NOISE = 1e-13  # which is at most this part of their terms
NEAR = 1e-3  # a method that gives up within this error is `inaccurate`, and beyond it has a `numerical_error`


class Stop(Exception):
    """Ends a solve at a limit."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Errors(Protocol):
    """What a line of the history needs: a measured `Point`, or a method's own estimates."""

    @property
    def objective(self) -> float: ...
    @property
    def primal_residual(self) -> float: ...
    @property
    def dual_residual(self) -> float: ...
    @property
    def gap(self) -> float: ...


class Run:
    """One solve in progress."""

    def __init__(self, problem: Problem, method: str, settings: Settings) -> None:
        self._started, self._paused = clock.now(), clock.lost()
        self.sense = -1.0 if problem.maximize else 1.0
        self._timings: dict[str, float] = defaultdict(float)
        self._proof: tuple[Status, Floats] | None = None
        self._suspected: Floats | None = None  # a Farkas vector that holds in the frame, but not as the data was given
        self._deferred: tuple[Floats, Floats] | None = None  # a warm start that has not been checked
        self._optimal_since: int | None = None  # the iteration from which the best point has been optimal,
        self._refining = 0  # and how many more it is worth because it is rough
        self.problem = as_minimisation(problem)
        self.verifier = Verifier(self.problem, min(_NEGLIGIBLE, _SURELY * settings.tol))
        self._frame: Frame | None = None
        self._distant = False  # whether the frame's origin is so far out that the check excuses its last digits
        self._rank = np.inf, np.inf  # of the best point
        self._given = self.verifier  # judges the caller's data, once `problem` is in another frame
        self.method = method
        self.settings = settings
        self.tol = settings.tol
        self.history: list[Record] = []
        self.best: Point | None = None
        self.feasible: Floats | None = None  # the first x that has shown the problem to be feasible
        self.descent: Floats | None = None  # a verified improving ray, which proves nothing without such an x
        self.resume_from: Floats | None = None  # a first stage from which a solve that is lost could go on
        self.bound = -np.inf  # the best that the method has proved
        self.always_polish = False  # also where the active set leaves no doubt
        self.message = ""
        self.info: dict[str, float] = {}
        self.memo = memo_of(settings.warm_start)
        self.start = self._warm_start(settings.warm_start)

    @property
    def solved(self) -> bool:
        """Whether the problem is settled, and its point is worth no further iteration."""
        refining = self._optimal_since is not None and len(self.history) < self._optimal_since + self._refining
        return self._proof is not None or (self.settled and not refining)

    @property
    def settled(self) -> bool:
        """Whether an offered point or ray answers the problem, so that no other attempt is needed."""
        return self._proof is not None or (self.best is not None and self.best.error <= self.tol)

    @property
    def elapsed(self) -> float:
        return clock.now() - self._started

    @property
    def timings(self) -> dict[str, float]:
        return {**self._timings, "total": self.elapsed, "compile": clock.lost() - self._paused}

    @property
    def time_left(self) -> float:
        limit = self.settings.time_limit
        return np.inf if limit is None else limit - self.elapsed

    def reframe(self, rescale: bool) -> None:
        """Before a method begins, fit the start to `problem`, and move both to a better origin.

        With `rescale`, they also get better units.
        """
        with self.phase("setup"):
            earlier = self.settings.warm_start
            if self.start is not None and earlier is not None and earlier.status is Status.OPTIMAL:
                self.start = growth(self.problem, *self.start) * self.start[0], *self.start[1:]
            self._frame = frame = self._choose_frame(rescale)
            if frame is not None:
                self._distant = self.verifier.group.any((np.abs(frame.origin) > FAR).any())
                self.problem = frame.apply(self.verifier)
                self.verifier = self.verifier.of(self.problem)
                self.start = None if self.start is None else frame.enter(*self.start)

    def measure(self, x: Floats, y: Floats, z: Floats | None = None) -> Point:
        """Measure a point on the original data, with no effect on the solve."""
        with self.phase("check"):
            point = self._measure(x, y, z)
            narrowly = max(point.primal_residual, point.dual_residual) <= self.tol < point.gap < _ROUNDING_GAP
            if z is None and narrowly and self.verifier.convex:
                # Off their bounds the reduced costs are rounding noise, which the gap adds up with one sign.
                terms = self.verifier.product(point.y, transposed=True)[1]
                if self.problem.Q is not None:
                    terms = terms + self.verifier.curvature(point.x)[1]
                cleared = np.where(np.abs(point.z) <= _NOISE * terms, 0.0, point.z)
                point = min(point, self._measure(x, y, cleared), key=lambda each: each.error)
            return point

    def revise(self, point: Point, change: Callable[[Verifier, Point], tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """The x and y that `change` makes of a point. It works on the original data, and gets their verifier."""
        with self.phase("check"):
            if self._frame is None:
                return change(self._given, point)
            x, y, z = self._frame.leave(*point[:3])
            assert z is not None
            return self._frame.enter(*change(self._given, Point(x, y, z, *point[3:])), z)[:2]

    def offer(self, x: Floats, y: Floats, z: Floats | None = None) -> Point:
        """Measure a point on the original data, and keep it if it is the best so far."""
        point = self.measure(x, y, z)
        with self.phase("check"):
            excused = self._distant and point.error <= self.tol
            self._keep(point, (self.verifier.measure(x, y, z) if excused else point).error)
        return point

    def offer_doubted(self, x: Floats, y: Floats) -> Point:
        """Offer a point that must not be called optimal, even if it passes the check."""
        if (point := self.measure(x, y)).error > self.tol:
            self._keep(point, point.error)
        return point

    def offer_start(self) -> None:
        """Offer the warm start if it may still be optimal. Otherwise it is offered only if the solve ends unsettled."""
        with self.phase("check"):
            if self.start is not None and is_stale(self.verifier, *self.start[:2], self.tol):
                self._deferred = self.start[:2]
            elif self.start is not None:
                self.offer(*self.start[:2])

    def offer_bound(self, bound: float) -> None:
        """Keep a proven lower bound on the optimum of `problem`, constant included, if it is the best so far."""
        self.bound = max(self.bound, float(bound))

    def offer_infeasible(self, ray: Floats) -> bool:
        """Accept a Farkas vector over the rows if it holds on the original data."""
        with self.phase("check"):
            x = np.clip(0.0, self.problem.lower, self.problem.upper) if self.best is None else self.best.x
            given_x, given_ray = (x, ray) if self._frame is None else self._frame.leave(x, ray, None)[:2]
            verified = farkas_vector(self._given, given_ray, given_x, self.tol)
            if verified is None and self._frame is not None and self._suspected is None:
                self._suspected = farkas_vector(self.verifier, ray, x, self.tol)
        if verified is not None:
            self._proof = Status.INFEASIBLE, verified
        return verified is not None

    def offer_descent(self, ray: Floats) -> bool:
        """Keep an improving direction if it holds. The problem is unbounded once a feasible point is offered too."""
        if self.descent is None:
            with self.phase("check"):
                self.descent = improving_ray(self._given, ray if self._frame is None else self._frame.columns * ray)
            self._conclude_unbounded()
        return self.descent is not None

    def log(self, errors: Errors, inner_iterations: int = 0) -> None:
        """Record a finished iteration and tell the callback. Unless the problem is solved, stop at a limit."""
        record = self._record(errors, inner_iterations)
        self.history.append(record)
        if self.settings.verbose:
            print_record(record)
        halt = self.settings.callback is not None and self.settings.callback(record)
        if self.solved:
            return
        if isinstance(halt, bool | np.bool_) and halt:
            raise Stop(Status.INTERRUPTED)
        self.check_limits()

    def check_limits(self) -> None:
        """Stop if the iterations or the time are used up. Long steps call this between their parts."""
        if len(self.history) >= self.settings.max_iter:
            raise Stop(Status.ITERATION_LIMIT)
        if self.time_left <= 0:
            raise Stop(Status.TIME_LIMIT)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Add the time of a `with` block to `Result.timings[name]`, less that of the phases within it."""
        began = clock.now() - sum(self._timings.values())
        try:
            yield
        finally:
            self._timings[name] += clock.now() - sum(self._timings.values()) - began

    def charge(self, phase: str, seconds: float) -> None:
        """Count work that was done before the run began, in its timings and against its time limit."""
        self._started -= seconds
        self._timings[phase] += seconds

    def execute(self, method: Callable[[], None]) -> Result:
        """Run `method` to its end, a limit or Ctrl-C, and report."""
        stopped = None
        try:
            self.check_limits()
            method()
            self._polish()
        except Stop as stop:
            stopped = stop.status
        except KeyboardInterrupt:
            stopped = Status.INTERRUPTED
        except TooLarge:
            raise
        except MemoryError as error:  # the estimates cover the large parts only
            advice = "use a smaller model, or a coordination method such as partial-inverse"
            raise TooLarge(f"{self.method} ran out of memory ({str(error) or 'no size given'}); {advice}") from None
        result = self._result(stopped)
        if self.settings.verbose:
            print_result(result)
        return result

    def _choose_frame(self, rescale: bool) -> Frame | None:
        return choose_frame(self.problem, rescale, self.memo)

    def _measure(self, x: Floats, y: Floats, z: Floats | None = None) -> Point:
        """A point of `problem`, with the errors that it has on the caller's data."""
        if self._frame is None:
            return self.verifier.measure(x, y, z)
        point = self._given.measure(*self._frame.leave(x, y, z))
        return Point(*self._frame.enter(point.x, point.y, point.z), *point[3:])

    def _keep(self, point: Point, unexcused: float) -> None:
        """Keep the best point. Optimal ones are ranked by their error without the excuse of a distant origin."""
        rank = max(point.error, self.tol), unexcused
        if self._proof is None and rank < self._rank:
            self.best, self._rank = point, rank
            if point.error <= self.tol:
                self._optimal_since = self._optimal_since or len(self.history)
                self._refining = self._worth_refining(point, unexcused, self._optimal_since)
        self._heed_feasible(point)

    def _worth_refining(self, point: Point, unexcused: float, iterations: int) -> int:
        """The further iterations for an optimal point that misses a row by an amount which a user would notice.

        That happens to a row of small values in a model of large ones, and to a row whose large terms cancel. And a
        method that converges steadily would stop as soon as its error could pass for the rounding of a distant origin.
        """
        if not (self.history and self.verifier.convex):
            return 0
        if unexcused > self.tol:
            return max(_REFINING, iterations)
        x = point.x if self._frame is None else self._frame.leave(point.x, point.y, None)[0]
        by_terms, in_norm = self._given.plain_misses(x, _VISIBLE)
        if in_norm > max(_VISIBLE, self.tol):
            return max(_REFINING, iterations)
        return _REFINING if by_terms > max(_VISIBLE, 3 * self.tol) else 0

    def _polish(self) -> None:
        """Offer the solutions on the active set of a point that is optimal or nearly so, if they are cheap."""
        point = self.best
        if point is None or point.error > NEAR or self._proof is not None or not self.verifier.convex:
            return
        from qp.polish import polished  # importing the package must not load Numba

        needed = point.error > self.tol or self._refining > 0
        with self.phase("polish"), np.errstate(all="ignore"):
            for x, y in polished(self.problem, point, needed, self.always_polish) if self.time_left > 0 else ():
                self.offer(x, y)
        self.info["polished"] = int(self.best is not point)

    def _record(self, errors: Errors, inner_iterations: int) -> Record:
        measures = self.sense * errors.objective, errors.primal_residual, errors.dual_residual, errors.gap
        objective, primal, dual, gap = map(float, measures)
        kind = Record if isinstance(errors, Point) else EstimatedRecord
        return kind(len(self.history) + 1, self.elapsed, objective, primal, dual, gap, int(inner_iterations))

    def _heed_feasible(self, point: Point) -> None:
        if self.feasible is None and point.primal_residual <= _SURELY * self.tol:
            self.feasible = point.x
            self._conclude_unbounded()

    def _conclude_unbounded(self) -> None:
        if self.descent is not None and self.feasible is not None:
            self.best = self._measure(self.feasible, np.zeros(self.problem.shape[0]))
            self._proof = Status.UNBOUNDED, self.descent

    def _result(self, stopped: Status | None) -> Result:
        m, n = self.problem.shape
        if self._deferred is not None and not self.settled:
            self.offer(*self._deferred)
        point, verifier = self.best or self._measure(*(self.start or (np.zeros(n), np.zeros(m)))), self.verifier
        if self._frame is not None:
            point, verifier = self._given.measure(*self._frame.leave(*point[:3])), self._given
        objective, ray = point.objective, None
        if self._proof is not None:
            status, ray = self._proof
            objective = np.inf if status is Status.INFEASIBLE else -np.inf
        elif point.error <= self.tol:
            status = Status.OPTIMAL
        else:
            near = point.error <= NEAR or self._suspected is not None
            status = stopped or (Status.INACCURATE if near else Status.NUMERICAL_ERROR)
        if status is Status.INFEASIBLE and ray is not None:
            self._note(contradiction(verifier, ray))
        elif status is not Status.OPTIMAL and ray is None and self._suspected is not None:
            self._note(f"it seems that {contradiction(self.verifier, self._suspected)}, but rounding hides the proof")
        elif status in (Status.INACCURATE, Status.NUMERICAL_ERROR) and self.tol < point.primal_residual <= NEAR:
            self._note(missed_rows(verifier, point, self.tol))
        elif status is Status.OPTIMAL and verifier.convex and verifier.group.size == 1:
            self._note(fragile_rows(verifier, point))
        self._note_relaxed(count_relaxed(self.problem))
        return Result(
            status=status,
            objective=self.sense * objective,
            x=point.x,
            y=self.sense * point.y,
            z=self.sense * point.z,
            ray=ray,
            iterations=len(self.history),
            method=self.method,
            history=self.history,
            primal_residual=point.primal_residual,
            dual_residual=point.dual_residual,
            gap=point.gap,
            timings=self.timings,
            message=self.message,
            info=self.info,
            row_names=self.problem.row_names,
            col_names=self.problem.col_names,
            bound=self.sense * (self._bound(point) if self._proof is None else objective),
        )

    def _bound(self, point: Point) -> float:
        """The method's own bound or, without one, an optimal point's objective less its duality gap."""
        if self.bound > -np.inf or point.error > self.tol or not self.verifier.convex:
            return self.bound
        return point.objective - point.duality_gap

    def _note_relaxed(self, count: int) -> None:
        self.info["relaxed_integers"] = count
        if count:
            columns = "1 integer column was" if count == 1 else f"{count:,} integer columns were"
            self._note(f"{columns} relaxed to continuous")

    def _note(self, remark: str) -> None:
        self.message = "; ".join(filter(None, (self.message, remark)))

    def _warm_start(self, earlier: Result | None) -> tuple[Floats, Floats, Floats] | None:
        """The x, y and z of an earlier result, with the signs of the minimisation.

        A cold start is faster than one from the point beside a certificate, or from integers without multipliers.
        """
        if earlier is None:
            return None
        shape = (earlier.y.size, earlier.x.size)
        if shape != self.problem.shape:
            raise ValueError(f"warm_start has {shape} rows and columns, but the problem has {self.problem.shape}")
        if earlier.ray is not None or ("integers" in earlier.info and np.isnan(earlier.z).any()):
            return None
        if not all(np.isfinite(part).all() for part in (earlier.x, earlier.y, earlier.z)):
            raise ValueError("warm_start holds values that are not finite")
        return earlier.x.copy(), self.sense * earlier.y, self.sense * earlier.z
