"""Units in which HiGHS's absolute tolerances suit a model of large values, such as one in watts.

With values in the millions, the tolerance that a large coefficient on an integer column needs is below the rounding of
the rows. HiGHS then cuts off feasible points, and calls a worse one optimal.
"""

import numpy as np

from qp.arrays import Floats, entry_rows
from qp.linalg.scaling import group_maxima
from qp.problem import Problem

_LARGE, _TARGET = 1e4, 1e2  # a typical right-hand side from this size on is brought down to that


def large_units(p: Problem) -> tuple[Floats, Floats]:
    """A power of 2 for each column and for each row, at least 1. A value is measured in multiples of it.

    No column gets more than its bounds or any of its rows suggest, since too large a unit would hide real violations.
    """
    (m, n), rows, columns, sizes = p.shape, entry_rows(p.A), p.A.indices, np.abs(p.A.data)
    whole = p.integer[columns]
    sides = np.abs([p.row_lower, p.row_upper]).max(axis=0, initial=0, where=np.isfinite([p.row_lower, p.row_upper]))
    stated = sides[(sides > 0) & (np.bincount(rows, ~whole, m) > 0)]
    if not stated.size or (typical := np.median(stated)) < _LARGE:
        return np.ones(n), np.ones(m)
    np.maximum.at(sides, rows[whole], sizes[whole])
    sides = np.where(sides >= 1, np.minimum(sides, typical), typical)
    reach = np.minimum(np.maximum(-p.lower, p.upper), 1 / group_maxima(sizes / sides[rows], columns, n))
    units = np.where(p.integer, 1.0, _power_of_two(reach / _TARGET))
    return units, _power_of_two(group_maxima(np.minimum(sizes, 1.0) * units[columns] * ~whole, rows, m))


def _power_of_two(values: Floats) -> Floats:
    return 2.0 ** np.floor(np.log2(np.maximum(values, 1.0)))
