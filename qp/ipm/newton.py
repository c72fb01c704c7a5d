"""The Newton system: a backend's solves, refined until they are as accurate as the iteration needs."""

from collections.abc import Callable

import numpy as np

from qp.arrays import Floats
from qp.ipm import kernels
from qp.ipm.kkt import KKT
from qp.ipm.model import Model
from qp.ipm.tuning import TUNING
from qp.run import Run
from qp.runtime.simd import vectors


class NewtonSystem:
    """`error` is the worst residual since the last factorisation, as a multiple of the residual that is allowed.

    If a solve has had to be refined since then, `missed` says whose equations were worse: 0 for columns, 1 for rows.
    It speaks of the latest such solve, unless an earlier one has failed.
    The solves of a `precise` one are taken as they are, because a residual in doubles would only show its own rounding.
    A `hasty` system gives up a refinement that gains nothing at first, which is mostly the sign of a lost pivot.
    """

    def __init__(self, model: Model, analyse: Callable[[], KKT], run: Run) -> None:
        self._model, self._analyse, self._run = model, analyse, run
        self._kkt: KKT | None = None
        kkt = self._backend()
        self._residual, self._correction, *arrays = vectors(*[model.size] * 6)
        self.arrays = kernels.System(*arrays)
        self.error, self._errors = 0.0, np.zeros(2)
        self.missed: int | None = None
        self._inner_iterations = 0
        self.effort, self._inexact = kkt.effort, getattr(kkt, "inexact", False)
        self.flops: float | None = getattr(kkt, "flops", None)
        self.precise: bool = getattr(kkt, "precise", False)
        self._sums = np.zeros((len(model.segments), kernels.SUMS))
        self._allowed = np.ones(2)
        self._tolerance = 0.0
        self._trusted = self.hasty = False
        self._credit = 0  # the further factors for which the last one that was checked vouches
        for count in ("factorisations", "backsolves", "refinements"):
            run.info.setdefault(count, 0)

    def factor(self, dual_error: float, primal_error: float, smallest_size: float, trust: bool = False) -> bool:
        """Factor for `arrays.diagonal`. Solves may leave the given relative errors in the two sets of equations."""
        self._allowed[:] = dual_error, primal_error
        self._tolerance = min(dual_error, primal_error) * smallest_size
        # Accuracy fades over several iterations, so a very good factor vouches for the next few.
        self._trusted = self._credit > 0 and trust
        self._credit, self.missed, self.error = self._trusted * (self._credit - 1), None, 0.0
        self._run.info["factorisations"] += 1
        with self._run.phase("factor"):
            return self._backend().factor(self.arrays.diagonal)

    def solve(self, out: Floats) -> None:
        """Solve for `arrays.rhs`. A factor whose solution was far better than needed is not checked again."""
        self._run.info["backsolves"] += 1
        self._backsolve(self.arrays.rhs, out)
        if self._trusted or self._inexact or self.precise:
            return
        error = self._measure(out)
        self._trusted = error < TUNING.trusted_solve
        self._credit = sum(max(error, self.error) < level for level in TUNING.vouching_solves)
        if error > 1:
            if self.error <= TUNING.failed_solve:
                self.missed = int(self._errors.argmax())
            error = self._refine(out, error)
        self.error = max(self.error, error) if error == error else np.inf

    def distrust(self) -> None:
        """The iterate has been moved, so the factors so far say nothing of the next."""
        self._credit = 0

    def release(self) -> None:
        """Make room for another system's backend, as a cluster holds only one. The next `factor` analyses anew."""
        self._kkt = None

    def take_inner_iterations(self) -> int:
        """The backend's inner iterations since the last call."""
        count, self._inner_iterations = self._inner_iterations, 0
        return count

    def _backend(self) -> KKT:
        if self._kkt is None:
            with self._run.phase("analyse"):
                self._kkt = self._analyse()
        return self._kkt

    def _backsolve(self, rhs: Floats, out: Floats) -> None:
        with self._run.phase("solve"):
            self._inner_iterations += self._backend().solve(rhs, out, self._tolerance)

    def _measure(self, solution: Floats) -> float:
        self._find_residual(self.arrays, solution, self._residual)
        self._errors = self._model.group.largest(self._sums[:, 0].reshape(-1, 2).max(axis=0)) / self._allowed
        return float(self._errors.max())

    def _find_residual(self, system: kernels.System, solution: Floats, out: Floats) -> None:
        model = self._model
        model.sweep(
            kernels.system_residual, model.data, system, solution, model.sharing.others(solution), out, self._sums
        )

    def _refine(self, solution: Floats, error: float) -> float:
        """One step of plain refinement, which mostly suffices; then conjugate residuals, which mend the few
        directions that raised pivots have spoilt."""
        self._run.info["refinements"] += 1
        self._backsolve(self._residual, self._correction)
        solution += self._correction
        if (refined := self._measure(solution)) <= 1:
            return refined
        if not refined < error:
            solution -= self._correction
            refined = self._measure(solution)
        return self._conjugate_residuals(solution, refined)

    def _conjugate_residuals(self, solution: Floats, error: float) -> float:
        model, total = self._model, self._model.group.total
        scale = self.arrays.size * np.repeat(self._allowed, [model.columns, model.rows])
        homogeneous = self.arrays._replace(rhs=np.zeros(model.size))
        trial, errors = solution.copy(), [error]
        basis: list[tuple[Floats, Floats]] = []
        while _worth_refining(errors, self.hasty):
            self._run.info["refinements"] += 1
            step, image = np.empty(model.size), np.empty(model.size)
            self._backsolve(self._residual, step)
            self._find_residual(homogeneous, step, image)
            image /= -scale
            for earlier_step, earlier_image in basis:
                overlap = total(image @ earlier_image)
                step -= overlap * earlier_step
                image -= overlap * earlier_image
            if not 0 < (norm := np.sqrt(total(image @ image))) < np.inf:
                break
            basis.append((step / norm, image / norm))
            trial += total(image @ (self._residual / scale)) / norm**2 * step
            errors.append(self._measure(trial))
            if errors[-1] < min(errors[:-1]):
                solution[:] = trial
        return min(errors)


def _worth_refining(errors: list[float], hasty: bool) -> bool:
    """Whether another step of conjugate residuals may help."""
    if min(errors) <= 1 or len(errors) >= TUNING.most_refinements:
        return False
    if hasty and len(errors) == 2:
        return errors[1] < TUNING.progress * errors[0]
    return len(errors) <= TUNING.refinement_patience or errors[-1] < errors[-1 - TUNING.refinement_patience] / 2
