"""The Newton system of the barrier problem, and the correction of its curvature.

With the slacks eliminated, it is

    [ W + S + shift   J' ] [  dx ]   [ dual side   ]
    [ J              -D  ] [ -dy ] = [ primal side ],

where W is the Hessian of the Lagrangian, S holds the barrier's curvatures z/distance, and D is their inverse for an
inequality and zero for an equation. It is factored with a little added to D and the rows as first pivots. The
remaining pivots are then all positive exactly if the matrix has the inertia of a minimum.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from decomp.nonlinear.barrier import Barrier
from qp.arrays import Floats, Ints, Sparse, entry_rows
from qp.linalg.gmres import Gmres
from qp.run import Run

# D is raised by this fraction of each row's likely pivot. Half the digits of W then survive their elimination.
_SOFTNESS = 1e-8
_FLAT = 1e-2  # the least curvature that this estimate assumes, for a variable of size 1
_PROBES = 8  # Lanczos steps in the search for negative curvature
_PROBE_ACCURACY = 1e-6
_LARGEST_SHIFT = 1e30
_MOST_REFINEMENTS = 20


class Backend(Protocol):
    """Solves systems with one pattern."""

    sees_inertia: bool
    inexact: bool  # whether it decides the accuracy of a solve itself, which is then not refined

    @property
    def forcing(self) -> float:
        """The residual that a solve may leave, as a fraction of the current KKT errors."""
        ...

    def factor(self, matrix: Sparse, diagonal: Floats, size: float) -> bool:
        """Prepare for `matrix` plus `diagonal`, and say if the pivots had their signs. `size` is that of W."""
        ...

    def solve(self, rhs: Floats, target: float) -> tuple[Floats, int]:
        """A solution, whose residual need not be below `target` in norm, and the inner iterations that it took."""
        ...


# From the pattern, the sign of each pivot, and the places of the unknowns among the user's columns and then rows.
MakeBackend = Callable[[Sparse, Ints, Ints], Backend]


class Breakdown(Exception):
    """The loop cannot go on; the text says why."""


class Step(NamedTuple):
    v: Floats
    y: Floats


class NewtonSystem:
    def __init__(self, run: Run, barrier: Barrier, make_backend: MakeBackend) -> None:
        self._run, self._barrier, self._make_backend = run, barrier, make_backend
        self._counts = (-1, -1)
        self._last_shift = 0.0
        self._error = np.inf
        self.inner_iterations = 0
        run.info.update(factorisations=0, curvature_corrections=0)

    def step(
        self, v: Floats, hessian: Sparse, curvature: Floats, sides: Step, error: float, softness: float = 0.0
    ) -> Step:
        """Solve  (W + curvature + shift) dv - G'dy = sides.v,  G dv + softness dy = sides.y.

        The shift is the first of a rising sequence that gives the right inertia.
        Where the inertia is unknown, the curvature along the step must be positive.
        """
        self._load(hessian, self._barrier.jacobian(v))
        self._flat = _FLAT / np.maximum(1, np.abs(v[: self._barrier.columns.size])) ** 2
        self._error, shift = error, 0.0
        while shift < _LARGEST_SHIFT:
            self._run.check_limits()
            if self._factor(curvature + shift, softness):
                step = self.solve(sides)
                if np.isfinite(step.v.sum() + step.y.sum()) and self._convex(step, sides, hessian, curvature + shift):
                    self._last_shift = shift or self._last_shift
                    return step
            self._run.info["curvature_corrections"] += 1
            growth, first = (8, max(1e-20, self._last_shift / 3)) if self._last_shift else (100, 1e-4)
            shift = growth * shift or first
        raise Breakdown("no shift of the Hessian made the Newton system solvable")

    @property
    def uncorrected(self) -> bool:
        """Whether the steps are taken as the backend gives them, however far they are from Newton's."""
        return self._backend.forcing == np.inf

    def solve(self, sides: Step) -> Step:
        """Solve the last system for other right-hand sides."""
        n, inequalities = self._barrier.columns.size, self._barrier.inequalities
        rhs = np.concatenate([sides.v[:n], sides.y])
        rhs[n + inequalities] += self._give * sides.v[n:]
        with self._run.phase("solve"):
            solution = self._refined(rhs)
        dy = -solution[n:]
        slacks = self._give * (sides.v[n:] - dy[inequalities])
        # A slack far from its bounds would magnify the error of dy, so it takes up the error of its row.
        slacks -= np.where(self._give > 1, (rhs - self._matrix @ solution)[n + inequalities], 0.0)
        return Step(np.append(solution[:n], slacks), dy)

    def _refined(self, rhs: Floats) -> Floats:
        """GMRES removes the effect of the raised D, which plain refinement does too slowly near a solution."""
        matrix, weights = self._matrix, self._weights
        target = max(self._backend.forcing * self._error, 1e-14 * float(np.linalg.norm(weights * rhs)))

        def step(v: Floats) -> tuple[Floats, Floats]:
            direction = self._backsolve(v / weights, max(target / first, 1e-6))
            return direction, weights * (matrix @ direction)

        solution = self._backsolve(rhs, target)
        if self._backend.inexact:
            return solution
        residual = weights * (rhs - matrix @ solution)
        if not (first := float(np.linalg.norm(residual))) > target:
            return solution
        correction, left, _ = Gmres(step, rhs.size).solve(residual, target, _MOST_REFINEMENTS)
        # Little progress means dependent rows that contradict each other, where the raised D is what gives a step.
        return solution + correction if left <= max(target, first / 10) else solution

    def _convex(self, step: Step, sides: Step, hessian: Sparse, curvature: Floats) -> bool:
        if self._backend.sees_inertia or self.uncorrected:
            return True
        dx = np.zeros(hessian.shape[0])
        dx[self._barrier.columns] = step.v[: self._barrier.columns.size]
        if dx @ (hessian @ dx) + curvature @ step.v**2 + abs(step.y @ sides.y) < 0:
            return False
        return self._backend.inexact or not (self._last_shift and self._finds_saddle())

    def _finds_saddle(self) -> bool:
        """A step with positive curvature can still lead to a saddle point, so a problem that has shown negative
        curvature is searched for more. The leading block of the inverse is positive definite exactly if the inertia
        is right, and Lanczos' method soon finds a negative eigenvalue of it."""
        n, size = self._barrier.columns.size, self._matrix.shape[0]
        basis, images = np.zeros((2, min(n, _PROBES), n))
        v = np.random.default_rng(0).normal(size=n)
        for k in range(len(basis)):
            basis[k] = v / np.linalg.norm(v)
            with self._run.phase("solve"):
                images[k] = self._backsolve(np.append(basis[k], np.zeros(size - n)), _PROBE_ACCURACY)[:n]
            projected = basis[: k + 1] @ images[: k + 1].T
            values = np.linalg.eigvalsh(np.nan_to_num(projected + projected.T))
            if values[0] < -10 * np.abs(projected - projected.T).max() - _PROBE_ACCURACY * abs(values[-1]):
                return True
            v = images[k] - (basis @ images[k]) @ basis
            if not np.linalg.norm(v) > _PROBE_ACCURACY * np.linalg.norm(images[k]):
                break
        return False

    def _backsolve(self, rhs: Floats, target: float) -> Floats:
        self._run.check_limits()
        solution, iterations = self._backend.solve(rhs, target / 2)
        self.inner_iterations += iterations
        return solution

    def _factor(self, curvature: Floats, softness: float) -> bool:
        n, matrix = self._barrier.columns.size, self._matrix
        self._give = 1 / np.maximum(curvature[n:], 1e-30)
        diagonal = np.append(curvature[:n], np.full(matrix.shape[0] - n, -softness))
        diagonal[n + self._barrier.inequalities] -= self._give
        matrix.data[self._diagonal] = self._own_diagonal + diagonal
        stiffness = np.maximum(self._bends + curvature[:n], self._flat)
        soft = _SOFTNESS * (self._squares @ (1 / stiffness))
        regularisation = np.append(np.zeros(n), -np.where(soft > 0, soft, _SOFTNESS))
        self._weights = np.append(np.ones(n), 1 / np.sqrt(np.maximum(1, -diagonal[n:])))
        self._run.info["factorisations"] += 1
        with self._run.phase("factor"):
            return self._backend.factor(matrix, regularisation, float(self._bends.max(initial=1)))

    def _load(self, hessian: Sparse, jacobian: Sparse) -> None:
        if self._counts != (hessian.nnz, jacobian.nnz):
            with self._run.phase("analyse"):
                self._analyse(hessian, jacobian)
        matrix, n = self._matrix, self._barrier.columns.size
        matrix.data[:] = self._scales * np.concatenate([[0.0], hessian.data, jacobian.data])[self._sources]
        self._own_diagonal = matrix.data[self._diagonal]
        self._bends = np.bincount(self._bend_rows, np.abs(matrix.data[self._in_hessian]), n)
        self._squares.data[:] = matrix.data[self._in_jacobian] ** 2

    def _analyse(self, hessian: Sparse, jacobian: Sparse) -> None:
        """Lay the matrix out by numbering the entries of its parts, with 0 for a diagonal entry that they lack."""
        barrier, (m, n) = self._barrier, jacobian.shape
        W, J = (
            sp.csr_array((2.0 * (start + np.arange(part.nnz)), part.indices, part.indptr), part.shape)
            for start, part in ((1, hessian), (1 + hessian.nnz, jacobian))
        )
        places = np.append(barrier.columns, n + barrier.rows)
        whole = sp.block_array([[W, J.T], [J, sp.csr_array((m, m))]], format="csr") + sp.eye_array(m + n)
        self._matrix = matrix = sp.csr_array(whole[places][:, places])
        matrix.sort_indices()
        rows, columns, free = entry_rows(matrix), matrix.indices, barrier.columns.size
        scales = np.append(np.ones(free), barrier.row_scale)
        self._sources, self._scales = matrix.data.astype(np.int64) // 2, scales[rows] * scales[columns]
        self._diagonal = np.flatnonzero(rows == columns)
        self._in_hessian = np.flatnonzero((rows < free) & (columns < free))
        self._in_jacobian = np.flatnonzero((rows >= free) & (columns < free))
        self._bend_rows, self._squares = rows[self._in_hessian], matrix[free:, :free]
        matrix.data[:] = self._scales * np.concatenate([[0.0], hessian.data, jacobian.data])[self._sources]
        self._backend = self._make_backend(matrix, np.where(places < n, 1, -1), places)
        self._counts = hessian.nnz, jacobian.nnz
