"""One LP held in HiGHS, and re-solved from its last basis after its costs, bounds or rows have changed.

HiGHS releases the GIL while it runs, and separate `Simplex` objects run side by side in separate threads.
"""

import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from copy import copy
from enum import Enum, auto
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Mask, Sparse

_SLICE = 100_000_000  # pivots times the LP's size in one call: short enough for limits and Ctrl-C to hold
_LEAST_PIVOTS = 100
_STRETCH = 16  # times that, which takes a second or two, where shorter slices make no progress
_CYCLING = 50  # pivots for each row and column, beyond which a solve is going nowhere
_FINEST = 1e-10  # the smallest tolerance that HiGHS accepts
_DUAL, _PRIMAL = 1, 4  # values of the option simplex_strategy
_BASIC = highspy.HighsBasisStatus.kBasic


class Outcome(Enum):
    """HiGHS's own word. `UNBOUNDED` promises an improving ray, but no feasible point."""

    OPTIMAL = auto()
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    UNFINISHED = auto()
    FAILED = auto()


_OUTCOMES = {
    highspy.HighsModelStatus.kOptimal: Outcome.OPTIMAL,
    highspy.HighsModelStatus.kInfeasible: Outcome.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Outcome.UNBOUNDED,
    highspy.HighsModelStatus.kIterationLimit: Outcome.UNFINISHED,
    highspy.HighsModelStatus.kTimeLimit: Outcome.UNFINISHED,
}


_thread = threading.local()


@contextmanager
def _no_thread_pool() -> Iterator[None]:
    """Keep HiGHS on the calling thread, and leave that thread as it was found.

    HiGHS starts a pool on each thread that first runs it, by default of half the cores, and refuses later runs there
    that ask for another size. So an empty model asks for a pool of one, which is no further thread, and that is
    dissolved afterwards. If it is refused, the user's own run has left a pool, which ours then leave idle.
    """
    if not hasattr(_thread, "empty"):
        _thread.empty = highspy.Highs()
        _thread.empty.setOptionValue("output_flag", False)
        _thread.empty.setOptionValue("threads", 1)
    ours = _thread.empty.run() == highspy.HighsStatus.kOk
    try:
        yield
    finally:
        if ours:
            highspy.Highs.resetGlobalScheduler(False)


