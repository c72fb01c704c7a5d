"""One attempt: a path through a reduced problem, and the points and rays that it offers."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

from qp.arrays import Ints
from qp.ipm.iteration import Engine, follow
from qp.ipm.path import Path, Prediction, Progress
from qp.ipm.tuning import TUNING
from qp.mending import offer_mended
from qp.presolve import Reduction
from qp.problem import Problem
from qp.ray_search import RaySearch
from qp.result.memo import Memo
from qp.run import Run, Stop


class Attempt(NamedTuple):
    reduction: Reduction
    labels: Ints
    path: Path


def prepare(
    engine: Engine,
    reduction: Reduction,
    labels: Ints,
    memo: Memo | None = None,
    widened: Problem | None = None,
    by_bounds: bool = False,
) -> Attempt:
    """A path for the reduced problem, or for a `widened` copy of it."""
    problem = reduction.problem if widened is None else widened
    kept = reduction.source
    labels, classes = labels[kept], None if engine.classes is None else engine.classes[kept]
    return Attempt(reduction, labels, engine.path(problem, labels, engine.run.tol, classes, memo, by_bounds))


def pursue(
    engine: Engine, attempt: Attempt, tried: Prediction | None = None, until: Callable[[Progress], bool] | None = None
) -> None:
    """Follow the path, perhaps only `until` some point, and offer what it finds, at last also its x as a direction."""
    run, (reduction, _, path) = engine.run, attempt
    before: Progress | None = None
    rays = _Rays(engine.run, attempt)
    worth_checking = TUNING.promising * run.tol
    left = None if engine.last_iteration is None else engine.last_iteration - len(run.history)

    def offer_best() -> None:
        if not run.solved:
            offer_mended(run, *reduction.restore(*path.best_point())[:2])

    try:
        for now in islice(follow(path, engine.options, tried), left):
            point, worth_checking = None, min(TUNING.impatience * worth_checking, TUNING.promising * run.tol)
            if now.gap <= run.tol and now.error <= worth_checking and not _one_step_short(path, before, run.tol):
                point = offer_mended(run, *reduction.restore(*path.point())[:2])
                # A check costs as much as several iterations. The next waits until the estimate says it might pass.
                worth_checking = run.tol * max(now.error / max(point.error, run.tol), TUNING.surely_checked)
            elif run.settings.exact_history:
                point = run.measure(*reduction.restore(*path.point())[:2])
            if now.error <= run.tol and not run.solved:
                path.tighten()
            diverging = before is not None and rays.offer(now, before)
            run.log(point or now, path.system.take_inner_iterations())
            if engine.after_step is not None and not (run.settled or diverging):
                engine.after_step(path, reduction)
            if run.solved or diverging or (until is not None and until(now)):
                break
            before = now
    except (Stop, KeyboardInterrupt):  # after any other error, the rest of a group would not join the check
        offer_best()
        raise
    offer_best()
    if not run.solved:
        run.offer_descent(reduction.restore_ray(path.model.unscaled_direction(path.at.v)[0]))


def _one_step_short(path: Path, before: Progress | None, tol: float) -> bool:
    """Whether the estimate is too high, but about to fall so far that one more step is a better bet than a check."""
    error = path.progress.error
    falling = before is not None and TUNING.clearly_short * tol < error < TUNING.fast_fall * before.error
    return falling or (path.closing and error > tol)


class _Rays:
    """Where a residual is stuck while the other side grows, that growth may be a certificate."""

    def __init__(self, run: Run, attempt: Attempt) -> None:
        self._run, self._attempt = run, attempt
        self._refused = 0.0  # the size of the last multipliers that have proved nothing

    def offer(self, now: Progress, before: Progress) -> bool:
        """Returns True for an improving ray that only lacks a feasible point."""
        run, (reduction, _, path) = self._run, self._attempt
        # Overshooting keeps the residuals up by itself, and a feasible problem can have large multipliers throughout.
        stuck = now.primal_residual > max(run.tol, before.primal_residual / 2)
        worth_a_try = path.clashing or now.largest_y > 2 * self._refused
        if stuck and worth_a_try and now.largest_y > max(TUNING.diverged, 2 * before.largest_y * path.overshooting):
            self._refused = now.largest_y
            for v in (path.at.v, path.direction.v):
                if run.offer_infeasible(reduction.restore_farkas(path.model.unscaled_direction(v)[1])):
                    break
        if now.largest_x > max(TUNING.diverged, 2 * before.largest_x) and now.objective < before.objective:
            search = RaySearch(run, project=now.largest_x > TUNING.far_diverged and not path.overshooting)
            for v in (path.at.v, path.direction.v):
                search.try_descent(reduction.restore_ray(path.model.unscaled_direction(v)[0]))
            return run.descent is not None
        return False
