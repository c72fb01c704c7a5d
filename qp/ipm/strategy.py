"""From a problem to a verified status: presolve, a start, the loop, and what to try when the loop stalls."""

from collections.abc import Callable, Generator, Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from qp.arrays import Ints
from qp.check.auxiliary import Auxiliary
from qp.diagnosis import EXACT, Judge, diagnose
from qp.ipm.iteration import Engine, follow
from qp.ipm.kkt import Dense
from qp.ipm.options import Options
from qp.ipm.path import Path, Prediction, Progress
from qp.ipm.start import cold_start, restart, restart_by_trial
from qp.ipm.tuning import TUNING
from qp.presolve import Reduction, Structure, presolve
from qp.presolve.part import presolve_part
from qp.problem import Problem, derive
from qp.ray_search import RaySearch
from qp.result.memo import Memo
from qp.run import NEAR, Run, Stop
from qp.runtime.team import ALONE

# Moves a path to an advanced point, given the labels of its unknowns, and predicts from there; or returns None.
Starter = Callable[[Path, Ints], Prediction | None]


class _Attempt(NamedTuple):
    reduction: Reduction
    labels: Ints
    path: Path


def solve(
    engine: Engine, labels: Ints, structure: Callable[[], Structure] | None = None, starter: Starter | None = None
) -> None:
    """Solve `engine.run.problem`, which has one label for each column and then for each row."""
    _until_settled(engine.run, _stages(engine, labels, structure, starter))


def try_dense(run: Run) -> None:
    """Make a brief attempt on a tiny problem, without presolve and with a dense factor. It may leave it unsettled."""
    engine = Engine(run, Dense, ALONE, Options(presolve=False), last_iteration=len(run.history) + TUNING.brief)
    run.always_polish = True  # presolve would have put many values exactly on their bounds
    _until_settled(run, _first_attempts(engine, np.zeros(sum(run.problem.shape), np.int32), None, None))


@np.errstate(all="ignore")
def _until_settled(run: Run, stages: Iterator[None]) -> None:
    for _ in stages:
        if run.settled:
            return


def _stages(
    engine: Engine, labels: Ints, structure: Callable[[], Structure] | None, starter: Starter | None
) -> Iterator[None]:
    """Pauses after each stage that may have settled the problem."""
    run = engine.run
    reduction, last = yield from _first_attempts(engine, labels, structure, starter)
    near = run.best is not None and run.best.error <= NEAR
    if run.descent is None and (near or last.largest_y > TUNING.diverged):
        stalled = yield from _widened_attempts(engine, reduction, labels)
        if stalled and "least_margin" in run.info and run.best and run.best.error <= TUNING.brink * run.tol:
            return  # the feasible set ends so near to the tolerance that neither a better point nor a proof is likely

    weights = None if engine.weights is None else engine.weights[labels[run.problem.shape[1] :]]
    diagnose(run, partial(_explore, engine, labels), weights)
    yield

    attempt = _prepare(engine, Reduction(run.problem, run.problem, []), labels)
    cold_start(attempt.path, TUNING.caution)
    attempt.path.bold = False  # no theorem says that overshooting converges
    _pursue(engine, attempt)


def _first_attempts(
    engine: Engine, labels: Ints, structure: Callable[[], Structure] | None, starter: Starter | None
) -> Generator[None, None, tuple[Reduction, Progress]]:
    """The warm starts and then a cold one. Returns where the last one has ended."""
    run = engine.run
    reduction = Reduction(run.problem, run.problem, [])
    run.offer_start()
    yield
    with run.phase("presolve"):
        if engine.options.presolve:
            reduction = _presolve(engine, structure)
    attempt = _prepare(engine, reduction, labels, run.memo)
    for count, tried in enumerate(_warm_starts(run, attempt, starter), 1):
        _pursue(engine, attempt, tried)
        yield
        run.info["abandoned_warm_starts"] = count
        attempt.path.begin(run.tol)
    if reduction.repeated and run.start is not None:  # the cold start should lose no reduction to the warm ones
        del attempt
        run.memo.forget("presolve")
        with run.phase("presolve"):
            reduction = _presolve(engine, structure)
        attempt = _prepare(engine, reduction, labels, run.memo)
    with run.phase("start"):
        cold_start(attempt.path)
    _pursue(engine, attempt)
    yield
    return reduction, attempt.path.progress


