"""From the records of an MPS file to the problem that they describe."""

import math
import re
from decimal import Context, Decimal
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from decomp.io.integers import mark_integers
from decomp.io.limits import Limits
from decomp.io.mps.parser import (
    BOUND_TYPES,
    INTEGER_BOUNDS,
    NO_SET,
    OBJECTIVE,
    Bounds,
    Entries,
    MpsFile,
    RowValues,
    joined,
)
from decomp.io.text import FileError, number, plain_number, quote, read_text, warn
from decomp.io.words import first_uses
from qp.arrays import Floats, Mask, Sparse, entry_position, first
from qp.problem import INFINITE, Problem, admits_no_value

# A range is added to its right-hand side in decimal, so that any two bounds can be written and read back exactly.
RANGE_ARITHMETIC = Context(prec=40, traps=[])
_PULP_MAXIMISES = re.compile(rb"\s*(?:\*.*\n\s*)*?\* *SENSE: *MAXIMI[SZ]E\b", re.IGNORECASE)  # in the opening comments


def parse_mps(path: Path, limits: Limits) -> MpsFile:
    text = read_text(path, limits)
    mps = MpsFile.parse(path, text)
    if mps.maximize is None:
        mps.maximize = _PULP_MAXIMISES.match(text) is not None
    return mps


def mps_problem(mps: MpsFile, integers: bool = False, merge_bound_sets: bool = False) -> Problem:
    """The problem in a parsed file. With `merge_bound_sets`, sets that share no column all count."""
    m, n = len(mps.row_names), len(mps.col_names)
    rows, columns, values = joined(mps.matrix)
    cost, kept = rows == OBJECTIVE, rows >= 0
    c = np.bincount(columns[cost], values[cost], n)
    A = sp.coo_array((values[kept], (rows[kept], columns[kept])), shape=(m, n))
    rhs = values_by_row(mps, "RHS", 0.0)
    row_bounds = _row_bounds(mps, rhs, values_by_row(mps, "RANGES", np.nan))
    records = _counted_bounds(mps, merge_bound_sets)
    integer = np.zeros(n, bool)
    integer[np.concatenate([*mps.marked, records.columns[np.isin(records.kinds, INTEGER_BOUNDS)]])] = True
    bounds = _column_bounds(mps, records, integer)
    Q = sum(_hessian(mps, *section) for section in mps.quadratic) if mps.quadratic else None
    offset = 0.0 - rhs.values[OBJECTIVE]
    try:
        problem = Problem(c, A, *row_bounds, *bounds, Q, offset, bool(mps.maximize), mps.row_names, mps.col_names)
    except ValueError as error:
        raise FileError(mps.path, None, str(error)) from None
    mark_integers(problem, integer, integers, mps.path, mps.integer_line)
    return problem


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


def values_by_row(mps: MpsFile, section: str, default: float) -> RowValues:
    """RHS or RANGES with one entry for each constraint, and a last for the objective. Line 0 stands for no record."""
    given, size = joined(mps.row_values[section]), len(mps.row_names) + 1
    table = RowValues(np.arange(size), np.full(size, default), np.zeros(size, int), np.zeros(size, int))
    for target, source in zip(table[1:], given[1:], strict=True):
        target[given.rows[::-1]] = source[::-1]  # the first record for a row wins
    if (k := first(table.values[given.rows] != given.values)) is not None:
        row = given.rows[k]
        name = quote([*mps.row_names, mps.objective_name or ""][row])
        earlier = f"{mps.vocabulary[table.words[row]]} on line {table.lines[row]}"
        raise FileError(mps.path, int(given.lines[k]), f"row {name} has the {section} value {earlier} already")
    return table


