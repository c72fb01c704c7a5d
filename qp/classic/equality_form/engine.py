"""A method at work on one box. An engine serves `qp.solve` and keeps the subproblem contract."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qp.arrays import Floats
from qp.classic.equality_form.box import (
    BEST_ERROR,
    INNER,
    INNER_FLOPS,
    ITERATIONS,
    PRODUCTS,
    UNIT,
    WORTH,
    Box,
    load,
    restore,
)
from qp.classic.equality_form.system import CALL_FLOPS, FACTORISATIONS, HELD, SOLVES, UPDATES, System
from qp.linalg.ldl import LDL
from qp.runtime.jit import Caller
from qp.subproblem.one_by_one import Answer

GOING, SPENT, WAITING = range(3)  # how a kernel left off: at its limit, with no hope of gain, or for a factor
TELLING = 1e-8  # a delta small enough for the gap to show what `Engine.vouches` guards against
_FLATTEST = 1e-10  # the delta that is assumed otherwise
_NEGLIGIBLE = 1e-9  # a scaled residual that may be all that rounding allows
_USEFUL = 1e-6  # the error up to which a point that missed its tolerance is still a good start
_VECTOR_FLOPS = 30  # per iteration and entry of the point


class Engine(ABC):
    """Subclasses set `box`, and `system` and `ldl` if they factor anything."""

    box: Box
    system: System
    ldl: LDL
    patience = 300  # the iterations that one attempt at a subproblem may take
    _warm = False

    @abstractmethod
    def follow(self, warm: bool, watch: Callable[[], bool], tick: Callable[[], None]) -> None:
        """Iterate from the box's point, or from a start of the method's own, until `watch` says True or it is no use.

        `watch` is called after each iteration, with the point measured. `tick` is called during long ones.
        """

    def solve(self, c: Floats, penalty: float, proximal: float, tol: float) -> Answer:
        """Solve from the last solution, and from scratch if there is none or that fails."""
        box = self.box
        if np.shape(c) != (box.given[0],):
            raise ValueError(f"c has shape {np.shape(c)}, expected ({box.given[0]},)")
        self._call(load, box, np.array(c, dtype=np.float64), float(penalty), float(proximal))
        for warm in (True, False) if self._warm else (False,):
            self._converge(warm, float(tol), box.tally[ITERATIONS] + self.patience)
            if box.tally[BEST_ERROR] <= tol:
                break
        size, converged = box.point.size, bool(box.tally[BEST_ERROR] <= tol)
        self._warm = bool(box.tally[BEST_ERROR] <= max(tol, _USEFUL))
        if not converged:
            box.point[:] = box.best[:size]
        return Answer(*self.unscale(box.best[:size], box.best[size:]), converged, int(box.tally[ITERATIONS]))

    def vouches(self, tol: float) -> bool:
        """Whether the point may be called optimal if its residuals and gap are within `tol`.

        Nearly dependent rows can hide huge multipliers, and so a wrong objective, behind a small residual r. Under a
        dual regularisation delta they show as a gap of up to |r|^2 / delta, which must be small or have been seen.
        """
        box, n = self.box, self.box.z.size
        residual = (box.linear - box.product)[n : n + box.given[1]]
        if self._telling() or np.abs(residual).max(initial=0) <= _NEGLIGIBLE:
            return True
        hidden = residual @ residual * box.tally[UNIT] / _FLATTEST
        return bool(hidden <= min(tol, _USEFUL) * box.tally[WORTH])  # a loose `tol` makes the rows no safer

    def _telling(self) -> bool:
        """Whether the gap itself would show such multipliers by now."""
        return False

    def unscale(self, point: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The caller's x, y and z."""
        n, m, _ = self.box.given
        out = np.empty(2 * n + m)
        self._call(restore, self.box, point, z, out)
        return out[:n], out[n : n + m], out[n + m :]

    def counts(self, inner_iterations: int) -> dict[str, float]:
        """The work since set-up. `flops` is an estimate from the other counts."""
        tally, counts = self.box.tally, self.system.counts
        flops = (
            counts[FACTORISATIONS] * self.ldl.flops
            + counts[SOLVES] * (4 * self.ldl.entries + 2 * self.system.matrix.values.size)
            + tally[PRODUCTS] * 2 * self.box.matrix.values.size
            + tally[ITERATIONS] * _VECTOR_FLOPS * self.box.point.size
            + tally[INNER_FLOPS]
        )
        return {
            "inner_iterations": inner_iterations,
            "factorisations": int(counts[FACTORISATIONS]),
            "updates": int(counts[UPDATES]),
            "solves": int(counts[SOLVES]),
            "products": int(tally[PRODUCTS]),
            "flops": int(flops),
        }

    @cached_property
    def _call(self) -> Caller:
        return Caller()

    def _converge(self, warm: bool, tol: float, limit: float) -> None:
        tally = self.box.tally
        self.follow(warm, lambda: tally[BEST_ERROR] <= tol or tally[ITERATIONS] >= limit, lambda: None)

    def _factor(self, tick: Callable[[], None]) -> None:
        """Factor the system for its wanted diagonal."""
        system = self.system
        system.diagonal[:] = np.nan  # matches no wanted diagonal, should the work be abandoned
        self.ldl.factor(system.matrix.values, system.wanted, tick)
        system.diagonal[:] = system.wanted
        system.counts[HELD] = 0
        system.counts[FACTORISATIONS] += 1


class KernelEngine(Engine):
    """A method whose iterations run in one kernel. A long factorisation is done outside, where it can be stopped."""

    @abstractmethod
    def _begin(self, warm: bool) -> None:
        """Choose the start, and measure it."""

    @abstractmethod
    def _iterate(self, tol: float, limit: float) -> int:
        """Iterate until the error is `tol` or the count is `limit`. Returns GOING, SPENT or WAITING."""

    def follow(self, warm: bool, watch: Callable[[], bool], tick: Callable[[], None]) -> None:
        self._begin(warm)
        going = True
        while going:
            going = self._advance(-1.0, self.box.tally[ITERATIONS] + 1, tick)
            if watch():
                return

    def _converge(self, warm: bool, tol: float, limit: float) -> None:
        tally, going = self.box.tally, True
        self._begin(warm)
        while going and tally[BEST_ERROR] > tol and tally[ITERATIONS] < limit:
            batch = 1 + CALL_FLOPS // (self.ldl.flops + self._sweep_flops * (1 + tally[INNER]))
            going = self._advance(tol, min(limit, tally[ITERATIONS] + batch), lambda: None)

    def _advance(self, tol: float, limit: float, tick: Callable[[], None]) -> bool:
        while (outcome := self._iterate(tol, limit)) == WAITING:
            self._factor(tick)
        return outcome == GOING

    @cached_property
    def _sweep_flops(self) -> float:
        """The work of an iteration, inner or outer, apart from the factorisation."""
        return 8 * self.ldl.entries + 6 * self.box.matrix.values.size + _VECTOR_FLOPS * self.box.point.size + 1
