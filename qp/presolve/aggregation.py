"""Implied free columns, each of which leaves together with an equation that defines it.

If an equation  a x + r = b  and the bounds of the columns in r keep x within its own bounds, then x = (b - r) / a can
be put in everywhere. In a network this contracts an arc that is the only way into a node. No chosen column is in
another chosen equation, so one pass over the rows makes all the substitutions.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Mask, Sparse
from qp.check.residuals import allowed_sign
from qp.linalg.etree import inverse
from qp.presolve.structure import Structure, anywhere_in_class, one_per_class
from qp.presolve.substitution import shift_bounds, substituted_rows
from qp.presolve.workspace import ABSORBED, PENALTY, ROUNDING, Pattern, kernel_matrix
from qp.problem import Problem, derive
from qp.runtime.jit import inner_kernel, kernel

_MOST_FILL = 4  # new entries, less those that go with the column and its equation
_PIVOT = 0.05  # of the equation's largest entry; substitutions build on each other, so this is stricter than `PIVOT`
_EPSILON = 1e-15  # the rounding of a short sum, beside its largest term
_IN_EQUATION, _CHOSEN = 1, 2  # a column is in a chosen equation, or is the one that it defines


class Definitions(NamedTuple):
    """The `equations` that go, the columns `defined` by them, and the `rows` and `columns` that stay.

    Each equation is kept divided by its pivot:  x[defined] = constant - terms @ x[columns].
    """

    rows: Ints
    columns: Ints
    equations: Ints
    defined: Ints
    pivots: Floats
    terms: Sparse
    uses: Sparse  # the entries of the defined columns in the rows that stay
    caps: Sparse  # 1 over those entries whose row implies the column's upper bound


class Aggregation:
    """A pass that has put in some `definitions`. Points cross it as they do a `Stage`."""

    def __init__(self, definitions: Definitions, constant: Floats, cost: Floats, row_bounds: tuple[Floats, Floats]):
        self.definitions, self.rows, self.columns = definitions, definitions.rows, definitions.columns
        self._constant, self._cost, self._row_bounds = constant, cost, row_bounds

    def primal(self, reduced: Floats, ray: bool = False) -> Floats:
        d = self.definitions
        x = np.empty(d.columns.size + d.defined.size)
        x[d.columns], x[d.defined] = reduced, (0.0 if ray else self._constant) - d.terms @ reduced
        return x

    def dual(self, x: Floats, reduced_y: Floats, reduced_z: Floats) -> tuple[Floats, Floats]:
        z = np.zeros(x.size)
        z[self.columns] = reduced_z
        return self._multipliers(reduced_y, self._cost), z

    def farkas(self, reduced: Floats) -> Floats:
        return self._multipliers(reduced, 0 * self._cost)

    def restrict(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """A multiplier of an implied upper bound passes to the row that implies it, and may set off others."""
        d = self.definitions
        reduced, left = allowed_sign(y[d.rows], *self._row_bounds), self._cost - d.pivots * y[d.equations]
        for _ in range(d.defined.size if d.caps.nnz else 0):
            z, noise = left - reduced @ d.uses, ROUNDING * (np.abs(left) + np.abs(reduced) @ abs(d.uses))
            if not (moved := d.caps @ np.where(z < -noise, z, 0.0)).any():
                break
            reduced += moved
        return x[d.columns], reduced

    def _multipliers(self, reduced: Floats, cost: Floats) -> Floats:
        """Each equation's multiplier leaves its column no reduced cost."""
        d = self.definitions
        y = np.empty(d.rows.size + d.equations.size)
        y[d.rows], y[d.equations] = reduced, (cost - reduced @ d.uses) / d.pivots
        return y