def _widened_attempts(engine: Engine, reduction: Reduction, labels: Ints) -> Generator[None, None, bool]:
    """Solve with all bounds a little wider, and narrow them step by step.

    A feasible set without an interior lets the multipliers run away, as when capacities are fixed at their optimum.
    The wider sets have one, and each solution is a good start for the next. Returns whether an attempt stalled.
    """
    run = engine.run
    starts: list[Callable[[Path], object]] = [cold_start]
    by_bounds = False  # such units rescue some solves and spoil others, so they wait for a stall
    for margin in (margin for margin in TUNING.margins if margin > TUNING.least_margin * run.tol):
        while True:
            attempt = _prepare(engine, reduction, labels, run.memo, margin, by_bounds)
            if (yield from _reach_margin(engine, attempt, starts, margin)):
                break
            if by_bounds or not attempt.path.model.has_tiny_columns():
                return True
            by_bounds = True
        run.info["least_margin"], (x, y, z) = margin, attempt.path.point()
        starts = [partial(restart, x=x, y=y, z=z, depth=depth) for depth in TUNING.margin_depths]
    return False


def _reach_margin(
    engine: Engine, attempt: _Attempt, starts: list[Callable[[Path], object]], margin: float
) -> Generator[None, None, bool]:
    """Whether one of the starts leads to errors below the margin."""
    path, enough = attempt.path, TUNING.margin_accuracy * margin
    seen: list[Progress] = []

    def ends(now: Progress) -> bool:
        seen.append(now)
        return now.error <= enough or (path.warm and _leaves_no_room(seen, margin))

    for begin in starts:
        seen.clear()
        path.begin(max(enough, engine.run.tol))
        begin(path)
        _pursue(engine, attempt, until=ends)
        yield
        if path.progress.error <= margin or (seen and _leaves_no_room(seen, margin)):
            break
    return path.progress.error <= margin


def _leaves_no_room(seen: list[Progress], margin: float) -> bool:
    """Whether the multipliers of a warm start have grown far, or its primal residual rests though the gap is closed."""
    last = [each.primal_residual for each in seen[-TUNING.patience :] if each.gap <= TUNING.brink * margin]
    resting = len(last) == TUNING.patience and min(last) > max(margin, TUNING.progress * max(last))
    return resting or seen[-1].largest_y > TUNING.margin_growth * max(1.0, seen[0].largest_y)


def _presolve(engine: Engine, structure: Callable[[], Structure] | None) -> Reduction:
    """Presolve has work for one worker only, so a second prepares the check meanwhile."""
    run, found = engine.run, []
    if run.verifier.group.size > 1:
        assert structure is not None
        return presolve_part(run.problem, structure(), run.verifier.group)

    def work(rank: int) -> None:
        if rank == 0:
            found.append(presolve(run.problem, None if structure is None else structure(), run.memo))
        elif rank == 1:
            run.verifier.prepare()

    (engine.team if run.problem.A.nnz > TUNING.shared_preparation else ALONE).each(work)
    return found[0]


def _warm_starts(run: Run, attempt: _Attempt, starter: Starter | None) -> Iterator[Prediction | None]:
    """Pauses with the path at each advanced point that is worth a try, and yields any prediction made there."""
    if run.start is not None:
        with run.phase("start"):
            path, start, (first, second) = attempt.path, attempt.reduction.restrict(*run.start), TUNING.restart_depths
            tried = restart_by_trial(path, *start, first)
        yield tried
        with run.phase("start"):
            restart(path, *start, second)
        yield None
    elif starter is not None:
        with run.phase("start"):
            tried = starter(attempt.path, attempt.labels)
        if tried is not None:
            yield tried


