"""From the records of an MPS file to the problem that they describe."""

import math
from decimal import Context, Decimal
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from decomp.io.limits import Limits
from decomp.io.mps import BOUND_TYPES, OBJECTIVE, BoundSet, Entries, MpsFile
from decomp.io.text import FileError, number, plain_number, quote, read_lines, warn
from qp.arrays import Floats, Sparse, entry_position, first
from qp.problem import INFINITE, Problem

# A range is added to its right-hand side in decimal, so that any two bounds can be written and read back exactly.
RANGE_ARITHMETIC = Context(prec=40, traps=[])


def parse_mps(path: Path, limits: Limits) -> MpsFile:
    lines = read_lines(path, limits)
    mps = MpsFile.parse(path, lines)
    if lines[0].strip().upper() == "*SENSE:MAXIMIZE" and not mps.maximize:  # PuLP's default
        warn(path, 1, "the sense is given only in a comment, so the model is minimised; add OBJSENSE MAX to maximise")
    return mps


def mps_problem(mps: MpsFile, merge_bound_sets: bool = False) -> Problem:
    """The problem in a parsed file. With `merge_bound_sets`, sets that share no column all count."""
    m, n = len(mps.row_types), len(mps.columns)
    rows, columns, values = _arrays(mps.matrix)
    cost, kept = rows == OBJECTIVE, rows >= 0
    c = np.bincount(columns[cost], values[cost], n)
    A = sp.coo_array((values[kept], (rows[kept], columns[kept])), shape=(m, n))
    offset = 0.0 - number(mps.rhs[OBJECTIVE][0]) if OBJECTIVE in mps.rhs else 0.0
    row_names, col_names = [name for name, row in mps.rows.items() if row >= 0], list(mps.columns)
    row_bounds = _row_bounds(mps, row_names)
    bounds = _column_bounds(mps, col_names, merge_bound_sets)
    Q = sum(_hessian(mps, *section) for section in mps.quadratic) if mps.quadratic else None
    try:
        return Problem(c, A, *row_bounds, *bounds, Q, offset, mps.maximize, row_names, col_names)
    except ValueError as error:
        raise FileError(mps.path, None, str(error)) from None


def bound_values(kind: str, value: Any) -> tuple[Any, Any]:
    """The lower and the upper bound that a record sets; None for one that it leaves alone."""
    if kind in ("UP", "UI"):
        return None, value
    if kind in ("LO", "LI"):
        return value, None
    return {
        "FX": (value, value),
        "FR": (-math.inf, math.inf),
        "MI": (-math.inf, None),
        "PL": (None, math.inf),
        "BV": (0.0, 1.0),
    }[kind]


def row_values(values: dict[int, tuple[str, int]], size: int, default: float) -> Floats:
    """The right-hand sides or the ranges of the constraints."""
    vector = np.full(size, default)
    given = [row for row in values if row >= 0]
    vector[given] = [number(values[row][0]) for row in given]
    return vector


def _arrays(entries: Entries) -> tuple[np.ndarray, np.ndarray, Floats]:
    return np.asarray(entries.rows), np.asarray(entries.columns), np.asarray(entries.values)


def _row_bounds(mps: MpsFile, names: list[str]) -> tuple[Floats, Floats]:
    types = np.array(mps.row_types, dtype="U1")
    rhs = row_values(mps.rhs, types.size, 0.0)
    lower, upper = np.where(types == "L", -np.inf, rhs), np.where(types == "G", np.inf, rhs)
    for row, (token, _) in mps.ranges.items():
        if row == OBJECTIVE:
            continue
        width = number(token)
        downward = types[row] == "L" or (types[row] == "E" and width < 0)
        (lower if downward else upper)[row] = _range_end(float(rhs[row]), token, downward)
    if (bad := first(_empty(lower, upper))) is not None:
        token, line = mps.rhs.get(bad) or mps.ranges[bad]
        raise FileError(mps.path, line, f"{types[bad]} row {quote(names[bad])} cannot hold: {token} counts as infinite")
    return lower, upper


