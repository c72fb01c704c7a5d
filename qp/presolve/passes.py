"""The order of the reductions, and when to stop."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qp.arrays import Ints, Mask, Sparse
from qp.check.certificates import shortfalls
from qp.presolve.aggregation import aggregate, aggregate_again
from qp.presolve.columns import reduce_columns
from qp.presolve.doubletons import Pairs, find_doubletons, substitute, substitute_again
from qp.presolve.opposites import net_again, net_opposites
from qp.presolve.parallel import merge_parallel
from qp.presolve.rebuild import rebuild
from qp.presolve.reduction import Reduction, Step
from qp.presolve.rows import sweep_rows
from qp.presolve.stage import Stage
from qp.presolve.structure import Structure, anywhere_in_class
from qp.presolve.workspace import ROUNDING, Entry, Workspace, sides_of
from qp.problem import Problem, derive
from qp.result.memo import Memo

# Fractions of all rows and columns. A sweep takes about 1/300 of a solve, and a new matrix several times that.
_WORTH_A_SWEEP = 0.003
_WORTH_A_MATRIX = 0.02
# These bound the time on long chains of implications.
_SWEEPS = 16
_PASSES = 4
_AGGREGATIONS = 8  # in each pass
_TINY = 1e-300


# Makes the reductions of a pass in other bounds and costs, or returns None if one of them does not hold there.
_Again = Callable[[Problem], tuple[Problem, Step] | None]


class _Pass(NamedTuple):
    """A smaller problem, the way back, and the way to repeat it."""

    problem: Problem
    stage: Step
    again: _Again


class _Script(NamedTuple):
    """What a pass of sweeps began with, what it did, and the rows and columns that it left."""

    held: Mask | None
    sides: Ints
    journal: list[Entry]
    pairs: Pairs
    rows: Mask
    columns: Mask


def presolve(problem: Problem, structure: Structure | None = None, memo: Memo | None = None) -> Reduction:
    """Reduce a minimisation problem. Whatever shows it infeasible or unbounded stays, for a method to prove.

    Free rows and fixed columns stay behind if their class cannot go whole, or if they are too few for a new matrix.
    The passes that a `memo` has for the same matrices are repeated. The search begins only where one does not hold,
    or at their end if the new bounds leave a row no room.
    """
    if problem.maximize:
        raise ValueError("presolve takes a minimisation problem")
    if structure is not None and tuple(map(len, structure[:4])) != 2 * problem.shape:
        raise ValueError(f"the structure does not fit a problem of shape {problem.shape}")
    memo = Memo() if memo is None else memo.about(*_premises(problem, structure))
    known: list[_Again] | None = memo.get("presolve")
    passes = list(_repeat(problem, known or []))
    repeated = known == [] or bool(passes)  # to have found nothing is an outcome too
    if known is None or len(passes) < len(known) or _forcing_rows(_outcome(problem, passes)) > memo.get("forcing"):
        for each in passes:
            structure = structure and structure.part(each.stage.rows, each.stage.columns)
        passes += _search(_outcome(problem, passes), structure)
        memo.keep("presolve", [each.again for each in passes], bulky=True)
        memo.keep("forcing", _forcing_rows(_outcome(problem, passes)))
    return Reduction(problem, _outcome(problem, passes), [each.stage for each in passes], repeated)


def _outcome(problem: Problem, passes: list[_Pass]) -> Problem:
    return passes[-1].problem if passes else problem


def _forcing_rows(p: Problem) -> int:
    """How many rows only a corner of their columns' bounds can meet. Their multipliers would grow without limit."""
    below, above = (ROUNDING * np.abs(bound) + _TINY for bound in (p.row_lower, p.row_upper))

    def out_of_reach(inwards: int) -> Mask:
        with np.errstate(invalid="ignore"):  # an open side may become NaN, which is never out of reach
            lower, upper = p.row_lower + inwards * below, p.row_upper - inwards * above
        return shortfalls(derive(p, row_lower=lower, row_upper=upper)) != 0

    tight = out_of_reach(1)
    return int(np.count_nonzero(tight & ~out_of_reach(-1))) if tight.any() else 0