def _prepare(
    engine: Engine,
    reduction: Reduction,
    labels: Ints,
    memo: Memo | None = None,
    margin: float = 0.0,
    by_bounds: bool = False,
) -> _Attempt:
    problem = _widened(reduction.problem, margin) if margin else reduction.problem
    kept = np.concatenate([reduction.columns, engine.run.problem.shape[1] + reduction.rows])
    labels, classes = labels[kept], None if engine.classes is None else engine.classes[kept]
    return _Attempt(reduction, labels, engine.path(problem, labels, engine.run.tol, classes, memo, by_bounds))


def _widened(p: Problem, margin: float) -> Problem:
    """Each bound moved outwards by `margin` times itself. Equations and fixed columns stay."""
    bounds = {}
    for low, high in (("lower", "upper"), ("row_lower", "row_upper")):
        lower, upper = getattr(p, low), getattr(p, high)
        own = margin * (lower < upper)
        bounds[low], bounds[high] = lower * (1 - own * np.sign(lower)), upper * (1 + own * np.sign(upper))
    return derive(p, **bounds)


def _pursue(
    engine: Engine, attempt: _Attempt, tried: Prediction | None = None, until: Callable[[Progress], bool] | None = None
) -> None:
    """Follow the path, perhaps only `until` some point, and offer what it finds, at last also its x as a direction."""
    run, (reduction, _, path) = engine.run, attempt
    before: Progress | None = None
    worth_checking = TUNING.promising * run.tol
    left = None if engine.last_iteration is None else engine.last_iteration - len(run.history)

    def offer_best() -> None:
        if not run.solved:
            run.offer(*reduction.restore(*path.best_point())[:2])

    try:
        for now in islice(follow(path, engine.options, tried), left):
            point, worth_checking = None, min(TUNING.impatience * worth_checking, TUNING.promising * run.tol)
            if now.gap <= run.tol and now.error <= worth_checking and not _one_step_short(path, before, run.tol):
                point = run.offer(*reduction.restore(*path.point())[:2])
                # A check costs as much as several iterations. The next waits until the estimate says it might pass.
                worth_checking = run.tol * max(now.error / max(point.error, run.tol), TUNING.surely_checked)
            elif run.settings.exact_history:
                point = run.measure(*reduction.restore(*path.point())[:2])
            if now.error <= run.tol and not run.solved:
                path.tighten()
            diverging = before is not None and _offer_rays(engine, attempt, now, before)
            run.log(point or now, path.system.take_inner_iterations())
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


def _explore(engine: Engine, labels: Ints, auxiliary: Auxiliary, judge: Judge) -> None:
    """Solve an auxiliary LP. It keeps the problem's labels, so the backend meets the same structure."""
    path = engine.path(auxiliary.problem, labels[auxiliary.source], EXACT)
    cold_start(path)
    for progress in follow(path, engine.options):
        done = judge(*path.point()[:2])
        engine.run.log(progress, path.system.take_inner_iterations())
        if done or engine.run.solved:
            return
        if progress.error <= EXACT:
            if path.tol <= TUNING.least_tol:
                return
            path.tighten()  # the check of the problem's own rows can be harder to pass


def _offer_rays(engine: Engine, attempt: _Attempt, now: Progress, before: Progress) -> bool:
    """Where a residual is stuck while the other side grows, that growth may be a certificate.

    Returns True for an improving ray that only lacks a feasible point.
    """
    run, (reduction, _, path) = engine.run, attempt
    # Overshooting keeps the residuals up by itself.
    stuck = now.primal_residual > max(run.tol, before.primal_residual / 2)
    if stuck and now.largest_y > max(TUNING.diverged, 2 * before.largest_y * path.overshooting):
        for v in (path.at.v, path.direction.v):
            if run.offer_infeasible(reduction.restore_farkas(path.model.unscaled_direction(v)[1])):
                break
    if now.largest_x > max(TUNING.diverged, 2 * before.largest_x) and now.objective < before.objective:
        search = RaySearch(run, project=now.largest_x > TUNING.far_diverged and not path.overshooting)
        for v in (path.at.v, path.direction.v):
            search.try_descent(reduction.restore_ray(path.model.unscaled_direction(v)[0]))
        return run.descent is not None
    return False