def _row_bounds(mps: MpsFile, rhs: RowValues, ranges: RowValues) -> tuple[Floats, Floats]:
    types, side, width = np.array(mps.row_types, dtype="U1"), rhs.values[:-1], ranges.values[:-1]
    lower, upper = np.where(types == "L", -np.inf, side), np.where(types == "G", np.inf, side)
    downward = (types == "L") | ((types == "E") & (width < 0))
    ranged = np.flatnonzero(~np.isnan(width))
    for ends, down in ((lower, True), (upper, False)):
        rows = ranged[downward[ranged] == down]
        records = list(zip(side[rows].tolist(), ranges.words[rows].tolist(), strict=True))
        end_of = {(value, word): _range_end(value, mps.vocabulary[word], down) for value, word in set(records)}
        ends[rows] = [end_of[record] for record in records]
    if (bad := first(admits_no_value(lower, upper))) is not None:
        source = rhs if rhs.lines[bad] else ranges
        cause = f"cannot hold: {mps.vocabulary[source.words[bad]]} counts as infinite"
        raise FileError(mps.path, int(source.lines[bad]), f"{types[bad]} row {quote(mps.row_names[bad])} {cause}")
    return lower, upper


def _range_end(rhs: float, token: str, downward: bool) -> float:
    width = abs(number(token))
    if width >= INFINITE:
        return -math.inf if downward else math.inf
    if width == 0:
        return rhs
    combine = RANGE_ARITHMETIC.subtract if downward else RANGE_ARITHMETIC.add
    return float(combine(Decimal(repr(rhs)), Decimal(plain_number(token)).copy_abs()))


def _column_bounds(mps: MpsFile, records: Bounds, integer: Mask) -> tuple[Floats, Floats]:
    names = mps.col_names
    lower, upper, lines = np.full(len(names), np.nan), np.full(len(names), np.inf), np.zeros(len(names), int)
    ends = np.full((2, records.kinds.size), np.nan)
    for code, kind in enumerate(BOUND_TYPES):
        for end, value in zip(ends, bound_values(kind, records.values), strict=True):
            if value is not None:
                np.copyto(end, value, where=records.kinds == code)
    for target, end in zip((lower, upper), ends, strict=True):
        target[records.columns[~np.isnan(end)]] = end[~np.isnan(end)]  # the last record for a column wins
    lines[records.columns] = records.lines
    upper[integer & (lines == 0)] = 1.0  # a marked column without a record is binary, as in CPLEX, HiGHS and SCIP
    unstated = np.isnan(lower)
    if (j := first(unstated & (upper < 0))) is not None:
        cause = f"column {quote(names[j])} has a negative upper bound and no lower bound"
        warn(mps.path, int(lines[j]), f"{cause}; the lower bound of such a column is minus infinity")
    lower[unstated] = np.where(upper[unstated] < 0, -np.inf, 0.0)
    if (j := first(admits_no_value(lower, upper))) is not None:
        cause = f"its lower bound is {lower[j]:.15g} and its upper bound {upper[j]:.15g}"
        raise FileError(mps.path, int(lines[j]), f"column {quote(names[j])} admits no value: {cause}")
    return lower, upper


def _counted_bounds(mps: MpsFile, merge: bool) -> Bounds:
    """The first set, and the records that name no set."""
    records = joined(mps.bounds)
    named = records.sets != NO_SET
    sets = first_uses(records.sets[named], len(mps.vocabulary))
    if sets.size <= 1:
        return records
    memberships = np.unique([records.columns[named], records.sets[named]], axis=1)
    if merge and np.unique(memberships[0]).size == memberships.shape[1]:
        return records
    line, ignored = int(records.lines[records.sets == sets[1]][0]), quote(mps.vocabulary[sets[1]])
    warn(mps.path, line, f"only the first BOUNDS set counts; {ignored} is ignored")
    return Bounds(*(field[~named | (records.sets == sets[0])] for field in records))


def _hessian(mps: MpsFile, section: str, line: int, entries: Entries) -> Sparse:
    """Q from one section: QMATRIX lists both triangles, QUADOBJ one, and the others either."""
    rows, columns, values = entries
    given = sp.csr_array((values, (rows, columns)), shape=(len(mps.col_names),) * 2)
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
        a, b = (quote(mps.col_names[k]) for k in (i, j))
        cause = f"the entry for {a}, {b} is {given[i, j]:.15g} and that for {b}, {a} is {given[j, i]:.15g}"
        raise FileError(mps.path, line, f"{section} must be symmetric, but {cause}; QUADOBJ lists one triangle")
    return given
