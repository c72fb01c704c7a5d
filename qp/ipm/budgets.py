"""Rows that weigh columns by their prices, such as a cap on the total cost or a scenario's cost in a measure of risk.

Their entries say as little about the columns' units as the objective does. So the scaling leaves them out, and then
treats them like the objective.
"""

import numpy as np

from qp.arrays import Floats, Ints, Sparse, entry_rows
from qp.ipm.tuning import TUNING
from qp.linalg.scaling import group_maxima


class Budgets:
    """The long rows in [[-Q, A'], [A, 0]] whose entries differ widely, if other rows say more about their columns."""

    def __init__(self, matrix: Sparse, columns: int) -> None:
        self._matrix, self._columns = matrix, columns
        self.rows = columns + np.flatnonzero(np.diff(matrix.indptr[columns:]) > TUNING.budget_length)
        if self.rows.size:
            sizes = abs(matrix[self.rows])
            least = np.minimum.reduceat(np.where(sizes.data > 0, sizes.data, np.inf), sizes.indptr[:-1])
            self.rows = self.rows[np.maximum.reduceat(sizes.data, sizes.indptr[:-1]) > TUNING.budget_spread * least]
        if self.rows.size:
            i, j, _, others = self._entries()
            covered = np.bincount(i, others > 0) >= TUNING.budget_overlap * np.bincount(i)
            self.rows = self.rows[covered & (np.bincount(i, others) >= np.bincount(i, np.bincount(j)[j]))]

    def other_entries(self) -> Floats:
        """The matrix's values, with zeros for these rows'."""
        matrix = self._matrix
        if not self.rows.size:
            return matrix.data
        aside = np.isin(np.arange(matrix.shape[0]), self.rows)
        return np.where(aside[matrix.indices] | aside[entry_rows(matrix)], 0.0, matrix.data)

    def fit(self, scale: Floats) -> None:
        """Bring each row's typical entry to 1, and then the largest entry of each column that has no other row."""
        if not self.rows.size:
            return
        (i, j, size, others), (row_limit, limit) = self._entries(), TUNING.scale_limits
        elsewhere = others > 0
        typical = (np.bincount(i, elsewhere * np.sqrt(size * scale[j])) / np.bincount(i, elsewhere)) ** 2
        scale[self.rows] = rows = np.clip(1 / typical, 1 / row_limit, row_limit)
        own = j[~elsewhere]
        scale[own] = np.clip(1 / group_maxima(size * rows[i], j, self._columns)[own], 1 / limit, limit)

    def _entries(self) -> tuple[Ints, Ints, Floats, Ints]:
        """For each nonzero: its place in `rows`, its column, its size, and how many other rows have that column."""
        matrix, n = self._matrix, self._columns
        sizes = abs(matrix[self.rows])
        counts = np.bincount(matrix.indices[matrix.indptr[n] :], minlength=n) - np.bincount(sizes.indices, minlength=n)
        sizes.eliminate_zeros()
        return entry_rows(sizes), sizes.indices, sizes.data, counts[sizes.indices]