def aggregate(p: Problem, structure: Structure | None, fewest: float) -> tuple[Problem, Aggregation] | None:
    """The problem without implied free columns and the way back, or None if there are no more than `fewest`."""
    if np.count_nonzero(p.row_lower == p.row_upper) <= fewest:
        return None
    cap_entries = _cap_entries(*kernel_matrix(p.A), p.row_lower, p.row_upper, p.lower, p.upper)
    entries = _defining_entries(p, structure, cap_entries >= 0)
    equations = np.flatnonzero(entries >= 0)
    if equations.size <= fewest:
        return None
    defined, pivots = p.A.indices[entries[equations]], p.A.data[entries[equations]]
    rows, columns = np.flatnonzero(entries < 0), np.delete(np.arange(p.shape[1]), defined)
    terms, uses = p.A[equations][:, columns], p.A[:, defined][rows]
    terms.data /= np.repeat(pivots, np.diff(terms.indptr))
    capped = np.flatnonzero(cap_entries[defined] >= 0)
    at = cap_entries[defined[capped]]
    caps = sp.csr_array(
        (1 / p.A.data[at], (np.searchsorted(p.A.indptr, at, "right") - 1, capped)), (p.shape[0], defined.size)
    )
    return _eliminate(p, Definitions(rows, columns, equations, defined, pivots, terms, uses, caps[rows]), structure)


def aggregate_again(known: Definitions, A: Sparse, p: Problem) -> tuple[Problem, Aggregation] | None:
    """Put in the `known` definitions, which lead to the matrix `A`; or None, if a column is no longer implied free."""
    (m, n), bounds = p.shape, (p.lower, p.upper)
    capped, eligible = np.zeros((2, n), np.bool_)
    rhs = np.full(m, np.nan)  # which keeps the other rows from being taken for equations
    if known.caps.nnz:
        capped = _cap_entries(*kernel_matrix(p.A), p.row_lower, p.row_upper, *bounds) >= 0
    eligible[known.defined], rhs[known.equations] = True, p.row_lower[known.equations]
    labels, entries = (np.zeros(m, np.int64), np.zeros(n, np.int64)), np.full(m, -1)
    _choose(*kernel_matrix(p.A), rhs, p.row_upper, *bounds, capped, p.c, eligible, *labels, entries)
    return _eliminate(p, known, None, A) if (entries[known.equations] >= 0).all() else None


def _eliminate(
    p: Problem, definitions: Definitions, structure: Structure | None, A: Sparse | None = None
) -> tuple[Problem, Aggregation]:
    rows, columns, equations, defined, pivots, terms, uses, _ = definitions
    constant, cost, origin = p.row_lower[equations] / pivots, p.c[defined], np.zeros(p.shape[1])
    origin[defined], lower, upper = constant, p.row_lower[rows], p.row_upper[rows]
    if A is None:
        mapping = sp.vstack([sp.eye_array(columns.size, format="csr"), -terms])[inverse(np.append(columns, defined))]
        A = substituted_rows(p, rows, origin, mapping, lower, upper, int(np.diff(terms.indptr)[uses.indices].sum()))
        if structure is None or np.bincount(structure.row_class).max() == 1:  # the rows of a class keep one pattern
            A.eliminate_zeros()
    else:
        shift_bounds(p, rows, origin, lower, upper)
    reduced = derive(
        p,
        A=A,
        Q=None if p.Q is None else p.Q[columns][:, columns],
        c=_difference(p.c[columns], cost @ terms),
        offset=p.offset + float(cost @ constant),
        row_lower=lower,
        row_upper=upper,
        lower=p.lower[columns],
        upper=p.upper[columns],
    )
    return reduced, Aggregation(definitions, constant, cost, (lower, upper))


def _difference(old: Floats, change: Floats) -> Floats:
    new = old - change
    return np.where(np.abs(new) > ROUNDING * np.abs(change), new, 0.0)


def _defining_entries(p: Problem, structure: Structure | None, capped: Mask) -> Ints:
    """For each row, the entry of the column that it is to define, or -1. A class of rows is taken whole."""
    m, n = p.shape
    eligible = p.lower < p.upper if p.Q is None else (p.lower < p.upper) & (p.Q.diagonal() == 0)
    labels = (np.zeros(m, np.int64), np.zeros(n, np.int64)) if structure is None else structure[:2]
    row_label, col_label = (np.asarray(part, np.int64) for part in labels)
    entries = np.full(m, -1)
    bounds = p.row_lower, p.row_upper, p.lower, p.upper
    _choose(*kernel_matrix(p.A), *bounds, capped, p.c, eligible, row_label, col_label, entries)
    if structure is not None and (chosen := entries >= 0).any():
        col_class = np.where(chosen, structure.col_class[p.A.indices[entries]], -1)
        entries[anywhere_in_class(col_class != one_per_class(col_class, structure.row_class), structure.row_class)] = -1
    return entries


