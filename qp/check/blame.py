"""Messages that name the rows behind a problem that is infeasible or nearly so, or whose optimum hangs on rounding."""

from itertools import chain
from operator import itemgetter

import numpy as np

from qp.arrays import Floats, Ints, Mask, Sparse
from qp.check.residuals import Point, Verifier
from qp.linalg.scaling import ruiz_scales
from qp.problem import Problem

_NAMED = 5
_ADVICE = "if the data is rounded, use a looser tol"
_ALIKE = 1 - 1e-10  # the cosine between a row and a copy of it that was rounded to six digits
_OUTWEIGHS = 1e3  # the equations' terms times their multipliers, over the objective's terms
_EXAMINED, _MOST_ENTRIES = 200, 1e6  # the heaviest equations, and their entries as a dense matrix
_NEARLY_DEPENDENT = 1e-12, 1e-4  # singular values; a smaller one shows an exact dependence, which does no harm
_SLIGHT, _CANCELLED = 1e-3, 1e-2  # of a combination's largest weight, and of a column's terms in it


def contradiction(verifier: Verifier, farkas: Floats) -> str:
    """Name the rows that weigh most in a proof of infeasibility."""
    weight = np.abs(farkas) * verifier.magnitudes.sum(axis=1)
    rows = np.flatnonzero(farkas)
    heaviest = rows[np.argsort(-weight[rows], kind="stable")[:_NAMED]]
    p, in_parts = verifier.problem, verifier.group.size > 1  # a part has its own numbers for the rows
    own = [(-weight[i], f"row {p.row_names[i]}" if in_parts and p.row_names else p.describe_row(i)) for i in heaviest]
    names, count = verifier.group.combine(_heaviest, own), round(verifier.total(farkas != 0, columns=False))
    return f"{_in_words(names, count)} cannot be met{' together' * (count > 1)} within the bounds"


def missed_rows(verifier: Verifier, point: Point, tol: float) -> str:
    """Name the rows that a point misses by more than `tol`, and any that nearly repeat the worst of them."""
    if verifier.group.size > 1:
        return f"the best point misses a row by {point.primal_residual:.1e} of its size; {_ADVICE}"
    p, errors = verifier.problem, verifier.row_errors(point)
    rows = np.argsort(-errors, kind="stable")[: max(1, np.count_nonzero(errors > tol))]
    message = f"the best point misses {_listed(p, rows)} by up to {errors[rows[0]]:.1e} of a row's size"
    lengths = np.sqrt(p.A.power(2).sum(axis=1))
    alike = np.flatnonzero(np.abs(p.A @ p.A[rows[:1]].toarray()[0]) > _ALIKE * lengths * lengths[rows[0]])
    if alike.size > 1:
        message += f"; {_listed(p, alike)} are nearly multiples of each other"
    return f"{message}; {_ADVICE}"


def fragile_rows(verifier: Verifier, point: Point) -> str:
    """Name equations that all but depend on each other, if their small difference shapes this optimum.

    Rounding turns a redundant equation into a true constraint, whose multiplier is as large as the rounding is small.
    """
    p, x = verifier.problem, np.abs(point.x)
    worth = np.abs(p.c) @ x + (0.0 if p.Q is None else x @ verifier.curvature(x)[1])
    weight = np.abs(point.y) * (verifier.magnitudes @ x) * (p.row_lower == p.row_upper)
    if not weight.sum() > _OUTWEIGHS * worth > 0:
        return ""
    rows = np.flatnonzero(weight > worth)
    rows = rows[np.argsort(-weight[rows], kind="stable")[:_EXAMINED]]
    A = p.A[rows]
    A = A[:, np.unique(A.indices)]
    if not 0 < rows.size * A.shape[1] <= _MOST_ENTRIES:
        return ""
    if not (dependent := _nearly_dependent(A)).any():
        return ""
    names = _listed(p, np.sort(rows[dependent]))
    return (
        f"the optimum hangs on the last digits of {names}, which nearly depend on each other; "
        "if one is a rounded combination of the others, remove it"
    )


def _nearly_dependent(A: Sparse) -> Mask:
    """The rows of all combinations that almost cancel in every column. A chain of differences fails at its ends."""
    row_scale, column_scale = ruiz_scales(A)
    scaled = row_scale[:, None] * A.toarray() * column_scale
    combinations, lengths, _ = np.linalg.svd(scaled, full_matrices=False)
    short = combinations.T[(lengths > _NEARLY_DEPENDENT[0]) & (lengths < _NEARLY_DEPENDENT[1])]
    short *= np.abs(short) > _SLIGHT * np.abs(short).max(axis=1, keepdims=True)
    cancels = (np.abs(short @ scaled) <= _CANCELLED * np.abs(short) @ np.abs(scaled)).all(axis=1)
    return np.asarray(short[cancels].any(axis=0))


def _heaviest(lists: list[list[tuple[float, str]]]) -> list[str]:
    return list(dict.fromkeys(name for _, name in sorted(chain(*lists), key=itemgetter(0))))[:_NAMED]


def _listed(problem: Problem, rows: Ints) -> str:
    return _in_words([problem.describe_row(i) for i in rows[:_NAMED]], rows.size)


def _in_words(names: list[str], count: int) -> str:
    *most, last = names if count <= len(names) else [*names, f"{count - len(names):,} more"]
    return f"{', '.join(most)} and {last}" if most else last
