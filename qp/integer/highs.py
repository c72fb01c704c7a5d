"""One mixed-integer LP, solved by HiGHS's branch and cut.

HiGHS cannot pause such a search. So it runs on a thread of its own, while the caller's generator yields now and then;
closing the generator ends the search.
"""

import threading
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Mask, Sparse
from qp.simplex.highs import Outcome, Simplex

_POLL = 0.05  # seconds between two yields
_LINGER = 1.0  # seconds to wait for a search that has been told to stop; it then ends by itself
_EXACT = 1e-9  # the relative violation of a row that needs no repair
_BIG = 1e5  # times such an entry, what HiGHS would take for 0 in an integer column is no longer small
_PARALLEL_COLUMNS = 1 << 13  # a rule of HiGHS's presolve that can cut off the optimum of a mixed-integer problem
_Status = highspy.HighsModelStatus
_OUTCOMES = {
    _Status.kOptimal: Outcome.OPTIMAL,
    _Status.kInfeasible: Outcome.INFEASIBLE,
    _Status.kUnbounded: Outcome.UNBOUNDED,
    _Status.kUnboundedOrInfeasible: Outcome.UNBOUNDED,
    _Status.kSolutionLimit: Outcome.UNFINISHED,
}
# What pays on a hard problem, but takes most of the time on the small ones that a decomposition solves by the thousand.
_EXTRAS = (
    *(f"mip_heuristic_run_{name}" for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")),
    "mip_detect_symmetry",
    "mip_allow_restart",
)


class Mip:
    """minimise c'x + offset  subject to  row_lower <= Ax <= row_upper,  lower <= x <= upper,  x[integer] whole.

    The rows' entries should be of order 1. During and after a search, `points` has ever better points, `bound` is a
    proven lower bound, and `nodes` counts the nodes. `UNBOUNDED` comes with a point, and `UNFINISHED` says that the
    nodes are used up. A `light` search leaves out HiGHS's costly heuristics.
    """

    def __init__(
        self,
        c: Floats,
        A: Sparse,
        row_bounds: tuple[Floats, Floats],
        bounds: tuple[Floats, Floats],
        integer: Mask,
        offset: float = 0.0,
        light: bool = True,
    ) -> None:
        self._c, self._A, self._row_bounds, self._bounds = c, sp.csr_array(A), row_bounds, bounds
        self._integer, self._offset, self._unit = integer, offset, _cost_unit(c)
        self._options: dict[str, Any] = {"output_flag": False, "threads": 1, "small_matrix_value": 1e-12}
        self._options["presolve_rule_off"] = _PARALLEL_COLUMNS
        if light:
            self._options |= dict.fromkeys(_EXTRAS, False) | {"mip_feasibility_tolerance": 1e-7}
        if has_big_entries(self._A, integer):
            self._options["mip_feasibility_tolerance"] = _EXACT
        self._light = light
        self.points: list[Floats] = []
        self.bound, self.nodes = -np.inf, 0

    def search(
        self, gap: float, relative: float = 0.0, start: Floats | None = None, max_nodes: int | None = None
    ) -> Generator[None, None, Outcome]:
        """Search until the best point is within `gap`, or a `relative` part of its objective, of the bound.

        That point is then the last of `points`, with exactly whole numbers. HiGHS takes 1e-6 for 0, and a large
        coefficient can turn that into a real violation; the search is then repeated with a finer tolerance.
        """
        self._options |= {"mip_abs_gap": gap / self._unit, "mip_rel_gap": relative}
        self._options |= {} if max_nodes is None else {"mip_max_nodes": max_nodes}
        open_ended = np.isinf(np.where(self._c > 0, *self._bounds))[self._c != 0].any()
        for finer in ({}, {"mip_feasibility_tolerance": _EXACT, "presolve": "off"}):
            outcome = yield from self._run(self._c, self._options | finer, start)
            if outcome is Outcome.UNBOUNDED or (outcome is Outcome.INFEASIBLE and open_ended):  # HiGHS confuses them
                outcome = yield from self._run(np.zeros_like(self._c), self._options | finer, start)
                outcome = Outcome.UNBOUNDED if outcome is Outcome.OPTIMAL else outcome
            if not self.points and outcome not in (Outcome.OPTIMAL, Outcome.FAILED):
                return outcome
            if self.points and outcome is not Outcome.FAILED and (yield from self._repair(outcome is Outcome.OPTIMAL)):
                return outcome
        return Outcome.FAILED

    def solve(self, check_limits: Callable[[], None], *arguments: Any, **keywords: Any) -> Outcome:
        """`search` to the end, with a call of `check_limits` at each pause."""
        with closing(self.search(*arguments, **keywords)) as steps:
            try:
                while True:
                    next(steps)
                    check_limits()
            except StopIteration as end:
                return end.value

    def _run(self, c: Floats, options: dict[str, Any], start: Floats | None) -> Generator[None, None, Outcome]:
        highs, stop, done = self._model(c, options, start), threading.Event(), threading.Event()
        self.points, self.bound, priced = [], -np.inf, c is self._c

        def work() -> None:
            try:
                highs.run()
            finally:
                done.set()

        def watch(event: Any) -> None:
            if stop.is_set() or not threading.main_thread().is_alive():
                event.interrupt()

        def note(event: Any) -> None:
            self.bound, self.nodes = self._unit * event.data_out.mip_dual_bound, event.data_out.mip_node_count

        highs.cbMipInterrupt.subscribe(watch)
        highs.cbMipImprovingSolution.subscribe(lambda event: self.points.append(np.array(event.data_out.mip_solution)))
        if priced and not self._light:  # nobody follows the progress of a light search
            highs.cbMipInterrupt.subscribe(note)
        thread = threading.Thread(target=work, name="blockdecomp-highs")
        try:
            thread.start()
            while not done.wait(_POLL):  # not `join`, after a Ctrl-C in which the thread would pass for ended
                yield
        finally:
            stop.set()
            if thread.is_alive():
                thread.join(_LINGER)
        return self._collect(highs, priced)

    def _model(self, c: Floats, options: dict[str, Any], start: Floats | None) -> Any:
        highs, A = highspy.Highs(), self._A
        for name, value in options.items():
            highs.setOptionValue(name, value)
        form = *A.shape[::-1], A.nnz, int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)
        costs, kinds = (self._offset / self._unit, c / self._unit), self._integer.astype(np.int32)
        highs.passModel(*form, *costs, *self._bounds, *self._row_bounds, A.indptr, A.indices, A.data, kinds)
        if start is not None:
            highs.setSolution(start.size, np.arange(start.size, dtype=np.int32), start)
        return highs

    def _collect(self, highs: Any, priced: bool) -> Outcome:
        outcome, info = _OUTCOMES.get(highs.getModelStatus(), Outcome.FAILED), highs.getInfo()
        self.nodes, self.bound = max(0, info.mip_node_count), np.inf if outcome is Outcome.INFEASIBLE else -np.inf
        if outcome in (Outcome.OPTIMAL, Outcome.UNFINISHED):
            bound = info.mip_dual_bound if self._integer.any() else info.objective_function_value
            self.bound = self._unit * bound if priced else -np.inf
            if info.primal_solution_status == highspy.kSolutionStatusFeasible:
                self.points.append(np.array(highs.getSolution().col_value))
        highs.clearCallbacks()
        return outcome

    def _repair(self, optimal: bool) -> Generator[None, None, bool]:
        """Round the last point, and solve for its continuous columns if the rows then need it.

        Returns whether they hold, and an `optimal` point has kept its objective.
        """
        x = np.clip(np.where(self._integer, np.round(self.points[-1]), self.points[-1]), *self._bounds)
        activity = self._A @ x
        violation = np.abs(activity - np.clip(activity, *self._row_bounds))
        if violation.any() and (violation > _EXACT * (abs(self._A) @ np.abs(x))).any():
            lower, upper = (np.where(self._integer, x, bound) for bound in self._bounds)
            lp = Simplex(
                self._c / self._unit * (self.bound > -np.inf), self._A, self._row_bounds, (lower, upper), _EXACT
            )
            while (outcome := lp.advance()) is Outcome.UNFINISHED:
                yield
            if outcome is not Outcome.OPTIMAL:
                return False
            x = np.clip(lp.solution()[0], lower, upper)
        lost = self._c @ (x - self.points[-1])
        self.points[-1] = x
        return not optimal or bool(lost <= 1e-6 * (self._unit + np.abs(self._c) @ np.abs(x)))


def has_big_entries(A: Sparse, integer: Mask) -> bool:
    return bool(np.abs(A.data[integer[A.indices]]).max(initial=0) > _BIG)


def _cost_unit(c: Floats) -> float:
    """A power of two that brings the costs well within HiGHS's absolute tolerances."""
    sizes = np.abs(c[c != 0])
    if not sizes.size:
        return 1.0
    unit = max(min(1.0, max(np.median(sizes), 1e-6 * sizes.max())), 1e-9 * sizes.max())
    return float(2.0 ** np.floor(np.log2(unit)))