class Simplex:
    """minimise c'x  subject to  row_lower <= Ax <= row_upper,  lower <= x <= upper.

    `tol` is absolute, so the costs should be of order 1. `primal` suits an LP whose costs change between solves, and
    the default, the dual method, one whose bounds or rows do. After `INFEASIBLE`, `ray` is a Farkas vector over the
    rows, and after `UNBOUNDED` a direction over the columns. All signs are those of `qp.Result`. One call of
    `advance` makes at most `slice_pivots` pivots, until there have been more than the LP has rows and columns.
    """

    def __init__(
        self,
        c: Floats,
        A: Sparse,
        row_bounds: tuple[Floats, Floats],
        bounds: tuple[Floats, Floats],
        tol: float,
        primal: bool = False,
        slice_pivots: int = 2**30,
    ) -> None:
        self.ray: Floats = np.zeros(0)
        self.pivots = 0
        self._steps: Generator[Outcome, None, Outcome] | None = None
        self._warm, self._slice_pivots = False, slice_pivots
        self._strategy = _PRIMAL if primal else _DUAL
        self._highs = highspy.Highs()
        self._set(output_flag=False, presolve="off", solver="simplex", small_matrix_value=1e-12)
        self._set(large_matrix_value=np.inf)  # or rows and columns with such entries would be dropped unannounced
        self._set(dual_feasibility_tolerance=max(tol, _FINEST))
        self.set_tolerance(tol)
        # HiGHS gives no rays for a matrix without entries. So column 0 is a dummy, fixed at 0 by its bounds and row 0.
        self._columns = np.arange(1, c.size + 1, dtype=np.int32)
        self._highs.addVars(c.size + 1, np.append(0.0, bounds[0]), np.append(0.0, bounds[1]))
        self._highs.addRow(0.0, 0.0, 1, np.zeros(1, np.int32), np.ones(1))
        self.set_costs(c)
        self.add_rows(A, *row_bounds)

    def set_tolerance(self, tol: float) -> None:
        """Change how far values may miss their bounds. The tolerance of the reduced costs stays."""
        self._set(primal_feasibility_tolerance=max(tol, _FINEST))

    def set_costs(self, c: Floats) -> None:
        self._highs.changeColsCost(c.size, self._columns, c)

    def set_bounds(self, lower: Floats, upper: Floats) -> None:
        self._highs.changeColsBounds(lower.size, self._columns, lower, upper)

    def set_row_bounds(self, lower: Floats, upper: Floats) -> None:
        self._highs.changeRowsBounds(lower.size, np.arange(1, lower.size + 1, dtype=np.int32), lower, upper)

    def add_rows(self, A: Sparse, lower: Floats, upper: Floats) -> None:
        A = A.tocsr()
        self._highs.addRows(lower.size, lower, upper, A.nnz, A.indptr[:-1], A.indices + 1, A.data)

    def add_columns(self, columns: Sparse) -> None:
        """Append columns, given as the rows of a matrix. They need `set_costs` and `set_bounds` before a solve."""
        zeros, entries = np.zeros(columns.shape[0]), (columns.indptr[:-1], columns.indices + 1, columns.data)
        self._highs.addCols(zeros.size, zeros, zeros, zeros, columns.nnz, *entries)
        self._columns = np.arange(1, self._highs.getNumCol(), dtype=np.int32)

    def delete_columns(self, columns: Ints) -> None:
        self._highs.deleteCols(columns.size, columns + 1)
        self._columns = np.arange(1, self._highs.getNumCol(), dtype=np.int32)

    def delete_rows(self, rows: Ints) -> None:
        self._highs.deleteRows(rows.size, rows + 1)

    def advance(self, seconds: float = np.inf) -> Outcome:
        """Pivot for a slice, or at most `seconds`. After `UNFINISHED`, the next call goes on from the basis reached."""
        if seconds < np.inf:
            self._set(time_limit=self._highs.getRunTime() + max(seconds, 0.0))
        self._steps = self._steps or self._attempts()
        try:
            with _no_thread_pool():
                return next(self._steps)
        except StopIteration as end:
            self._steps = None
            return end.value

    def solve(self, check_limits: Callable[[], None]) -> Outcome:
        """Pivot to the end, with a call of `check_limits` after each slice."""
        while (outcome := self.advance()) is Outcome.UNFINISHED:
            check_limits()
        return outcome

    def solution(self) -> tuple[Floats, Floats]:
        """The values of the columns and the multipliers of the rows."""
        solution = self._highs.getSolution()
        return np.array(solution.col_value)[1:], np.array(solution.row_dual)[1:]

    def basic(self) -> tuple[Mask, Mask]:
        """Which columns, and which rows' slacks, are in the basis."""
        variables = self._highs.getBasicVariables()[1]
        columns, rows = np.zeros(self._columns.size + 1, bool), np.zeros(variables.size, bool)
        columns[variables[variables >= 0]] = True
        rows[-1 - variables[variables < 0]] = True
        return columns[1:], rows[1:]

    def _attempts(self) -> Generator[Outcome, None, Outcome]:
        """The chosen method and, if it gives no answer or no ray, fresh starts."""
        outcome = yield from self._pivot(self._strategy if self._warm else _DUAL)
        if outcome is Outcome.FAILED and (outcome := (yield from self._least_violation())) is Outcome.OPTIMAL:
            outcome = yield from self._pivot(_PRIMAL)
        if outcome is Outcome.FAILED:
            self._highs.clearSolver()
            outcome = yield from self._pivot(_DUAL)
        self._warm = outcome is not Outcome.FAILED
        return outcome

    def _least_violation(self) -> Generator[Outcome, None, Outcome]:
        """Find a feasible basis or a Farkas vector, by a copy of the LP that minimises the sum of its rows' violations.

        On the edge of feasibility the dual method is drawn to nearly singular bases. The copy's multipliers are at most
        1, which keeps it away from those.
        """
        lp, elastic = self._highs.getLp(), copy(self)
        self._highs.passModel(lp)  # which is then scaled afresh, with the rows and columns that have been added
        elastic._highs = highs = highspy.Highs()  # the copy only lends its methods to this second model
        highs.passOptions(self._highs.getOptions())
        highs.passModel(lp)
        n, m, one = lp.num_col_, lp.num_row_ - 1, sp.eye_array(lp.num_row_ - 1)
        elastic.add_columns(sp.vstack([one, -one], format="csr"))
        elastic.set_costs(np.repeat([0.0, 1.0], [n - 1, 2 * m]))
        elastic.set_bounds(np.pad(lp.col_lower_[1:], (0, 2 * m)), np.append(lp.col_upper_[1:], np.full(2 * m, np.inf)))
        outcome = yield from self._pivot(_DUAL, highs)
        if outcome is not Outcome.OPTIMAL:
            return Outcome.FAILED
        if highs.getObjectiveValue() > highs.getOptions().primal_feasibility_tolerance:
            self.ray = elastic.solution()[1]
            return Outcome.INFEASIBLE
        basis, stretched = highs.getBasis(), np.append(False, elastic.basic()[0][n - 1 :].reshape(2, m).any(axis=0))
        basis.row_status = [_BASIC if own else state for own, state in zip(stretched, basis.row_status, strict=True)]
        basis.col_status = basis.col_status[:n]
        self._highs.setBasis(basis)
        return Outcome.OPTIMAL

    def _pivot(self, strategy: int, other: highspy.Highs | None = None) -> Generator[Outcome, None, Outcome]:
        """Slices are counted in pivots and not in seconds, so the path does not depend on the machine's load."""
        highs = other or self._highs
        rows, columns = highs.getNumRow(), highs.getNumCol()
        longest = max(_LEAST_PIVOTS, _SLICE // (20 * rows + columns + highs.getNumNz()))
        limit, spent = min(self._slice_pivots, longest), 0
        highs.setOptionValue("simplex_strategy", strategy)
        while spent <= limit + _CYCLING * (rows + columns):
            highs.setOptionValue("simplex_iteration_limit", limit)
            highs.run()
            self.pivots += max(0, highs.getInfo().simplex_iteration_count)
            outcome = _OUTCOMES.get(highs.getModelStatus(), Outcome.FAILED)
            if outcome is not Outcome.UNFINISHED:
                return outcome if outcome in (Outcome.OPTIMAL, Outcome.FAILED) else self._with_ray(outcome)
            yield outcome
            spent += limit
            if spent > rows + columns and strategy == _DUAL and highs.getInfo().num_dual_infeasibilities:
                limit = min(2 * limit, _STRETCH * longest)  # each slice starts the dual method's first phase over
        return Outcome.FAILED

    def _with_ray(self, outcome: Outcome) -> Outcome:
        _, found, ray = self._highs.getDualRay() if outcome is Outcome.INFEASIBLE else self._highs.getPrimalRay()
        if not (found and ray[1:].any()):
            return Outcome.FAILED
        self.ray = ray[1:] / np.abs(ray[1:]).max()
        return outcome

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)
