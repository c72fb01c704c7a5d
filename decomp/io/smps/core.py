"""The core model split into stages, and the parameters in it that a stoch file can make random."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.io.mps.parser import MpsFile
from decomp.io.mps.problem import mps_problem, values_by_row
from decomp.io.smps.periods import TimeFile
from decomp.io.text import FileError, quote
from decomp.scenarios.extensive import StageData, StageMatrix
from qp.arrays import Floats, Ints, Sparse, entry_rows, first
from qp.problem import INFINITE


class Parameter(NamedTuple):
    """One number of the core. `kind` is c, A, rhs, range, lower, upper or constant (the objective row's rhs)."""

    kind: str
    row: int = 0
    column: int = 0


class Core:
    """The deterministic model, with a stage for each row and column."""

    def __init__(self, mps: MpsFile, time: TimeFile, integers: bool = False) -> None:
        self.mps = mps
        self.problem = mps_problem(mps, integers, merge_bound_sets=True)
        self.periods = time.periods
        self.row_stage, self.col_stage = time.row_stage, time.col_stage
        self._rhs = values_by_row(mps, "RHS", 0.0).values[:-1]
        self._ranges = values_by_row(mps, "RANGES", np.nan).values[:-1]
        self._types = np.array(mps.row_types, dtype="U1")
        A = self.problem.A
        rows = entry_rows(A)
        if (bad := first((self.col_stage[A.indices] > self.row_stage[rows]) & (A.data != 0))) is not None:
            raise FileError(time.path, None, self.anticipation(int(rows[bad]), int(A.indices[bad])))

    def anticipation(self, row: int, column: int) -> str:
        """The fault of a row that uses a column of a later stage."""
        periods, p = list(self.periods), self.problem
        return (
            f"{p.describe_row(row)} of period {quote(periods[self.row_stage[row]])} uses "
            f"{p.describe_column(column)} of the later period {quote(periods[self.col_stage[column]])}"
        )

    def stage_of(self, parameter: Parameter) -> int:
        """The stage whose data holds a parameter."""
        if parameter.kind == "constant":
            return len(self.periods) - 1
        by_row = parameter.kind in ("A", "rhs", "range")
        return int(self.row_stage[parameter.row] if by_row else self.col_stage[parameter.column])

    def value_of(self, parameter: Parameter) -> float:
        kind, row, column = parameter
        if kind == "A":
            A = self.problem.A
            span = slice(A.indptr[row], A.indptr[row + 1])
            return float(A.data[span][A.indices[span] == column].sum())
        if kind in ("rhs", "range"):
            return float((self._rhs if kind == "rhs" else self._ranges)[row])
        return -self.problem.offset if kind == "constant" else float(getattr(self.problem, kind)[column])

    def sizes(self, random: list[Parameter]) -> list[tuple[int, int, int]]:
        """Each stage's rows, columns and (at most) nonzeros."""
        p, stages = self.problem, len(self.periods)
        owners = [self.row_stage[entry_rows(p.A)], self.row_stage[[q.row for q in random if q.kind == "A"]]]
        if p.Q is not None:
            owners += [self.col_stage[p.Q.indices]] * 2  # Q costs about twice as much to build
        counted = (self.row_stage, self.col_stage, np.concatenate(owners))
        return list(zip(*(np.bincount(labels, minlength=stages).tolist() for labels in counted), strict=True))

    def stage_data(self, stage: int, random: list[Parameter], values: Floats) -> StageData:
        """A stage in which the parameters `random` take a row of `values` at each node."""
        p = self.problem
        rows, columns = np.flatnonzero(self.row_stage == stage), np.flatnonzero(self.col_stage == stage)
        so_far = np.argsort(self.col_stage, kind="stable")[: np.sum(self.col_stage <= stage)]

        def vector(kind: str, base: Floats, members: Ints) -> Floats:
            chosen = [k for k, q in enumerate(random) if q.kind == kind]
            places = [random[k].row if members is rows else random[k].column for k in chosen]
            return _varied(base[members], np.searchsorted(members, places), values[:, chosen])

        row_lower, row_upper = p.row_lower[rows], p.row_upper[rows]
        if any(q.kind in ("rhs", "range") for q in random):
            rhs, ranges = vector("rhs", self._rhs, rows), vector("range", self._ranges, rows)
            row_lower, row_upper = _row_bounds(self._types[rows], rhs, ranges)
        chosen = [k for k, q in enumerate(random) if q.kind == "A"]
        place = np.zeros(p.shape[1], int)
        place[so_far] = np.arange(so_far.size)
        i, j = np.searchsorted(rows, [random[k].row for k in chosen]), place[[random[k].column for k in chosen]]
        Q = None if p.Q is None else p.Q[columns][:, so_far]
        return StageData(
            vector("c", p.c, columns),
            _varied_matrix(p.A[rows][:, so_far], i, j, values[:, chosen]),
            row_lower,
            row_upper,
            vector("lower", p.lower, columns),
            vector("upper", p.upper, columns),
            None if Q is None else StageMatrix(Q, Q.data),
            [(p.row_names or ())[k] for k in rows.tolist()],
            [(p.col_names or ())[k] for k in columns.tolist()],
            None if p.relaxed is None else p.relaxed[columns],
            p.integer[columns],
        )


def _varied(base: Floats, places: Ints, values: Floats) -> Floats:
    if not places.size:
        return base
    varied = np.tile(base, (len(values), 1))
    varied[:, places] = values
    return varied


def _varied_matrix(base: Sparse, rows: Ints, columns: Ints, values: Floats) -> StageMatrix:
    """The pattern gains every random entry, so that all nodes of the stage share it."""
    entries = np.r_[base.data, np.zeros(rows.size)], (np.r_[entry_rows(base), rows], np.r_[base.indices, columns])
    pattern = sp.coo_array(entries, shape=base.shape).tocsr()
    keys = entry_rows(pattern).astype(np.int64) * base.shape[1] + pattern.indices
    return StageMatrix(pattern, _varied(pattern.data, np.searchsorted(keys, rows * base.shape[1] + columns), values))


def _row_bounds(types: np.ndarray, rhs: Floats, ranges: Floats) -> tuple[Floats, Floats]:
    """A range is NaN where the row has none."""
    width = np.where(np.isnan(ranges), np.where(types == "E", 0.0, np.inf), np.abs(ranges))
    downward = (types == "L") | ((types == "E") & (ranges < 0))
    finite = np.clip(rhs, -INFINITE, INFINITE)  # an infinite rhs and width would give NaN
    width = np.where(width >= INFINITE, np.inf, width)
    return finite - np.where(downward, width, 0.0), finite + np.where(downward, 0.0, width)
