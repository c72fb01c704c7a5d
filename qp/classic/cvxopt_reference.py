"""CVXOPT's cone QP solver, as a reference.

The iteration is CVXOPT's own. It is given the problem as operators and a regularised solver for its Newton systems,
which lifts its demand for full rank. Those callbacks are also where each iterate is seen and where limits are kept.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import cvxopt
import cvxopt.solvers
import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Sparse
from qp.classic.equality_form import system
from qp.classic.equality_form.box import ERROR, ITERATIONS, UNIT, measure
from qp.classic.equality_form.engine import Engine
from qp.classic.equality_form.form import as_csr, make_box
from qp.classic.equality_form.supervision import pursue
from qp.problem import Problem
from qp.run import Run
from qp.runtime.team import Tick, no_limit
from qp.settings import require_count

_REGULARISATION = 1e-11  # far above the factor's rounding, and small enough for refinement to remove
_STIFFEST = 1e-5  # to which it may grow if solves fail
_STALL = 25  # iterations without a new least error; CVXOPT has no test of its own for a problem without solution
_FAR = 1e5  # a scaled bound beyond this drags CVXOPT's least-squares start away with it


@dataclass(frozen=True)
class Options:
    """`refinement` is CVXOPT's option of that name: the steps of iterative refinement per Newton system."""

    refinement: int = 1

    def __post_init__(self) -> None:
        require_count("refinement", self.refinement)


def solve(run: Run, options: Options) -> None:
    pursue(run, lambda problem: Subproblem(problem, sp.csr_array((0, problem.shape[1])), options, run.check_limits))


class _Done(Exception):
    """Leaves CVXOPT's loop."""


class _Passing(Exception):
    """Carries the error of a caller's callback out of CVXOPT's loop."""


@contextmanager
def _leaving() -> Iterator[None]:
    try:
        with suppress(_Done, ArithmeticError):
            yield
    except _Passing as passing:
        raise passing.args[0] from None


