"""How the loop sees its vectors: whole, or as one member's part of them.

In a group, each member has unknowns of its own, and a copy of the unknowns with label 0. The copies start equal and
take equal steps. They count once for each member in mu and in inner products, which only gives them more weight.
"""

import numpy as np

from qp.arrays import Floats, Ints, Sparse
from qp.linalg.border import Border
from qp.runtime.group import SINGLE, Group

_NONE = np.zeros(0)


class Sharing:
    """The vectors are whole."""

    group = SINGLE

    def agree(self, scale: Floats) -> None:
        """Give each shared unknown the same scale in all members."""

    def attach(self, matrix: Sparse, unit: Floats) -> None:
        """Take note of the scaled matrix, and of the units by which the residuals are judged."""

    def others(self, v: Floats, judging: bool = False) -> Floats:
        """The other members' terms in the product of the matrix and `v`; empty if there are none.

        With `judging`, their magnitudes become part of the units.
        """
        return _NONE

    def repeated_objective(self, cost: Floats, v: Floats) -> tuple[float, float]:
        """The parts of c'x and x'Qx that another member counts too."""
        return 0.0, 0.0


class _Parts(Sharing):
    def __init__(self, group: Group, labels: Ints) -> None:
        self.group, self._shared, self._others = group, np.flatnonzero(labels == 0), np.zeros(labels.size)

    def agree(self, scale: Floats) -> None:
        scale[self._shared] = self.group.mean_size(scale[self._shared])

    def attach(self, matrix: Sparse, unit: Floats) -> None:
        self._border = Border(matrix, self._shared, self._shared, self.group)
        self._common, self._unit, self._own_unit = matrix[self._shared][:, self._shared], unit, unit[self._shared]

    def others(self, v: Floats, judging: bool = False) -> Floats:
        own = v[self._border.touched]
        terms = self._border.elsewhere([own], [own] * judging)
        self._others[self._shared] = terms[:, 0]
        if judging:
            self._unit[self._shared] = self._own_unit + terms[:, 1]
        return self._others

    def repeated_objective(self, cost: Floats, v: Floats) -> tuple[float, float]:
        if not self.group.rank:
            return 0.0, 0.0
        columns = self._shared < cost.size
        x = v[self._shared] * columns
        return float(cost[self._shared[columns]] @ x[columns]), float(-x @ (self._common @ x))


def share(group: Group, labels: Ints) -> Sharing:
    return Sharing() if group.size == 1 else _Parts(group, labels)
