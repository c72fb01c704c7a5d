"""Messages that name the rows behind a problem that is infeasible, or nearly so."""

import numpy as np

from qp.arrays import Floats, Ints
from qp.check.residuals import Point, Verifier
from qp.problem import Problem

_NAMED = 5
_ALIKE = 1 - 1e-10  # the cosine between a row and a copy of it that was rounded to six digits


def contradiction(verifier: Verifier, farkas: Floats) -> str:
    """Name the rows that weigh most in a proof of infeasibility."""
    weight = np.abs(farkas) * verifier.magnitudes.sum(axis=1)
    rows = np.flatnonzero(farkas)
    together = " together" if rows.size > 1 else ""
    named = _listed(verifier.problem, rows[np.argsort(-weight[rows], kind="stable")])
    return f"{named} cannot be met{together} within the bounds"


def missed_rows(verifier: Verifier, point: Point, tol: float) -> str:
    """Name the rows that a point misses by more than `tol`, and any that nearly repeat the worst of them."""
    p, errors = verifier.problem, verifier.row_errors(point)
    rows = np.argsort(-errors, kind="stable")[: max(1, np.count_nonzero(errors > tol))]
    message = f"the best point misses {_listed(p, rows)} by up to {errors[rows[0]]:.1e} of a row's size"
    lengths = np.sqrt(p.A.power(2).sum(axis=1))
    alike = np.flatnonzero(np.abs(p.A @ p.A[rows[:1]].toarray()[0]) > _ALIKE * lengths * lengths[rows[0]])
    if alike.size > 1:
        message += f"; {_listed(p, alike)} are nearly multiples of each other"
    return f"{message}; if the data is rounded, use a looser tol"


def _listed(problem: Problem, rows: Ints) -> str:
    names = [problem.describe_row(i) for i in rows[:_NAMED]]
    *most, last = names if rows.size <= _NAMED else [*names, f"{rows.size - _NAMED:,} more"]
    return f"{', '.join(most)} and {last}" if most else last