class Subproblem(Engine):
    """In CVXOPT's terms: minimise x'Px/2 + q'x subject to Gx <= h and Ax = b, over the columns that can move."""

    patience = 100

    def __init__(self, problem: Problem, G: Sparse, options: Options | None = None, tick: Tick = no_limit) -> None:
        self.options = options or Options()
        self.box = box = make_box(problem, G)
        self.system, self.ldl = system.make_system(box, hessian=True, tick=tick)
        n, matrix = box.z.size, as_csr(box.matrix)
        self._hard = slice(n, n + problem.shape[0])
        self._movable = movable = np.flatnonzero(box.lower < box.upper)
        self._base = np.where(box.lower < box.upper, 0.0, box.lower)
        self._Q, self._A, self._soft = -matrix[:n, :n], matrix[self._hard, :n], matrix[self._hard.stop :, :n]
        self._soft_transpose, self._movable_A = self._soft.T, self._A[:, movable]
        self._movable_transpose = self._movable_A.T
        limits = np.concatenate([-box.lower[movable], box.upper[movable]])
        finite = np.flatnonzero(np.isfinite(limits))
        self._h, self._column = limits[finite], np.tile(np.arange(movable.size), 2)[finite]
        self._side = np.where(finite < movable.size, -1.0, 1.0)

    def follow(self, warm: bool, watch: Callable[[], bool], tick: Callable[[], None]) -> None:
        box, seen, least, stalled = self.box, {}, np.inf, 0
        self._regularisation, self.system.counts[system.MISSED] = _REGULARISATION, 0

        def visit(x: Floats, y: Floats) -> None:
            nonlocal least, stalled
            self._adopt(x, y)
            stalled = 0 if box.tally[ERROR] < least else stalled + 1
            least = min(least, box.tally[ERROR])
            try:
                done = watch()
            except (ArithmeticError, ValueError) as error:  # CVXOPT would take it for a breakdown of its own
                raise _Passing(error) from None
            if done or stalled > _STALL or box.tally[ERROR] == np.inf:
                raise _Done

        def operator(name: str, forward: Callable[[Floats], Floats], backward: Callable[[Floats], Floats]) -> Any:
            def apply(u: Any, v: Any, alpha: float = 1.0, beta: float = 0.0, trans: str = "N") -> None:
                seen[name + trans] = vector = _view(u)
                _view(v)[:] = alpha * (forward if trans == "N" else backward)(vector) + beta * _view(v)

            return apply

        def kktsolver(scaling: dict[str, Any]) -> Callable[..., None]:
            if seen:  # CVXOPT has just computed its residuals, so the operators last saw the iterate
                visit(seen["PN"], seen["AT"])
            return self._newton_solver(_view(scaling["di"]), tick)

        unit = box.tally[UNIT]
        q = (box.linear[: box.z.size] + self._hessian_times(self._base))[self._movable] / unit
        b = box.linear[self._hard] - self._A @ self._base
        with _leaving(), np.errstate(all="ignore"):
            if not self._h.size:
                return self._without_bounds(q, b, visit, tick)
            exact = {"abstol": 1e-300, "reltol": 1e-300, "feastol": 1e-300, "maxiters": 10**9}  # `watch` decides
            _coneqp(
                P=operator("P", self._P_times, self._P_times),
                q=cvxopt.matrix(q),
                G=operator("G", self._G_times, self._G_transpose_times),
                h=cvxopt.matrix(self._h),
                A=operator("A", self._movable_A.dot, self._movable_transpose.dot),
                b=cvxopt.matrix(b, (b.size, 1), "d"),
                initvals=self._start(warm),
                kktsolver=kktsolver,
                options={"show_progress": False, "refinement": int(self.options.refinement), **exact},
            )

    def _without_bounds(self, q: Floats, b: Floats, visit: Callable[..., None], tick: Callable[[], None]) -> None:
        """With no inequality, CVXOPT's method is a single Newton system. Repeating it removes the regularisation."""
        x, y, none = np.zeros(q.size), np.zeros(b.size), np.zeros(0)
        newton = self._newton_solver(none, tick)
        for _ in range(_STALL):
            dx, dy = -q - self._P_times(x) - self._movable_transpose @ y, b - self._movable_A @ x
            newton(dx, dy, none)
            x, y = x + dx, y + dy
            visit(x, y)

    def _start(self, warm: bool) -> dict[str, Any] | None:
        """The box's point moved inside by the size of its error, or None for CVXOPT's own start."""
        box, unit = self.box, self.box.tally[UNIT]
        if warm:
            margin = float(np.clip(measure(box), 1e-4, 1.0))
            x, y, z = box.point[self._movable], -box.point[self._hard] / unit, box.z[self._movable] / unit
        elif np.abs(self._h).max() > _FAR:
            margin, x = 1.0, np.clip(0.0, box.lower, box.upper)[self._movable]
            y, z = np.zeros(self._A.shape[0]), np.zeros(x.size)
        else:
            return None
        slack = np.maximum(self._h - self._G_times(x), margin)
        parts = {"x": x, "y": y, "s": slack, "z": np.maximum(-self._G_times(z), margin**2 / slack)}
        return {name: cvxopt.matrix(part, (part.size, 1), "d") for name, part in parts.items()}

    def _newton_solver(self, inverse_scaling: Floats, tick: Callable[[], None]) -> Callable[..., None]:
        """The solver of [P, A', G'; A, 0, 0; G, 0, -W^2], which returns Wz in place of z."""
        box, wanted, unit, movable = self.box, self.system.wanted, self.box.tally[UNIT], self._movable
        if self.system.counts[system.MISSED]:
            self._regularisation = min(100 * self._regularisation, _STIFFEST)
        barrier = np.bincount(self._column, inverse_scaling**2, movable.size)
        wanted[:] = box.diagonal
        wanted[: box.z.size] = -system.PINNED
        wanted[movable] = -box.diagonal[movable] - unit * (barrier + self._regularisation)
        wanted[self._hard] = self._regularisation / unit
        self._factor(tick)

        def newton(*vectors: Any) -> None:
            x, y, z = map(_view, vectors)
            rhs, step = np.zeros(wanted.size), np.empty(wanted.size)
            rhs[movable], rhs[self._hard] = -unit * (x + self._G_transpose_times(inverse_scaling**2 * z)), y
            system.solve(self.system, rhs, step)
            x[:], y[:] = step[movable], -step[self._hard] / unit
            z[:] = inverse_scaling * (self._G_times(x) - z)

        return newton

    def _adopt(self, x: Floats, y: Floats) -> None:
        box, n, soft = self.box, self.box.z.size, slice(self._hard.stop, None)
        box.point[self._movable] = x
        box.point[:n] = np.clip(box.point[:n], box.lower, box.upper)
        box.point[self._hard] = -box.tally[UNIT] * y
        box.point[soft] = -(self._soft @ box.point[:n]) / box.diagonal[soft]
        box.tally[ITERATIONS] += 1
        measure(box)

    def _hessian_times(self, x: Floats) -> Floats:
        product = self._Q @ x + self.box.diagonal[: x.size] * x
        if self._soft.nnz:
            product += self._soft_transpose @ (self._soft @ x / self.box.diagonal[self._hard.stop :])
        return product

    def _P_times(self, x: Floats) -> Floats:
        full = np.zeros(self.box.z.size)
        full[self._movable] = x
        return self._hessian_times(full)[self._movable] / self.box.tally[UNIT]

    def _G_times(self, x: Floats) -> Floats:
        return self._side * x[self._column]

    def _G_transpose_times(self, z: Floats) -> Floats:
        return np.bincount(self._column, self._side * z, self._movable.size).astype(float)


def _coneqp(**arguments: Any) -> None:
    """Call CVXOPT. It reports a breakdown of its arithmetic as a ValueError, which here just ends the iteration."""
    try:
        cvxopt.solvers.coneqp(**arguments)
    except ValueError as error:
        if "domain error" not in str(error) and "Rank(" not in str(error):
            raise


def _view(vector: Any) -> Floats:
    """A NumPy view of a CVXOPT column."""
    return np.asarray(vector).reshape(-1) if len(vector) else np.zeros(0)
