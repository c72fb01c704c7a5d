"""The interior-point loop."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qp.arrays import Floats, Ints
from qp.ipm.correctors import choose_steps
from qp.ipm.kkt import Backend, KKTMatrix
from qp.ipm.model import Model
from qp.ipm.newton import NewtonSystem
from qp.ipm.options import Options
from qp.ipm.path import Path, Progress, P
from qp.ipm.start import cold_start
from qp.problem import Problem
from qp.run import Run
from qp.team import Team
from qp.verify import Verifier


class Engine(NamedTuple):
    """What all the interior-point solves of one run share."""

    run: Run
    backend: Backend
    team: Team
    options: Options

    def path(self, problem: Problem, labels: Ints, weights: Floats | None) -> Path:
        """Scale and analyse a problem. `labels` has one entry per vertex, and `weights` one per label."""
        run = self.run
        with run.phase("setup"):
            verifier = run.verifier if problem is run.problem else Verifier(problem)
            model = Model(verifier, None if weights is None else weights[labels], self.team)
        run.check_limits()
        with run.phase("analyse"):
            kkt = self.backend(KKTMatrix(model.matrix, model.columns, labels, self.team, run.check_limits))
        return Path(model, NewtonSystem(model, kkt, run), run.tol)


def follow(path: Path, options: Options) -> Iterator[Progress]:
    """Iterate from the path's point, until the linear algebra breaks down."""
    path.measure()
    iteration = 0
    while (prediction := path.predict()) is not None:
        iteration += 1
        steps = choose_steps(path, *prediction, options, iteration)
        path.advance(steps)
        if P("DEBUG",0): print(f"   steps {steps.primal:.3f} {steps.dual:.3f} aff {prediction[0][0]:.3f} {prediction[0][1]:.3f} reg {path.regularisation:.0e} err {path.system.error:.1e} mu {path.progress.mu:.1e} x {path.progress.largest_x:.1e} y {path.progress.largest_y:.1e}", path.system._run.info, flush=True)
        if path.system.error < 1 and path.regularisation > P("REG", 1e-10): path.regularise(0.1)
        if path.measure().error == np.inf:
            return
        yield path.progress


def solve(engine: Engine, labels: Ints, weights: Floats | None) -> None:
    run = engine.run
    with np.errstate(all="ignore"):
        path = engine.path(run.problem, labels, weights)
        with run.phase("start"):
            cold_start(path)
        try:
            for progress in follow(path, engine.options):
                point = run.offer(*path.point()) if progress.error <= run.tol else None
                inner, path.system.inner_iterations = path.system.inner_iterations, 0
                run.log(point or progress, inner)
                if run.solved:
                    return
        finally:
            if not run.solved:
                run.offer(*path.best_point())
