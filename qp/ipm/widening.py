"""Attempts on a problem whose feasible set has no interior."""

from collections.abc import Callable, Generator
from functools import partial

import numpy as np

from qp.arrays import Ints
from qp.ipm.attempt import Attempt, prepare, pursue
from qp.ipm.iteration import Engine
from qp.ipm.path import Path, Progress
from qp.ipm.start import cold_start, restart
from qp.ipm.tuning import TUNING
from qp.presolve import Reduction
from qp.problem import Problem, derive


def widened_attempts(engine: Engine, reduction: Reduction, labels: Ints) -> Generator[None, None, bool]:
    """Solve with all bounds a little wider, and narrow them step by step.

    A feasible set without an interior lets the multipliers run away, as when capacities are fixed at their optimum.
    The wider sets have one, and each solution is a good start for the next. Returns whether an attempt stalled.
    """
    run = engine.run
    starts: list[Callable[[Path], object]] = [cold_start]
    by_bounds = False  # such units rescue some solves and spoil others, so they wait for a stall
    for margin in (margin for margin in TUNING.margins if margin > TUNING.least_margin * run.tol):
        while True:
            attempt = prepare(engine, reduction, labels, run.memo, _widened(reduction.problem, margin), by_bounds)
            if (yield from _reach_margin(engine, attempt, starts, margin)):
                break
            if by_bounds or not attempt.path.model.has_tiny_columns():
                return True
            by_bounds = True
        run.info["least_margin"], (x, y, z) = margin, attempt.path.point()
        starts = [partial(restart, x=x, y=y, z=z, depth=depth) for depth in TUNING.margin_depths]
    return False


def _widened(p: Problem, margin: float) -> Problem:
    """Each bound moved outwards by `margin` times itself. Equations and fixed columns stay."""
    bounds = {}
    for low, high in (("lower", "upper"), ("row_lower", "row_upper")):
        lower, upper = getattr(p, low), getattr(p, high)
        own = margin * (lower < upper)
        bounds[low], bounds[high] = lower * (1 - own * np.sign(lower)), upper * (1 + own * np.sign(upper))
    return derive(p, **bounds)


def _reach_margin(
    engine: Engine, attempt: Attempt, starts: list[Callable[[Path], object]], margin: float
) -> Generator[None, None, bool]:
    """Whether one of the starts leads to a primal residual below the margin, and to small enough other errors."""
    path, enough = attempt.path, TUNING.margin_accuracy * margin
    seen: list[Progress] = []

    def error(now: Progress) -> float:
        # The gap and the dual residual need not follow the margin below the tolerance, and often cannot.
        return max(now.primal_residual, min(1.0, margin / engine.run.tol) * now.error)

    def hopeless() -> bool:
        return path.warm and bool(seen) and _leaves_no_room(seen, margin, path.model.dearest())

    def ends(now: Progress) -> bool:
        seen.append(now)
        return error(now) <= enough or hopeless()

    for begin in starts:
        seen.clear()
        path.begin(max(enough, engine.run.tol))
        begin(path)
        pursue(engine, attempt, until=ends)
        yield
        if error(path.progress) <= margin:
            return True
        if hopeless():
            break
    return False


def _leaves_no_room(seen: list[Progress], margin: float, dearest: float) -> bool:
    """Whether the multipliers have run away, or the primal residual rests though the gap is closed."""
    last = [each.primal_residual for each in seen[-TUNING.patience :] if each.gap <= TUNING.closed_gap * margin]
    resting = len(last) == TUNING.patience and min(last) > max(margin, TUNING.progress * max(last))
    return resting or seen[-1].largest_y > TUNING.margin_growth * max(dearest, seen[0].largest_y)