@inner_kernel
def _lost(term: float) -> float:
    """How much of a sum may have been rounded away beside a `term`, such as a bound that stands for infinity."""
    return max(_EPSILON * abs(term) - ABSORBED, 0.0)


@kernel
def _cap_entries(
    starts: Ints, indices: Pattern, data: Floats, row_lower: Floats, row_upper: Floats, lower: Floats, upper: Floats
) -> Ints:
    """For each column, its entry in a row from which its upper bound follows, such as a shared capacity; or -1.

    An upper bound on which such an argument rests is kept, unless it has been shown to follow before. So none of them
    goes in a circle.
    """
    caps, kept = np.full(lower.size, -1), upper == np.inf
    for turn in range(2 * row_lower.size):
        i, sign = turn // 2, 1 - 2 * (turn % 2)
        room, found = row_upper[i] if sign > 0 else -row_lower[i], False
        for p in range(starts[i], starts[i + 1]):
            if room == np.inf:
                break
            if data[p] != 0:
                room -= sign * data[p] * (lower if sign * data[p] > 0 else upper)[indices[p]]
        if room == np.inf:
            continue
        for p in range(starts[i], starts[i + 1]):
            j, a = indices[p], sign * data[p]
            if a > 0 and caps[j] < 0 and not kept[j] and room + a * lower[j] + _lost(a * lower[j]) <= a * upper[j]:
                caps[j], found = p, True
        for p in range(starts[i], starts[i + 1] if found else 0):
            kept[indices[p]] |= sign * data[p] < 0
    return caps


@kernel
def _choose(
    starts: Ints,
    indices: Pattern,
    data: Floats,
    row_lower: Floats,
    row_upper: Floats,
    lower: Floats,
    upper: Floats,
    capped: Mask,
    cost: Floats,
    eligible: Mask,
    row_label: Ints,
    col_label: Ints,
    entries: Ints,
) -> None:
    """Go through the equations, and let each define its shortest implied free column, if nothing forbids that.

    The column must be of the equation's block, and the others of that block or the root, so no new blocks are joined.
    """
    state, lengths = np.zeros(lower.size, np.int8), np.zeros(lower.size, np.int32)
    for p in range(starts[-1]):
        lengths[indices[p]] += 1
    for i in range(row_lower.size):
        if row_lower[i] != row_upper[i]:
            continue
        least = most = largest = 0.0  # the finite parts of the activity's range
        open_below = open_above = barred = 0
        cheapest = np.inf
        for p in range(starts[i], starts[i + 1]):
            j, a = indices[p], data[p]
            barred += state[j] == _CHOSEN or (col_label[j] != row_label[i] and col_label[j] != 0)
            if a != 0:
                low, high = min(a * lower[j], a * upper[j]), max(a * lower[j], a * upper[j])
                least, open_below = least + (low if low > -np.inf else 0.0), open_below + (low == -np.inf)
                most, open_above = most + (high if high < np.inf else 0.0), open_above + (high == np.inf)
                largest, cheapest = max(largest, abs(a)), min(cheapest, abs(cost[j] / a) or np.inf)
        if barred or not largest:
            continue
        least_fill = _MOST_FILL + 1
        for p in range(starts[i], starts[i + 1]):
            j, a = indices[p], data[p]
            fill = (lengths[j] - 2) * (starts[i + 1] - starts[i] - 2) - 2
            if state[j] or not eligible[j] or col_label[j] != row_label[i] or fill >= least_fill:
                continue
            if abs(a) < _PIVOT * largest or abs(cost[j] / a) > PENALTY * cheapest:
                continue
            low, high = min(a * lower[j], a * upper[j]), max(a * lower[j], a * upper[j])
            own_high, own_low = high if high < np.inf else 0.0, low if low > -np.inf else 0.0
            others_most, others_least = most - own_high + _lost(own_high), least - own_low - _lost(own_low)
            above = low == -np.inf or (open_above == (high == np.inf) and row_lower[i] - others_most >= low)
            below = high == np.inf or (open_below == (low == -np.inf) and row_lower[i] - others_least <= high)
            if (above or (capped[j] and a < 0)) and (below or (capped[j] and a > 0)):
                entries[i], least_fill = p, fill
        if entries[i] >= 0:
            for p in range(starts[i], starts[i + 1]):
                state[indices[p]] = _CHOSEN if p == entries[i] else _IN_EQUATION
