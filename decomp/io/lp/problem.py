"""From the sections of an LP file to the problem that they describe."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp

from decomp.io.integers import mark_integers
from decomp.io.limits import Limits
from decomp.io.lp.columns import Columns
from decomp.io.lp.expressions import NO_LABEL, Objective, Rows, read_objective, read_rows
from decomp.io.lp.sections import (
    BINARIES,
    BOUNDS,
    GENERALS,
    MAXIMISE,
    ROWS,
    refuse_section,
    split_sections,
)
from decomp.io.lp.tokens import NAME, Tokens, tokenise
from decomp.io.text import FileError, quote, read_text, warn
from qp.arrays import Sparse, first
from qp.problem import Problem


def read_lp(path: Path, limits: Limits, integers: bool = False) -> Problem:
    tokens = tokenise(path, read_text(path, limits))
    (sense, terms), *sections = split_sections(tokens)
    objective, rows, columns = read_objective(terms), read_rows(tokens[:0]), Columns(tokens)
    columns.add(terms.text[terms.kind == NAME])
    for section in sections:
        if section.kind == ROWS and rows.labels.size:
            raise section.tokens.error(0, "a second section of rows starts at {}")
        if section.kind == ROWS:
            rows = read_rows(section.tokens)
            columns.add(rows.columns)
        elif section.kind == BOUNDS:
            columns.read_bounds(section.tokens)
        elif section.kind not in (GENERALS, BINARIES):
            raise refuse_section(section)
    lists = [section for section in sections if section.kind in (GENERALS, BINARIES)]
    for section in lists:
        columns.read_integers(section.tokens, section.kind == BINARIES)
    problem = _assembled(tokens, objective, rows, columns, sense == MAXIMISE)
    if lists:
        mark_integers(problem, columns.integer[: problem.shape[1]].copy(), integers, path, int(lists[0].tokens.line[0]))
    return problem


def _assembled(tokens: Tokens, objective: Objective, rows: Rows, columns: Columns, maximize: bool) -> Problem:
    m, n = rows.labels.size, len(columns.names)
    if not n:
        raise FileError(tokens.path, None, "the model has no columns")
    c = np.bincount(columns.index[objective.columns], objective.costs, n)
    A = sp.csr_array((rows.values, (rows.rows, columns.index.take(rows.columns))), shape=(m, n))
    A.eliminate_zeros()  # writers fill an empty row with a term such as `0 x`
    bounds, names = (rows.lower, rows.upper, *columns.bounds()), (_row_names(tokens, rows), columns.names)
    try:
        return Problem(c, A, *bounds, _hessian(objective, columns), objective.constant, maximize, *names)
    except ValueError as error:
        raise FileError(tokens.path, None, str(error)) from None


def _hessian(objective: Objective, columns: Columns) -> Sparse | None:
    if not objective.weights.size:
        return None
    places = columns.index[objective.left], columns.index[objective.right]
    half = sp.csr_array((objective.weights / 2, places), shape=(len(columns.names),) * 2)
    return half + half.T


def _row_names(tokens: Tokens, rows: Rows) -> list[str]:
    """A row without a label is called `c` and its number, as in CPLEX."""
    names = list(map(tokens.spellings.__getitem__, rows.labels.tolist()))
    unlabelled = rows.labels == NO_LABEL
    if (i := first(~unlabelled & (np.bincount(rows.labels + 1)[rows.labels + 1] > 1))) is not None:
        warn(tokens.path, int(rows.lines[i]), f"more than one row is called {quote(names[i])}; all of them count")
    if unlabelled.any():
        taken = {names[i] for i in np.flatnonzero(~unlabelled).tolist()}
        for i in np.flatnonzero(unlabelled).tolist():
            names[i] = f"c{i + 1}"
            while names[i] in taken:
                names[i] += "_"
    return names