def _range_end(rhs: float, token: str, downward: bool) -> float:
    width = abs(number(token))
    if width >= INFINITE:
        return -math.inf if downward else math.inf
    if width == 0:
        return rhs
    combine = RANGE_ARITHMETIC.subtract if downward else RANGE_ARITHMETIC.add
    return float(combine(Decimal(repr(rhs)), Decimal(plain_number(token)).copy_abs()))


def _column_bounds(mps: MpsFile, names: list[str], merge: bool) -> tuple[Floats, Floats]:
    lower, upper, lines = np.full(len(names), np.nan), np.full(len(names), np.inf), np.zeros(len(names), int)
    for bounds in _counted_sets(mps, merge):
        columns, kinds = np.asarray(bounds.columns), np.asarray(bounds.kinds)
        ends = np.full((2, kinds.size), np.nan)
        for code, kind in enumerate(BOUND_TYPES):
            for end, value in zip(ends, bound_values(kind, np.asarray(bounds.values)), strict=True):
                if value is not None:
                    np.copyto(end, value, where=kinds == code)
        for target, end in zip((lower, upper), ends, strict=True):
            target[columns[~np.isnan(end)]] = end[~np.isnan(end)]  # the last record for a column wins
        lines[columns] = bounds.lines
    unstated = np.isnan(lower)
    if (j := first(unstated & (upper < 0))) is not None:
        cause = f"column {quote(names[j])} has a negative upper bound and no lower bound"
        warn(mps.path, int(lines[j]), f"{cause}; the lower bound of such a column is minus infinity")
    lower[unstated] = np.where(upper[unstated] < 0, -np.inf, 0.0)
    if (j := first(_empty(lower, upper))) is not None:
        cause = f"its lower bound is {lower[j]:.15g} and its upper bound {upper[j]:.15g}"
        raise FileError(mps.path, int(lines[j]), f"column {quote(names[j])} admits no value: {cause}")
    return lower, upper


def _counted_sets(mps: MpsFile, merge: bool) -> list[BoundSet]:
    """The first set, and the records that name no set."""
    named = [name for name in mps.bounds if name]
    if merge:
        columns = [set(mps.bounds[name].columns) for name in named]
        merge = sum(map(len, columns)) == len(set().union(*columns))
    if len(named) > 1 and not merge:
        warn(mps.path, mps.bounds[named[1]].lines[0], f"only the first BOUNDS set counts; {quote(named[1])} is ignored")
        del named[1:]
    return [mps.bounds[name] for name in ("", *named) if name in mps.bounds]


def _empty(lower: Floats, upper: Floats) -> np.ndarray:
    return (lower > upper) | (lower >= INFINITE) | (upper <= -INFINITE)


def _hessian(mps: MpsFile, section: str, line: int, entries: Entries) -> Sparse:
    """Q from one section: QMATRIX lists both triangles, QUADOBJ one, and the others either."""
    rows, columns, values = _arrays(entries)
    given = sp.csr_array((values, (rows, columns)), shape=(len(mps.columns),) * 2)
    given.eliminate_zeros()
    off_diagonal = sp.csr_array(sp.triu(given, 1) + sp.tril(given, -1))
    mirrored = (off_diagonal != 0).multiply(off_diagonal.T != 0).count_nonzero() > 0
    if section == "QUADOBJ" and mirrored:
        warn(mps.path, line, "QUADOBJ lists one triangle, so entries given in both are summed; QMATRIX lists both")
    if section == "QUADOBJ" or (section != "QMATRIX" and not mirrored):
        return given + off_diagonal.T
    skew = sp.csr_array(given - given.T)
    if (bad := first(np.abs(skew.data) > 1e-10 * np.abs(given.data).max(initial=0))) is not None:
        i, j = entry_position(skew, bad)
        a, b = (quote(list(mps.columns)[k]) for k in (i, j))
        cause = f"the entry for {a}, {b} is {given[i, j]:.15g} and that for {b}, {a} is {given[j, i]:.15g}"
        raise FileError(mps.path, line, f"{section} must be symmetric, but {cause}; QUADOBJ lists one triangle")
    return given
