"""The rows of a matrix that all members of a group have, each with entries of its own in them."""

from collections.abc import Sequence

import numpy as np

from qp.arrays import Floats, Ints, Sparse
from qp.runtime.group import Group


class Border:
    """The `rows` of `matrix`, without the `common` columns, in which every member has the same entries.

    `touched` are the columns that remain. The vectors of `elsewhere` are over those alone.
    """

    def __init__(self, matrix: Sparse, rows: Ints, common: Ints, group: Group) -> None:
        block = matrix[rows]
        touched = np.zeros(matrix.shape[1], np.bool_)
        touched[block.indices], touched[common] = True, False
        self.touched = np.flatnonzero(touched)
        self.entries = block[:, self.touched]
        self.magnitudes = abs(self.entries)
        self._group = group

    def elsewhere(self, signed: Sequence[Floats] = (), unsigned: Sequence[Floats] = ()) -> Floats:
        """The other members' terms in each row: a column for each vector, times the entries or their magnitudes."""
        own = np.column_stack([self.entries @ v for v in signed] + [self.magnitudes @ np.abs(v) for v in unsigned])
        return self._group.total(own) - own
