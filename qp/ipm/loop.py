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
from qp.ipm.start import recentre
from qp.problem import Problem
from qp.run import Run
from qp.team import Team
from qp.verify import Verifier

_PROGRESS = 0.8  # the share to which an error must fall for that to count
_MOST_RECENTRINGS = 3
_PATIENCE = 15  # iterations without progress


class Engine(NamedTuple):
    """What all the interior-point solves of one run share. `weights` has the central path's weight for each label."""

    run: Run
    backend: Backend
    team: Team
    options: Options
    weights: Floats | None = None

    def path(self, problem: Problem, labels: Ints, tol: float) -> Path:
        """Scale and analyse a problem, which has one label for each column and then for each row."""
        run = self.run
        with run.phase("setup"):
            verifier = run.verifier if problem is run.problem else Verifier(problem)
            model = Model(verifier, None if self.weights is None else self.weights[labels], self.team)
        run.check_limits()
        with run.phase("analyse"):
            kkt = self.backend(KKTMatrix(model.matrix, model.columns, labels, self.team, run.check_limits))
        return Path(model, NewtonSystem(model, kkt, run), tol)


def follow(path: Path, options: Options, patience: int = _PATIENCE) -> Iterator[Progress]:
    """Iterate from the path's point until the linear algebra breaks down, or nothing that matters improves."""
    records = np.full(3, np.inf)
    iteration = improved = jammed = recentrings = 0
    patience *= 10 if options.correctors == "long-step" else 1
    path.measure()
    while iteration - improved < patience and (prediction := path.predict()) is not None:
        iteration += 1
        steps = choose_steps(path, *prediction, options, iteration)
        path.advance(steps)
        if P("DEBUG",0): print(f"   steps {steps.primal:.3f} {steps.dual:.3f} aff {prediction[0][0]:.3f} {prediction[0][1]:.3f} reg {path._regularisation.values[0]:.0e} {path._regularisation.values[1]:.0e} err {path.system.error:.1e} mu {path.progress.mu:.1e} x {path.progress.largest_x:.1e} y {path.progress.largest_y:.1e}", path.system._run.info['refinements'], flush=True)
        before = path.progress
        jammed = jammed + 1 if max(steps) < P("JAM", 0.15) and max(before[1:3]) > path.tol else 0
        if jammed == P("JAMN", 3) and recentrings < _MOST_RECENTRINGS:
            recentre(path)
            recentrings, jammed = recentrings + 1, 0
            records[:] = np.inf
        now = path.measure()
        path.adapt_regularisation(steps, before)
        if now.error == np.inf:
            return
        yield now
        floors = (1e-2 * path.tol, 1e-2 * path.tol, path.least_mu)
        errors = np.maximum((now.primal_residual, now.dual_residual, now.mu), floors)
        if (better := errors < _PROGRESS * records).any():
            records[better], improved = errors[better], iteration
