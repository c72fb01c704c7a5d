"""Two LPs that always have a solution, and whose solutions are the certificates of a problem that has none."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, as_sparse
from qp.check.certificates import cone
from qp.problem import Problem, derive


class Auxiliary(NamedTuple):
    """An LP whose first columns and rows are the problem's own.

    `source` lists its columns and then its rows, each as the index of the problem's column or row (counted after the
    columns) that it stands for. The LP can thus inherit labels, and with them the problem's structure.
    """

    problem: Problem
    source: Ints


def least_violation(p: Problem, row_units: Floats, row_weights: Floats) -> Auxiliary:
    """Minimise the sum of the rows' violations. At a positive minimum the multipliers are a Farkas vector."""
    m, n = p.shape
    sides = [np.flatnonzero(np.isfinite(bound)) for bound in (p.row_lower, p.row_upper)]
    rows = np.concatenate(sides)
    entries = np.repeat([1.0, -1.0], [side.size for side in sides]) * row_units[rows]
    elastic = sp.csr_array((entries, (rows, np.arange(rows.size))), shape=(m, rows.size))
    problem = derive(
        p,
        c=np.concatenate([np.zeros(n), row_weights[rows]]),
        A=as_sparse(sp.hstack([p.A, elastic]), "A"),
        lower=np.concatenate([p.lower, np.zeros(rows.size)]),
        upper=np.concatenate([p.upper, np.full(rows.size, np.inf)]),
        Q=None,
        offset=0.0,
    )
    return Auxiliary(problem, np.concatenate([np.arange(n), n + rows, n + np.arange(m)]))


def may_descend(p: Problem) -> bool:
    """Whether the cost of some column draws it to a side on which it has no bound."""
    return bool(((p.c != 0) & np.isinf(np.where(p.c > 0, p.lower, p.upper))).any())


def steepest_ray(p: Problem) -> Auxiliary:
    """Minimise c'd over the directions in the unit box that meet no bound and no curvature."""
    lower, upper = np.where(np.isinf(p.lower), -1.0, 0.0), np.where(np.isinf(p.upper), 1.0, 0.0)
    curved = np.zeros(0, int) if p.Q is None else np.flatnonzero(np.diff(p.Q.indptr))
    A = p.A if p.Q is None else as_sparse(sp.vstack([p.A, p.Q[curved]]), "A")
    low, high = (np.append(side, np.zeros(curved.size)) for side in cone(p.row_lower, p.row_upper))
    problem = derive(p, A=A, row_lower=low, row_upper=high, lower=lower, upper=upper, Q=None, offset=0.0)
    return Auxiliary(problem, np.append(np.arange(sum(p.shape)), curved))
