"""One worker's part of the distributed `schur`: some subtrees, with the unknowns of the top that they touch."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.kkt.schur import Levels
from qp.arrays import Floats, Ints, Sparse, entry_rows
from qp.ipm.kkt import KKTMatrix
from qp.linalg.ldl import LDL
from qp.runtime.team import Team


class Outline(NamedTuple):
    """A shard's border, as unknowns of K; the entries of one triangle of its complement, counted within that border;
    and the cost and size of its factor."""

    border: Ints
    rows: Ints
    columns: Ints
    flops: float
    entries: int


class Subtrees:
    """The unknowns `own` of K, which has `columns` negative pivots, with their `rows` of K and their `labels`.

    The labels are nodes of the tree `parent`, whose root stands for the whole top.
    """

    def __init__(self, team: Team, rows: Sparse, own: Ints, columns: int, labels: Ints, parent: Ints) -> None:
        unknowns = np.union1d(own, rows.indices)
        self._own = np.searchsorted(unknowns, own)
        local_labels = np.zeros(unknowns.size, labels.dtype)
        local_labels[self._own] = labels
        self._size, self._border = unknowns.size, unknowns[local_labels == 0].astype(np.int32)
        matrix = _bordered(rows, self._own, np.searchsorted(unknowns, rows.indices), local_labels)
        system = KKTMatrix(matrix, int(np.searchsorted(unknowns, columns)), local_labels, team, lambda: None)
        self._levels = levels = Levels(system, parent)
        border = levels.labels == 0
        self._rest: LDL | _OnlyBorder = (
            _OnlyBorder(levels.reduced)
            if border.all()
            else LDL(levels.reduced, levels.sign, team, levels.order_rest(), border=border)
        )

    def outline(self) -> Outline:
        levels, rest = self._levels, self._rest
        rows, columns = rest.layout[:2]
        return Outline(self._border, rows, columns, levels.flops + rest.flops, levels.entries + rest.entries)

    @np.errstate(all="ignore")
    def factor(self, diagonal: Floats) -> Floats | None:
        """This shard's term of the top's Schur complement, or None if the factor is not finite."""
        return self._rest.complement() if self._rest.factor(*self._levels.factor(self._spread(diagonal))) else None

    @np.errstate(all="ignore")
    def forward(self, rhs: Floats) -> Floats:
        """This shard's term of the top's right-hand side."""
        return self._rest.reduce(self._levels.forward(self._spread(rhs)))

    @np.errstate(all="ignore")
    def backward(self, border_solution: Floats) -> Floats:
        out = np.empty(self._size)
        self._levels.backward(self._rest.expand(border_solution), out)
        return out[self._own]

    def _spread(self, vector: Floats) -> Floats:
        """The border's own entries stay with the coordinator, so they are 0 here."""
        whole = np.zeros(self._size)
        whole[self._own] = vector
        return whole


class _OnlyBorder:
    """In the place of a partial `LDL` when the lanes have left nothing to eliminate."""

    flops, entries = 0.0, 0

    def __init__(self, matrix: Sparse) -> None:
        rows = entry_rows(matrix)
        self._lower = np.flatnonzero(matrix.indices <= rows)
        self.layout = rows[self._lower], matrix.indices[self._lower]

    def factor(self, values: Floats, diagonal: Floats) -> bool:
        self._values = values[self._lower]
        return bool(np.isfinite(self._values.sum()))

    def complement(self) -> Floats:
        return self._values

    def reduce(self, rhs: Floats) -> Floats:
        return rhs

    def expand(self, border_solution: Floats) -> Floats:
        return border_solution


def _bordered(rows: Sparse, own: Ints, column: Ints, labels: Ints) -> Sparse:
    """The symmetric matrix with these rows at `own` and none of its entries within the border. Stored zeros stay."""
    row, outer = own[entry_rows(rows)], labels[column] == 0
    places = np.append(row, column[outer]).astype(np.int32), np.append(column, row[outer]).astype(np.int32)
    return sp.csr_array((np.append(rows.data, rows.data[outer]), places), shape=(labels.size, labels.size))
