"""The check of a point that the members of a group hold in parts.

Each member's problem begins with the rows and columns that all share. A shared row is judged on its whole sum, to which
the kernels add the other members' terms, and a shared value has at most the least unit that any member finds for
it. Only the first member counts the shared terms of the objective and the gap.
"""

from functools import cached_property

import numpy as np

from qp.arrays import Floats, Sparse, entry_rows
from qp.check import kernels, units
from qp.check.origin import implied_origin
from qp.check.residuals import Verifier
from qp.linalg.border import Border
from qp.linalg.scaling import geometric_scales
from qp.problem import Problem, with_free_rows
from qp.runtime.group import Group

_ALIKE = 0.5  # of its own units: down to there, a member shrinks them all and does not search again


class JointVerifier(Verifier):
    """Measures one member's part, whose first `rows` and `columns` are shared. All members must ask together."""

    def __init__(self, problem: Problem, rows: int, columns: int, group: Group, negligible: float = 0.0) -> None:
        super().__init__(problem, negligible)
        self.group, self.shared = group, (rows, columns)
        i, j = np.arange(rows), np.arange(columns)
        self._borders = Border(problem.A, i, j, group), Border(self.transpose, j, i, group)
        self._curved = None if problem.Q is None else Border(problem.Q, j, j, group)
        self.row_units = self._agreed(self.row_units, problem.A, rows)
        self.cost_unit = -float(group.largest(-self.cost_unit))
        self._column_scales: Floats | None = None
        split = np.flatnonzero(group.largest(np.diff(self._borders[0].entries.indptr)))  # no member has all their terms
        self.implied_origin = implied_origin(with_free_rows(problem, split), group, columns)

    def of(self, problem: Problem) -> Verifier:
        return JointVerifier(problem, *self.shared, self.group)

    @property
    def column_scales(self) -> Floats:
        # Python 3.11's `cached_property` holds one lock for all instances, and members may be threads of one process.
        if self._column_scales is None:
            self._column_scales = self._agreed(geometric_scales(self.problem.A)[1], self.transpose, self.shared[1])
        return self._column_scales

    def _agreed(self, sizes: Floats, matrix: Sparse, count: int) -> Floats:
        """The sizes of the matrix' rows, with the members' mean for the first `count`."""
        mean = self.group.mean_size(sizes[:count] * _used(matrix, count))
        return np.append(np.where(mean > 0, mean, 1.0), sizes[count:])

    def total(self, values: Floats, columns: bool) -> float:
        repeated = values[: self.shared[columns]].sum() if self.group.rank else 0.0
        return self.group.total(float(values.sum() - repeated))

    def activity(self, x: Floats) -> Floats:
        activity, border = super().activity(x), self._borders[0]
        activity[: self.shared[0]] += border.elsewhere([x[border.touched]])[:, 0]
        return activity

    def product(self, vector: Floats, transposed: bool = False) -> tuple[Floats, Floats]:
        return _completed(super().product(vector, transposed), self._borders[transposed], vector)

    def curvature(self, x: Floats) -> tuple[Floats, Floats]:
        assert self._curved is not None
        return _completed(super().curvature(x), self._curved, x)

    def from_origins(self, x: Floats) -> tuple[kernels.Primal, float]:
        at, largest_origin = super().from_origins(x)
        moved = at.moved[: self.shared[1]]
        maxima = self.group.largest(np.append(-np.abs(moved), largest_origin))
        moved[:] = np.copysign(maxima[:-1], moved)
        return at, float(maxima[-1])

    def _row_parts(self, at: kernels.Primal) -> Floats:
        x, whole, moved = (vector[self._borders[0].touched] for vector in at)
        return self._borders[0].elsewhere([x, moved, whole], [moved, x - moved])

    def _column_parts(self, y: Floats) -> Floats:
        own = y[self._borders[1].touched]
        return self._borders[1].elsewhere([own], [own])

    def _size_parts(self, transposed: bool, value: Floats, unit: Floats) -> Floats:
        border = self._borders[transposed]
        value, unit = value[border.touched], unit[border.touched]
        counted = np.minimum(np.abs(value), units.LARGE * unit)
        terms = border.elsewhere(unsigned=[counted, counted * (counted / (counted + units.SMALL * unit))])
        return np.column_stack([terms, -self.group.largest(-_finest(border.magnitudes, unit))])

    def _units(self, transposed: bool, sums: units.Sums, value: Floats) -> Floats:
        """Units pass on from the shared values and through the shared sums, so the search is repeated with those.

        A value that no sum of this member leads to, as in a scenario without costs, takes the finest term of any.
        """
        count, border = self.shared[not transposed], self._borders[transposed]
        found, reached = self._search(transposed, sums, value)
        known = np.where(reached, found, np.inf)
        used = _used(self.problem.A if transposed else self.transpose, count)
        own = np.append(np.where(used, found[:count], np.inf), _finest(border.magnitudes, known[border.touched]))
        ceilings = np.full(value.size, np.inf)
        ceilings[:count], finest = np.split(-self.group.largest(-own), [count])
        if (lacking := ~reached[border.touched]).any():
            inverse = border.magnitudes.T.tocsr()[lacking]
            inverse.data = 1 / inverse.data
            ceilings[border.touched[lacking]] = _finest(inverse, finest)
        shrink = (ceilings / known).min(initial=1.0, where=ceilings < known)
        return shrink * found if shrink >= _ALIKE else self._search(transposed, sums, value, ceilings)[0]

    def _gradient(self, x: Floats) -> Floats:
        gradient = super()._gradient(x)
        if self._curved is not None:
            gradient[: self.shared[1]] += self._curved.elsewhere([x[self._curved.touched]])[:, 0]
        return gradient

    def _repeated(self, at: kernels.Primal) -> tuple[float, float]:
        if not self.group.rank:
            return 0.0, 0.0
        c, x, moved = (vector[: self.shared[1]] for vector in (self.problem.c, at.x, at.moved))
        if self.problem.Q is None:
            return float(c @ x), 0.0
        return float(c @ x + x @ (self._common_curvature @ x) / 2), float(moved @ (self._common_curvature @ moved))

    @cached_property
    def _common_curvature(self) -> Sparse:
        assert self.problem.Q is not None
        return self.problem.Q[: self.shared[1], : self.shared[1]]


def _used(matrix: Sparse, count: int) -> Floats:
    """Which of the first rows have an entry here."""
    return np.diff(matrix.indptr[: count + 1]) > 0


def _finest(magnitudes: Sparse, unit: Floats) -> Floats:
    """The least term of each row that is not 0, with each value at its unit."""
    terms, least = magnitudes.data * unit[magnitudes.indices], np.full(magnitudes.shape[0], np.inf)
    np.minimum.at(least, entry_rows(magnitudes), np.where(terms > 0, terms, np.inf))
    return least


def _completed(own: tuple[Floats, Floats], border: Border, vector: Floats) -> tuple[Floats, Floats]:
    touched = vector[border.touched]
    for part, others in zip(own, border.elsewhere([touched], [touched]).T, strict=True):
        part[: others.size] += others
    return own
