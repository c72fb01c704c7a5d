"""A method at work on one box. An engine serves `qp.solve` and keeps the subproblem contract."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qp.arrays import Floats
from qp.boxed.box import BEST_ERROR, INNER, ITERATIONS, PRODUCTS, Box, load, restore
from qp.boxed.system import FACTORISATIONS, SOLVES, UPDATES, System, is_stale
from qp.linalg.ldl import LDL
from qp.subproblem import Answer

_CALL_FLOPS = 3e7  # the work of one kernel call, after which Ctrl-C gets its turn
_VECTOR_FLOPS = 30  # per iteration, inner or outer, and entry of the point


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
        load(box, np.array(c, dtype=np.float64), float(penalty), float(proximal))
        for warm in (True, False) if self._warm else (False,):
            self._converge(warm, float(tol), box.tally[ITERATIONS] + self.patience)
            if box.tally[BEST_ERROR] <= tol:
                break
        self._warm = converged = bool(box.tally[BEST_ERROR] <= tol)
        size = box.point.size
        return Answer(*self.unscale(box.best[:size], box.best[size:]), converged, int(box.tally[ITERATIONS]))

    def unscale(self, point: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """The caller's x, y and z."""
        n, m, _ = self.box.given
        out = np.empty(2 * n + m)
        restore(self.box, point, z, out)
        return out[:n], out[n : n + m], out[n + m :]

    def counts(self, inner_iterations: int) -> dict[str, float]:
        """The work since set-up. `flops` is an estimate from the other counts."""
        tally, counts = self.box.tally, self.system.counts
        flops = (
            counts[FACTORISATIONS] * self.ldl.flops
            + counts[SOLVES] * (4 * self.ldl.entries + 2 * self.system.matrix.values.size)
            + tally[PRODUCTS] * 2 * self.box.matrix.values.size
            + (tally[ITERATIONS] + inner_iterations) * _VECTOR_FLOPS * self.box.point.size
        )
        return {
            "inner_iterations": inner_iterations,
            "factorisations": int(counts[FACTORISATIONS]),
            "updates": int(counts[UPDATES]),
            "solves": int(counts[SOLVES]),
            "products": int(tally[PRODUCTS]),
            "flops": int(flops),
        }

    def _converge(self, warm: bool, tol: float, limit: float) -> None:
        tally = self.box.tally
        self.follow(warm, lambda: tally[BEST_ERROR] <= tol or tally[ITERATIONS] >= limit, lambda: None)

    def _refresh(self, tick: Callable[[], None]) -> None:
        if is_stale(self.system):
            self.ldl.factor(self.system.matrix.values, self.system.diagonal, tick)


class KernelEngine(Engine):
    """A method whose iteration is two kernels, with the factorisation between them."""

    @abstractmethod
    def _begin(self, warm: bool) -> None:
        """Choose the start, and measure it."""

    @abstractmethod
    def _prepare(self) -> None:
        """Set the system's wanted diagonal."""

    @abstractmethod
    def _complete(self) -> bool:
        """Step and measure. Says whether it is worth going on."""

    @abstractmethod
    def _iterate(self, tol: float, limit: float) -> bool:
        """Whole iterations in one kernel, up to number `limit`. Says whether it is worth going on."""

    @cached_property
    def _sweep_flops(self) -> float:
        """The work of an iteration, inner or outer, apart from the factorisation."""
        return 8 * self.ldl.entries + 6 * self.box.matrix.values.size + _VECTOR_FLOPS * self.box.point.size + 1

    def follow(self, warm: bool, watch: Callable[[], bool], tick: Callable[[], None]) -> None:
        self._begin(warm)
        going = True
        while going:
            self._prepare()
            self._refresh(tick)
            going = self._complete()
            if watch():
                return

    def _converge(self, warm: bool, tol: float, limit: float) -> None:
        tally, sweep = self.box.tally, self._sweep_flops
        if self.ldl.flops + sweep > _CALL_FLOPS:
            return super()._converge(warm, tol, limit)
        self._begin(warm)
        while tally[BEST_ERROR] > tol and tally[ITERATIONS] < limit:
            batch = 1 + _CALL_FLOPS // (self.ldl.flops + sweep * (1 + tally[INNER]))
            if not self._iterate(tol, min(limit, tally[ITERATIONS] + batch)):
                return
