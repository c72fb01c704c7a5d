"""The order of the reductions, and when to stop."""

from collections.abc import Iterator

import numpy as np

from qp.arrays import Mask
from qp.presolve.aggregation import Aggregation, aggregate
from qp.presolve.columns import absorb_slacks, fix_dominated
from qp.presolve.doubletons import find_doubletons, substitute
from qp.presolve.parallel import merge_parallel
from qp.presolve.rebuild import rebuild
from qp.presolve.reduction import Reduction
from qp.presolve.rows import sweep_rows
from qp.presolve.stage import Stage
from qp.presolve.structure import Structure, anywhere_in_class
from qp.presolve.workspace import Workspace
from qp.problem import Problem

# Fractions of all rows and columns. A sweep takes about 1/300 of a solve, and a new matrix several times that.
_WORTH_A_SWEEP = 0.003
_WORTH_A_MATRIX = 0.02
# These bound the time on long chains of implications.
_SWEEPS = 16
_PASSES = 4
_AGGREGATIONS = 8  # in each pass


def presolve(problem: Problem, structure: Structure | None = None, enough: tuple[int, int] | None = None) -> Reduction:
    """Reduce a minimisation problem. Whatever shows it infeasible or unbounded stays, for a method to prove.

    Free rows and fixed columns stay behind if their class cannot go whole, or if they are too few for a new matrix.
    The passes end at the shape `enough`, if a similar problem has shown that further ones find nothing there.
    """
    if problem.maximize:
        raise ValueError("presolve takes a minimisation problem")
    if structure is not None and tuple(map(len, structure[:4])) != 2 * problem.shape:
        raise ValueError(f"the structure does not fit a problem of shape {problem.shape}")
    stages: list[Stage | Aggregation] = []
    reduced = problem
    for outcome in _passes(problem, structure) if problem.A.nnz < 2**31 else ():
        reduced = outcome[0]
        stages.append(outcome[1])
        if reduced.shape == enough:
            break
    return Reduction(problem, reduced, stages)


def _passes(problem: Problem, structure: Structure | None) -> Iterator[tuple[Problem, Stage | Aggregation]]:
    """Each smaller problem, with the way back. Only substitutions show the sweeps something new."""
    for turn in range(_PASSES):
        size, substituted = sum(problem.shape), 0
        if (swept := _one_pass(problem, structure)) is not None:
            problem, stage, substituted = swept
            structure = structure and structure.part(stage.rows, stage.columns)
            yield problem, stage
        elif turn:
            return
        for _ in range(_AGGREGATIONS if structure is None or structure.may_fill else 0):
            if (aggregated := aggregate(problem, structure, _WORTH_A_MATRIX * problem.shape[0])) is None:
                break
            problem, step = aggregated
            structure = structure and structure.part(step.rows, step.columns)
            substituted += step.defined.size
            yield aggregated
        if 2 * substituted <= _WORTH_A_MATRIX * size:
            return


def _one_pass(problem: Problem, structure: Structure | None) -> tuple[Problem, Stage, int] | None:
    """The reduced problem, the way back and the number of substitutions; None if nothing changes."""
    size = sum(problem.shape)
    work = Workspace(problem, structure.held[1] if structure and structure.held else None)
    found = _sweep(work, size)
    pairs = find_doubletons(work, structure)
    rows, columns = _needed(work, structure)
    gain = size - np.count_nonzero(rows) - np.count_nonzero(columns) + 2 * len(pairs)
    if gain <= _WORTH_A_MATRIX * size:
        return (*rebuild(work, np.arange(rows.size), np.arange(columns.size), 0), 0) if found else None
    substituted = work.apply(substitute, pairs)
    if substituted:
        steps = work.tape[work.top - 2 * substituted + 1 : work.top : 2]
        rows[steps["row"]] = columns[problem.A.indices[steps["entry"]]] = False
    elif not found and rows.all() and columns.all():
        return None
    return *rebuild(work, np.flatnonzero(rows), np.flatnonzero(columns), substituted), substituted


def _sweep(work: Workspace, size: int) -> int:
    """Free rows and fix columns while that pays. Returns their number."""
    found = compared = 0  # the latter is `found` when the rows were last compared
    for sweep in range(1, _SWEEPS + 1):
        new = sweep_rows(work, sweep)
        if sweep == 1:  # at once, because a rounded copy of a row would pass for a constraint when few columns are left
            new = compared = new + merge_parallel(work)
        new += fix_dominated(work.rows, work.columns, work.changed, sweep) + work.apply(absorb_slacks, work.low_cost)
        if new <= _WORTH_A_SWEEP * size and found + new - compared > _WORTH_A_MATRIX * size:  # and after much change
            new += merge_parallel(work)
            compared = found + new
        found += new
        if new <= _WORTH_A_SWEEP * size:
            break
    return found


def _needed(work: Workspace, structure: Structure | None) -> tuple[Mask, Mask]:
    """The rows that are not free and the columns that are not fixed, each with its whole class."""
    rows = (work.rows["lower"] > -np.inf) | (work.rows["upper"] < np.inf)
    columns = work.columns["lower"] < work.columns["upper"]
    if structure is None:
        return rows, columns
    if structure.held is not None:
        rows, columns = rows | structure.held[0], columns | structure.held[1]
    return anywhere_in_class(rows, structure.row_class), anywhere_in_class(columns, structure.col_class)