def _premises(p: Problem, structure: Structure | None) -> Iterator[Any]:
    """The matrices and the structure. Also the kinds of the bounds, as other kinds tend to allow other reductions."""
    yield from (p.A, p.Q)
    for lower, upper in ((p.row_lower, p.row_upper), (p.lower, p.upper)):
        yield from (sides_of(lower, upper), lower == upper)
    if structure is not None:
        yield from (*structure[:4], np.array(structure.may_fill), *(structure.held or ()))


def _repeat(problem: Problem, known: list[_Again]) -> Iterator[_Pass]:
    for again in known:
        if (outcome := again(problem)) is None:
            return
        yield _Pass(*outcome, again)
        problem = outcome[0]


def _search(problem: Problem, structure: Structure | None) -> Iterator[_Pass]:
    """Only substitutions show the sweeps something new."""
    for turn in range(_PASSES if problem.A.nnz < 2**31 else 0):
        size, substituted = sum(problem.shape), 0
        if (swept := _one_pass(problem, structure)) is not None:
            (problem, stage, _), substituted = swept
            structure = structure and structure.part(stage.rows, stage.columns)
            yield swept[0]
        elif turn:
            return
        if not turn and (netted := net_opposites(problem, structure, _WORTH_A_SWEEP * size)) is not None:
            problem, netting = netted
            structure = structure and structure.part(netting.rows, netting.columns)
            yield _Pass(problem, netting, partial(net_again, netting, problem.A))
        for _ in range(_AGGREGATIONS if structure is None or structure.may_fill else 0):
            if (aggregated := aggregate(problem, structure, _WORTH_A_MATRIX * problem.shape[0])) is None:
                break
            problem, step = aggregated
            structure = structure and structure.part(step.rows, step.columns)
            substituted += step.definitions.defined.size
            yield _Pass(problem, step, partial(aggregate_again, step.definitions, problem.A))
        if 2 * substituted <= _WORTH_A_MATRIX * size:
            return


def _one_pass(problem: Problem, structure: Structure | None) -> tuple[_Pass, int] | None:
    """A pass and its number of substitutions; None if nothing changes."""
    size, held = sum(problem.shape), structure.held[1] if structure and structure.held else None
    work = Workspace(problem, held)
    found = _sweep(work, size)
    pairs = find_doubletons(work, structure)
    rows, columns = _needed(work, structure)
    gain = size - np.count_nonzero(rows) - np.count_nonzero(columns) + 2 * len(pairs)
    if gain <= _WORTH_A_MATRIX * size:
        rows[:], columns[:], pairs = True, True, pairs[:0]
    pairs = substitute(work, pairs)
    rows[pairs[:, 0]] = columns[problem.A.indices[pairs[:, 1]]] = False
    if not found and rows.all() and columns.all():
        return None
    script = _Script(held, sides_of(problem.row_lower, problem.row_upper), work.journal, pairs, rows, columns)
    kept = np.flatnonzero(rows), np.flatnonzero(columns)
    reduced, stage = rebuild(work, *kept, len(pairs))
    A = None if reduced.A is problem.A else reduced.A  # the caller may edit its own matrix
    return _Pass(reduced, stage, partial(_one_pass_again, script, kept, A)), len(pairs)


def _one_pass_again(
    script: _Script, kept: tuple[Ints, Ints], A: Sparse | None, problem: Problem
) -> tuple[Problem, Stage] | None:
    work = Workspace(problem, script.held)
    work.repeat(script.journal, script.sides)
    if not substitute_again(work, script.pairs):
        return None
    rows, columns = _needed(work, None)
    if (rows > script.rows).any() or (columns > script.columns).any():
        return None
    return rebuild(work, *kept, len(script.pairs), A)


def _sweep(work: Workspace, size: int) -> int:
    """Free rows and fix columns while that pays. Returns their number."""
    found = compared = 0  # the latter is `found` when the rows were last compared
    for sweep in range(1, _SWEEPS + 1):
        new = sweep_rows(work, sweep)
        if sweep == 1:  # at once, because a rounded copy of a row would pass for a constraint when few columns are left
            new = compared = new + merge_parallel(work)
        new += reduce_columns(work, sweep)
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
