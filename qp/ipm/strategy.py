"""From a problem to a verified status: presolve, a start, the loop, and what to try when the loop stalls."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from qp.arrays import Floats, Ints
from qp.check.auxiliary import Auxiliary
from qp.diagnosis import EXACT, Judge, diagnose, offer_row_out_of_reach, settle_feasibility
from qp.ipm.attempt import Attempt, prepare, pursue
from qp.ipm.iteration import Engine, follow
from qp.ipm.kkt import Dense
from qp.ipm.options import Options
from qp.ipm.path import Path, Prediction, Progress
from qp.ipm.precise import pursue_to_the_end
from qp.ipm.start import cold_start, restart, restart_by_trial
from qp.ipm.tuning import TUNING
from qp.ipm.widening import widened_attempts
from qp.presolve import Reduction, Structure, presolve
from qp.presolve.noise import without_noise
from qp.presolve.part import presolve_part
from qp.problem import Problem, derive
from qp.run import NEAR, Run
from qp.runtime.team import ALONE

# Moves a path to an advanced point, given the labels of its unknowns, and predicts from there; or returns None.
Starter = Callable[[Path, Ints], Prediction | None]


def solve(
    engine: Engine, labels: Ints, structure: Callable[[], Structure] | None = None, starter: Starter | None = None
) -> None:
    """Solve `engine.run.problem`, which has one label for each column and then for each row."""
    _until_settled(engine.run, _stages(engine, labels, structure, starter))


def try_dense(run: Run) -> None:
    """Make a brief attempt on a tiny problem, without presolve and with a dense factor. It may leave it unsettled."""
    engine = Engine(run, Dense, ALONE, Options(presolve=False), last_iteration=len(run.history) + TUNING.brief)
    run.always_polish = True  # presolve would have put many values exactly on their bounds
    _until_settled(run, _first_attempts(engine, run.problem, np.zeros(sum(run.problem.shape), np.int32), None, None))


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
    weights = None if engine.weights is None else engine.weights[labels[run.problem.shape[1] :]]
    doubting = engine._replace(after_step=_Doubt(engine, labels, weights))
    for problem in _versions(engine):
        reduction, last = yield from _first_attempts(doubting, problem, labels, structure, starter)
        if run.descent is not None:
            break

    near = run.best is not None and run.best.error <= NEAR
    if run.descent is None and (near or last.largest_y > TUNING.diverged):
        stalled = yield from widened_attempts(engine, reduction, labels)
        if stalled and "least_margin" in run.info and run.best and run.best.error <= TUNING.brink * run.tol:
            return  # the feasible set ends so near to the tolerance that neither a better point nor a proof is likely

    diagnose(run, partial(_explore, engine, labels), weights)
    yield

    attempt = prepare(engine, Reduction(run.problem, run.problem, []), labels)
    cold_start(attempt.path, TUNING.caution)
    attempt.path.bold = False  # no theorem says that overshooting converges
    attempt.path.supple = True
    pursue(engine, attempt)


def _versions(engine: Engine) -> Iterator[Problem]:
    """The problem without its noise, if it has any; and as it is, in case those entries matter."""
    run = engine.run
    if engine.options.presolve and run.verifier.group.size == 1:  # members might not agree on what is noise
        with run.phase("presolve"):
            A = without_noise(run.problem.A)
        if A is not None:
            yield derive(run.problem, A=A)
    yield run.problem


@dataclass
class _Doubt:
    """Looks for a proof of infeasibility, once and briefly, while a path waits whose multipliers keep clashing."""

    engine: Engine
    labels: Ints
    row_weights: Floats | None
    raised: bool = False

    def __call__(self, path: Path, reduction: Reduction) -> None:
        if self.raised or path.clashes < TUNING.most_clashes or self.engine.run.feasible is not None:
            return
        self.raised = True
        path.system.release()
        explore = partial(_explore, self.engine, self.labels, most=TUNING.brief_search)
        settle_feasibility(self.engine.run, explore, self.row_weights, reduction, project=False)


def _first_attempts(
    engine: Engine, problem: Problem, labels: Ints, structure: Callable[[], Structure] | None, starter: Starter | None
) -> Generator[None, None, tuple[Reduction, Progress]]:
    """The warm starts and a cold one, if need be also without overshooting. Returns where the last has ended."""
    run = engine.run
    reduction = Reduction(run.problem, run.problem, [])
    run.offer_start()
    yield
    with run.phase("presolve"):
        if engine.options.presolve:
            reduction = _presolve(engine, problem, structure)
            offer_row_out_of_reach(run, reduction)
    yield
    attempt = prepare(engine, reduction, labels, run.memo)
    for count, tried in enumerate(_warm_starts(run, attempt, starter), 1):
        pursue_to_the_end(engine, attempt, tried)
        yield
        run.info["abandoned_warm_starts"] = count
        attempt.path.begin(run.tol)
    if reduction.repeated and run.start is not None:  # the cold start should lose no reduction to the warm ones
        del attempt
        run.memo.forget("presolve")
        with run.phase("presolve"):
            reduction = _presolve(engine, problem, structure)
        attempt = prepare(engine, reduction, labels, run.memo)
    path = attempt.path
    while True:
        with run.phase("start"):
            cold_start(path)
        pursue_to_the_end(engine, attempt)
        yield
        if not (path.has_overshot and path.progress.error > NEAR and run.descent is None):
            return reduction, path.progress
        path.bold = False  # the feasible set may be too thin to overshoot in, as under a budget with no slack
        path.begin(run.tol)


def _presolve(engine: Engine, problem: Problem, structure: Callable[[], Structure] | None) -> Reduction:
    """Presolve has work for one worker only, so a second prepares the check meanwhile."""
    run, found = engine.run, []
    if run.verifier.group.size > 1:
        assert structure is not None
        return presolve_part(problem, structure(), run.verifier.group)

    def work(rank: int) -> None:
        if rank == 0:
            found.append(presolve(problem, None if structure is None else structure(), run.memo))
        elif rank == 1:
            run.verifier.prepare()

    (engine.team if problem.A.nnz > TUNING.shared_preparation else ALONE).each(work)
    return found[0]


def _warm_starts(run: Run, attempt: Attempt, starter: Starter | None) -> Iterator[Prediction | None]:
    """Pauses with the path at each advanced point that is worth a try, and yields any prediction made there."""
    if run.start is not None:
        with run.phase("start"):
            path, start, (first, second) = attempt.path, attempt.reduction.restrict(*run.start), TUNING.restart_depths
            mu, tried = restart_by_trial(path, *start, first)
        yield tried
        with run.phase("start"):
            deeper = restart(path, *start, second) > mu
        if deeper:
            yield None
    elif starter is not None:
        with run.phase("start"):
            tried = starter(attempt.path, attempt.labels)
        if tried is not None:
            yield tried


def _explore(engine: Engine, labels: Ints, auxiliary: Auxiliary, judge: Judge, most: int | None = None) -> None:
    """Solve an auxiliary LP. It keeps the problem's labels, so the backend meets the same structure.

    After the `most` iterations it goes on only while its minimum seems positive, and so promises a certificate.
    """
    path = engine.path(auxiliary.problem, labels[auxiliary.source], EXACT)
    cold_start(path)
    for count, progress in enumerate(follow(path, engine.options), 1):
        done = judge(*path.point()[:2])
        engine.run.log(progress, path.system.take_inner_iterations())
        if done or engine.run.solved or (most is not None and count >= most and path.products > progress.objective):
            return
        if progress.error <= EXACT:
            if path.tol <= TUNING.least_tol:
                return
            path.tighten()  # the check of the problem's own rows can be harder to pass
