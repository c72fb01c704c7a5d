"""The interior-point loop."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qp.arrays import Floats, Ints
from qp.ipm.correctors import choose_steps
from qp.ipm.kkt import KKT, Backend, KKTMatrix
from qp.ipm.model import Model
from qp.ipm.newton import NewtonSystem
from qp.ipm.options import Options
from qp.ipm.path import Path, Prediction, Progress, Steps
from qp.ipm.sharing import share
from qp.ipm.start import recentre
from qp.ipm.tuning import TUNING
from qp.presolve import Reduction
from qp.problem import Problem
from qp.result.memo import Memo
from qp.run import Run
from qp.runtime.memory import require_memory
from qp.runtime.team import Team

_BYTES_PER_UNKNOWN, _BYTES_PER_ENTRY = 240, 40
_ADVICE = "use fewer scenarios, or a coordination method such as benders"


class Engine(NamedTuple):
    """What all the interior-point solves of one run share. `weights` has the central path's weight for each label.

    `classes` go to the backend with the run's own problem, and have an entry for each of its columns and rows.
    """

    run: Run
    backend: Backend
    team: Team
    options: Options
    weights: Floats | None = None
    classes: Ints | None = None
    last_iteration: int | None = None  # of the run, after which this engine gives up
    after_step: Callable[[Path, Reduction], None] | None = None  # may settle the problem while the path waits

    def path(
        self,
        problem: Problem,
        labels: Ints,
        tol: float,
        classes: Ints | None = None,
        memo: Memo | None = None,
        by_bounds: bool = False,
    ) -> Path:
        """Scale and analyse a problem, which has one label for each column and then for each row."""
        run = self.run
        needed = _BYTES_PER_UNKNOWN * labels.size + _BYTES_PER_ENTRY * problem.A.nnz
        require_memory(needed, "the interior-point method", _ADVICE)
        with run.phase("setup"):
            weight = np.ones(labels.size) if self.weights is None else self.weights[labels]
            A, Q = problem.A, problem.Q
            patterns = (A.indptr, A.indices, np.array(A.shape), *(() if Q is None else (Q.indptr, Q.indices)))
            memo = memo.about(*patterns) if memo else Memo()
            model = Model(problem, weight, self.team, share(run.verifier.group, labels), memo.about(A.data), by_bounds)
        run.check_limits()

        def analyse() -> KKT:
            K, precedence = model.matrix, model.precedence(in_blocks=bool(labels.any()))
            kept = memo.about(labels, classes, precedence)
            return self.backend(
                KKTMatrix(K, model.columns, labels, self.team, run.check_limits, classes, precedence, kept)
            )

        system = NewtonSystem(model, analyse, run)
        run.info["factor_flops"] = max(run.info.get("factor_flops", 0.0), system.flops or 0.0)
        return Path(model, system, tol, self.options.correctors == "lifting")


def follow(path: Path, options: Options, tried: Prediction | None = None) -> Iterator[Progress]:
    """Iterate from the path's point until the linear algebra breaks down, or nothing that matters improves.

    A warm start is given up as soon as it jams, because a cold one is then the better bet. `tried` is the
    prediction of a caller that has just made one at this point.
    """
    records = np.full(3, np.inf)
    iteration = improved = jammed = stranded = recentrings = 0
    patience = TUNING.long_step_patience if options.correctors == "long-step" else TUNING.patience
    if tried is None:
        path.measure()
    while iteration - improved < patience and (prediction := tried or path.predict()) is not None:
        iteration, tried = iteration + 1, None
        steps = choose_steps(path, *prediction, options, iteration)
        if path.retreat():
            continue
        path.advance(steps)
        before, closed, now = path.progress, path.closing, path.measure()
        jammed = jammed + 1 if _stuck(steps, before, now, path.tol, path.warm) else 0
        if jammed == TUNING.jam and path.warm:
            return
        if jammed == TUNING.jam and recentrings < TUNING.most_recentrings:
            recentre(path)
            now, recentrings, jammed = path.measure(), recentrings + 1, 0
            records[:] = np.inf
        path.adapt_regularisation(steps, before)
        if now.error == np.inf:
            return
        if path.reprice():
            now, records[:] = path.measure(), np.inf
        path.clashes += path.clashing and _astray(now)
        if _worth_closing(path, before if closed else None):
            path.measure(closing=True)
        yield now
        stranded = stranded + 1 if path.stranded and now.gap > TUNING.progress * before.gap else 0
        if stranded == TUNING.stranded:
            return
        floors = (TUNING.below_tol * path.tol, TUNING.below_tol * path.tol, path.least_mu)
        errors = np.maximum((now.primal_residual, now.dual_residual, now.mu), floors)
        if (better := errors < TUNING.progress * records).any():
            records[better], improved = errors[better], iteration


def _astray(now: Progress) -> bool:
    """Whether huge multipliers have lost touch with the columns, as those of a merely distant solution do not."""
    return now.gap > TUNING.wide_clash and now.largest_y > TUNING.diverged and now.dual_residual > TUNING.astray


def _worth_closing(path: Path, before_closing: Progress | None) -> bool:
    """Whether only residuals are left, unless a closing step has just failed to cut them.

    Any other step centres. In a degenerate problem that makes long moves, whose regularisation leaves new residuals.
    """
    now = path.progress
    in_vain = before_closing is not None and now.error > TUNING.closing_gain * before_closing.error
    return path.may_close and now.error > path.tol and not in_vain


def _stuck(steps: Steps, before: Progress, now: Progress, tol: float, warm: bool) -> bool:
    """Whether an infeasible iterate has taken a step of the kind that a better start would cure.

    A large tree takes many short steps from any start. There the iterate shrinks, while one that began too small grows.
    """
    if max(steps) >= TUNING.short_step or max(before.primal_residual, before.dual_residual) <= tol:
        return False
    growing = now.largest_x > TUNING.growth[0] * before.largest_x or now.largest_y > TUNING.growth[1] * before.largest_y
    grown = max(now.largest_x, now.largest_y) > TUNING.grown
    return warm or (now.error > TUNING.settled and (growing or grown or max(steps) < TUNING.hopeless_step))
