"""An iterate on its way along the central path, and the named steps that move it."""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats
from qp.ipm import kernels
from qp.ipm.kernels import Iterate
from qp.ipm.model import Model
from qp.ipm.newton import NewtonSystem
import os
P = lambda k, d: float(os.environ.get(k, d))

_REGULARISATION = P("REG", 1e-10)
_MOST_REGULARISATION = 1e-4
ACC1, ACC2 = P("ACC1", 1e-2), P("ACC2", 1e-4)

class Progress(NamedTuple):
    """The loop's own estimates of what the check on the original data will find."""

    objective: float
    primal_residual: float
    dual_residual: float
    gap: float
    mu: float
    largest_x: float
    largest_y: float

    @property
    def error(self) -> float:
        errors = (self.primal_residual, self.dual_residual, self.gap)
        return max(errors) if sum(errors) + self.objective * 0 < np.inf else np.inf


class Steps(NamedTuple):
    """The primal and dual step at which a direction meets the boundary; either may exceed 1."""

    primal: float
    dual: float


class Path:
    def __init__(self, model: Model, system: NewtonSystem, tol: float) -> None:
        self.model, self.system, self._tol = model, system, tol
        pairs = model.data.owner.size
        self.at, self.direction, self._corrector = (
            Iterate(np.zeros(model.size), np.zeros(model.size), np.empty(pairs), np.empty(pairs)) for _ in range(3)
        )
        self._nowhere = Iterate(*(np.empty(0) for _ in range(4)))
        self._kept = self._nowhere._replace(v=np.empty(model.size), z=np.empty(pairs))
        self._kept_error = np.inf
        self._sums = np.zeros((len(model.segments), kernels.SUMS))
        self._plan = np.zeros(7)
        self._smallest_size = 1.0
        self.total_weight = float(model.data.weight[model.data.owner].sum()) or 1.0
        self.regularisation = _REGULARISATION
        self.progress = Progress(*[np.inf] * 7)

    def measure(self) -> Progress:
        """Linearise at the current point."""
        model, r = self.model, self.regularisation
        model.sweep(kernels.linearise, model.data, self.at, self.system.arrays, self.direction, r, r, self._sums)
        products, linear, curvature, dual_drift, primal_drift = self._sums[:, : kernels.PRIMAL].sum(axis=0).tolist()
        primal, dual, inverse_size = self._sums[:, kernels.PRIMAL : kernels.LARGEST].max(axis=0).tolist()
        self._smallest_size = 1 / inverse_size if inverse_size else 1.0
        value = model.objective_scale * (linear + curvature / 2 if model.quadratic else linear)
        objective = value + model.problem.offset
        gap = model.objective_scale * max(products, abs(dual_drift), abs(primal_drift))
        gap /= model.objective_unit + min(abs(value), abs(objective))
        largest = self._sums[:, kernels.LARGEST].reshape(-1, 2).max(axis=0).tolist()
        self.progress = Progress(objective, primal, dual, gap, products / self.total_weight, *largest)
        return self.progress

    def predict(self) -> tuple[Steps, float] | None:
        """Factor, and find the affine direction: its steps and the mu that they would reach. None is a breakdown."""
        while not self._solve_affine():
            if not self.regularise(100.0):
                return None
            self.measure()
        model = self.model
        model.sweep(kernels.finish_affine, model.data, self.at, self.system.arrays, self.direction, self._sums)
        self._plan[:2] = 0.0
        steps = self._steps(*self._sums[:, 2:4].max(axis=0).tolist())
        first, second = (self._sums[:, :2].sum(axis=0) / self.total_weight).tolist()
        primal, dual, mu = min(1.0, steps.primal), min(1.0, steps.dual), self.progress.mu
        return steps, max(0.0, mu + primal * first - dual * (mu + first) + primal * dual * second)

    def correct(self, trial: Steps, low: float, high: float, second_order: float, weights: Floats) -> tuple[Floats, Floats]:
        """Find a corrector as `kernels.aim_corrector` describes, and return the steps for each of its weights."""
        model, arrays = self.model, self.system.arrays
        self._plan[2:] = *trial, low, high, second_order
        model.sweep(kernels.aim_corrector, model.data, self.at, arrays, self.direction, self._corrector, self._plan)
        self._plan[:2] = 0.0
        self.system.solve(self._corrector.v)
        arguments = (model.data, self.at, arrays, self.direction, self._corrector, weights, self._sums)
        model.sweep(kernels.finish_corrector, *arguments)
        primal, dual = 1 / np.maximum(self._sums.max(axis=0).reshape(2, -1), 1e-3)
        return (np.minimum(primal, dual),) * 2 if model.quadratic else (primal, dual)

    def accept(self, primal_weight: float, dual_weight: float) -> None:
        """Add the last corrector to the direction. The next pass over the vectors does the work."""
        self._plan[:2] = primal_weight, dual_weight

    def changes(self) -> tuple[Floats, Floats]:
        """The relative changes of t and z along the direction."""
        direction, corrector = self.direction, self._corrector
        return direction.t + self._plan[0] * corrector.t, direction.z + self._plan[1] * corrector.z

    def advance(self, steps: Steps) -> None:
        """Move along the direction, keeping a copy of the point that is left if it was the best."""
        best = self.progress.error < self._kept_error
        self._plan[2:4] = steps
        kept = self._kept if best else self._nowhere
        self.model.sweep(kernels.advance, self.model.data, self.at, self.direction, self._corrector, self._plan, kept)
        self._kept_error = min(self._kept_error, self.progress.error)

    def regularise(self, factor: float) -> bool:
        """Change the regularisation for the next linearisation, unless it is at its limit."""
        before = self.regularisation
        self.regularisation = float(np.clip(before * factor, 1e-16, _MOST_REGULARISATION))
        return self.regularisation != before

    def point(self) -> tuple[Floats, Floats, Floats]:
        """The current x, y and z, unscaled."""
        return self.model.unscaled(self.at.v, self.at.z)

    def best_point(self) -> tuple[Floats, Floats, Floats]:
        best = self._kept if self._kept_error < self.progress.error else self.at
        return self.model.unscaled(best.v, best.z)

    def _solve_affine(self) -> bool:
        # An error in the solve becomes a residual of the next point. It may be a small part of the residual that the
        # step removes, or so far below the gap that it will never be what holds the solve up.
        now = self.progress
        floor = max(1e-2 * self._tol, ACC2 * min(now.gap, 1e-2))
        allowed = (max(floor, ACC1 * residual) for residual in (now.dual_residual, now.primal_residual))
        if not self.system.factor(*allowed, self._smallest_size):
            return False
        self.system.solve(self.direction.v)
        return self.system.error < P("FAIL", 1e3)

    def _steps(self, primal_ratio: float, dual_ratio: float) -> Steps:
        primal, dual = 1 / max(primal_ratio, 1e-3), 1 / max(dual_ratio, 1e-3)
        return Steps(*[min(primal, dual)] * 2) if self.model.quadratic else Steps(primal, dual)
