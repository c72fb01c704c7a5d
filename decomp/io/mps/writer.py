"""The lines of a free-layout MPS file that reads back to the same numbers."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import count, pairwise
from math import inf

import numpy as np
import scipy.sparse as sp

from decomp.io.mps.problem import RANGE_ARITHMETIC
from qp.arrays import Sparse
from qp.problem import Problem

_NO_BOUND = -1e30  # a free row is a G row with this right-hand side, as readers drop any N row but the first
_MARKERS = {edge: f"    MARKER    'MARKER'                 '{word}'" for edge, word in ((1, "INTORG"), (-1, "INTEND"))}
_BATCH = 10_000  # columns turned into Python objects at a time


def mps_lines(problem: Problem, title: str, rows: Sequence[str], columns: Sequence[str]) -> Iterator[str]:
    """`rows` and `columns` are names that are distinct and hold no spaces."""
    taken = set(rows)
    objective = next(name for name in (f"obj{k or ''}" for k in count()) if name not in taken)
    lower, upper = problem.row_lower, problem.row_upper
    # A range starts from the bound that is nearer to zero, so that rounding its sum gives the other bound exactly.
    from_upper = np.abs(upper) < np.abs(lower)
    types = np.where(lower == upper, "E", np.where(from_upper, "L", "G"))
    rhs = np.maximum(np.where(from_upper, upper, lower), _NO_BOUND)
    yield f"NAME          {title}"
    if problem.maximize:
        yield from ("OBJSENSE", "    MAX")
    yield from ("ROWS", f" N  {objective}")
    yield from (f" {kind}  {name}" for kind, name in zip(types.tolist(), rows, strict=True))
    yield "COLUMNS"
    A = sp.csc_array(problem.A)
    edges = np.diff(problem.integer.astype(int), prepend=0, append=0).tolist()  # 1 opens a run of integer columns
    for j, entries in enumerate(_column_entries(A)):
        if edges[j]:
            yield _MARKERS[edges[j]]
        if problem.c[j] or not entries:
            yield _record("", columns[j], objective, problem.c[j])
        yield from (_record("", columns[j], rows[i], value) for i, value in entries)
    if edges[-1]:
        yield _MARKERS[edges[-1]]
    yield "RHS"
    if problem.offset:
        yield _record("", "RHS1", objective, -problem.offset)
    yield from (_record("", "RHS1", rows[i], rhs[i]) for i in np.flatnonzero(rhs).tolist())
    if (ranged := np.flatnonzero(np.isfinite(upper - lower) & (lower < upper))).size:
        yield "RANGES"
        for i in ranged.tolist():
            width = RANGE_ARITHMETIC.subtract(Decimal(repr(float(upper[i]))), Decimal(repr(float(lower[i]))))
            yield f"    RNG1      {rows[i]:8}  {width}"
    if (bounded := np.flatnonzero((problem.lower != 0) | (problem.upper != inf) | problem.integer)).size:
        yield "BOUNDS"
        for j in bounded.tolist():
            yield from _bounds(columns[j], problem.lower[j], problem.upper[j], problem.integer[j])
    if problem.Q is not None:
        yield "QUADOBJ"
        for j, entries in enumerate(_column_entries(sp.csc_array(sp.tril(problem.Q)))):
            yield from (_record("", columns[j], columns[i], value) for i, value in entries)
    yield "ENDATA"


def _column_entries(matrix: Sparse) -> Iterator[list[tuple[int, float]]]:
    for first in range(0, matrix.shape[1], _BATCH):
        starts = matrix.indptr[first : first + _BATCH + 1]
        span = slice(starts[0], starts[-1])
        entries = list(zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True))
        yield from (entries[start:end] for start, end in pairwise((starts - starts[0]).tolist()))


def _bounds(name: str, lower: float, upper: float, integer: bool) -> Iterator[str]:
    if lower == upper:
        yield _record("FX", "BND1", name, lower)
        return
    if lower == -inf:
        yield f" {'FR' if upper == inf else 'MI'} BND1      {name}"
    elif lower:
        yield _record("LO", "BND1", name, lower)
    if upper < inf:
        yield _record("UP", "BND1", name, upper)
    elif integer and lower > -inf:  # some readers would take the column for a binary one
        yield f" PL BND1      {name}"


def _record(kind: str, first: str, second: str, value: float) -> str:
    return f" {kind:2} {first:8}  {second:8}  {float(value)!r}"
