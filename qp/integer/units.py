"""Units in which HiGHS's absolute tolerances suit a model of large values, such as one in watts.

With values in the millions, the tolerance that a large coefficient on an integer column needs is below the rounding of
the rows. HiGHS then cuts off feasible points, and calls a worse one optimal.
"""

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Mask, entry_rows
from qp.integer.highs import has_big_entries
from qp.linalg.scaling import group_maxima
from qp.problem import Problem

_LARGE = 1e4  # a typical demand, from which the values get units
_TARGET = 1e2  # about the size of a value in its unit
_TELLING = 1e-3  # of the typical demand: a smaller term does not make the other values of its row large
_PASSES = 8  # over the rows, each of which carries a small size one row further


def large_units(p: Problem) -> tuple[Floats, Floats]:
    """A power of 2 for each column and for each row, at least 1. A value is measured in multiples of it.

    Too large a unit would hide real violations. So only demands count as signs of large values: the right-hand sides
    that exclude 0 in rows without integer columns. A limit that may never be reached says nothing.
    """
    (m, n), rows, whole = p.shape, entry_rows(p.A), p.integer[p.A.indices]
    demand = np.abs(np.clip(0.0, p.row_lower, p.row_upper))
    demands = demand[(demand > 0) & (np.bincount(rows, whole, m) == 0)]
    if not (demands.size and np.median(demands) >= _LARGE and has_big_entries(p.A, p.integer)):
        return np.ones(n), np.ones(m)
    reach = _reach(p, typical := float(np.median(demands)))
    large = (np.abs(p.A.data) * reach[p.A.indices] >= _TELLING * typical) & ~whole
    units = np.where(_tied(p, large, demand >= _LARGE), _power_of_two(reach / _TARGET), 1.0)
    terms = np.minimum(np.abs(p.A.data), 1.0) * units[p.A.indices] * ~whole
    return units, _power_of_two(group_maxima(terms, rows, m))


def _reach(p: Problem, typical: float) -> Floats:
    """How large each value may be: its terms within `typical`, and none beyond the largest other part of its row."""
    (m, n), rows, columns, sizes = p.shape, entry_rows(p.A), p.A.indices, np.abs(p.A.data)
    sides = np.abs([p.row_lower, p.row_upper]).max(axis=0, initial=0, where=np.isfinite([p.row_lower, p.row_upper]))
    reach = np.minimum(np.maximum(-p.lower, p.upper), typical / group_maxima(sizes, columns, n))
    for _ in range(_PASSES):
        terms = sizes * np.where(p.integer, 1.0, reach)[columns]
        top = terms == group_maxima(terms, rows, m)[rows]
        top &= np.bincount(rows, top, m)[rows] == 1
        others = sides.copy()
        np.maximum.at(others, rows[~top], terms[~top])
        top &= (others[rows] > 0) & (sizes > 0)
        np.minimum.at(reach, columns[top], others[rows[top]] / sizes[top])
    return reach


def _tied(p: Problem, entries: Mask, demanding: Mask) -> Mask:
    """The columns that some `entries` join to a `demanding` row. Others may only seem large to each other."""
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    m, n = p.shape
    ends = p.A.indices[entries], n + entry_rows(p.A)[entries]
    piece = connected_components(sp.coo_array((np.ones(ends[0].size), ends), (n + m, n + m)), directed=False)[1]
    return np.isin(piece[:n], piece[n:][demanding])


def _power_of_two(values: Floats) -> Floats:
    return 2.0 ** np.floor(np.log2(np.maximum(values, 1.0)))
