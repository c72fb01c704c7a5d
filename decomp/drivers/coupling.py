"""The linking constraints, as the coordinator sees them.

An *output* is one block's term in one constraint, and all of them together are w = Gx. The outputs of a linking row
must add up to a value within its bounds; those of a linking column, its original and its copies, must be equal. Both
make a set on which it is cheap to project, in any diagonal metric.
"""

import numpy as np
import scipy.sparse as sp

from decomp.drivers.shares import Crew
from decomp.structure.splitting import LinkedForm
from qp.arrays import Floats, Ints, Sparse, as_sparse
from qp.ipm.resolve import Batch
from qp.problem import Problem

_MOST_WHITENED = 100  # rows; every block's factor gains a dense triangle of this order
_FILL = 4  # whitening may multiply the entries of the linking rows by this,
_FREE_ENTRIES = 5000  # or raise them to this number
_RIGID = 1e-6  # the least share of a row's own length that counts as its mobility


class Coupling:
    """Outputs are sorted by block, and block k has those from `start[k]` on.

    `group` numbers each output's constraint: first the `rows` linking rows, then the linking columns.
    """

    def __init__(self, form: LinkedForm, crew: Crew | None) -> None:
        """With a `crew` to ask for the blocks' mobility, rows that are few and dense are whitened."""
        blocks, self.rows = form.blocks, form.links - form.copies.size
        self._lower, self._upper = form.link_lower[: self.rows], form.link_upper[: self.rows]
        B, self._whitening = blocks.linking[: self.rows], None
        if crew is not None and _worth_whitening(B):
            mobility = np.concatenate(crew.run("mobility", self.rows)).sum(axis=0)
            self._whitening = _Whitening(mobility, B, self._lower, self._upper)
            B = sp.csr_array(self._whitening.W) @ B
        entries = sp.coo_array(sp.vstack([B, _shared_columns(form)]))
        self.groups = entries.shape[0]
        keys, output = np.unique(blocks.col_block[entries.col] * self.groups + entries.row, return_inverse=True)
        self.G = as_sparse(sp.csr_array((entries.data, (output, entries.col)), (keys.size, B.shape[1])), "G")
        self.block, self.group = np.divmod(keys, max(self.groups, 1))
        self.start: Ints = np.searchsorted(self.block, np.arange(len(blocks) + 1))
        self.summed = self.group < self.rows
        self.set_penalty(np.ones(keys.size))

    @property
    def whitened(self) -> bool:
        return self._whitening is not None

    def set_penalty(self, penalty: Floats) -> None:
        """Choose the metric."""
        self.penalty = penalty
        weight = np.where(self.summed, 1 / penalty, penalty)
        self._total = self.total(weight)
        self.share = weight / self._total[self.group]  # of its row's excess, or in its column's mean
        self._gather, self._spread = np.where(self.summed, 1.0, self.share), np.where(self.summed, -self.share, 1.0)

    def total(self, values: Floats) -> Floats:
        """The sum over each constraint's outputs, always in the order of the blocks."""
        return np.bincount(self.group, values, self.groups).astype(float, copy=False)

    def project(self, w: Floats) -> tuple[Floats, Floats]:
        """The nearest outputs z that meet the constraints, and the linking rows' multipliers in that projection.

        The outputs' own prices are  penalty * (z - w).
        """
        gathered, give = self.total(self._gather * w), self._total[: self.rows]
        activity = gathered[: self.rows]
        if self._whitening is None:
            activity -= np.minimum(np.maximum(activity, self._lower), self._upper)
            y = -activity / give
        else:
            activity -= self._whitening.nearest(activity, 1 / give)
            y = self._whitening.W.T @ (-activity / give)
        return self.summed * w + self._spread * gathered[self.group], y

    def prices(self, form: LinkedForm, y: Floats) -> Floats:
        """The outputs' prices for multipliers `y` of all the form's linking rows."""
        own = y[: self.rows] if self._whitening is None else self._whitening.inverse.T @ y[: self.rows]
        on_columns = form.blocks.linking[self.rows :].T @ y[self.rows :]
        return np.where(self.summed, np.append(own, np.zeros(self.groups - self.rows))[self.group], self.G @ on_columns)


class _Whitening:
    """Linking rows W B with W = (sum of B_i P_i B_i')^(-1/2), which the blocks can move equally in all directions."""

    def __init__(self, mobility: Floats, B: Sparse, lower: Floats, upper: Floats) -> None:
        length = np.sqrt(B.power(2).sum(axis=1))
        values, vectors = np.linalg.eigh(mobility / np.outer(length, length))
        root = np.sqrt(np.where(values > _RIGID, values, 1.0))  # nothing is gained where no block can move
        self.W, self.inverse = (vectors / root) @ vectors.T / length, length[:, None] * (vectors * root) @ vectors.T
        self._fixed, self._box = self.W @ lower if (lower == upper).all() else None, None
        if self._fixed is None:
            box = Problem(np.zeros(lower.size), lower=lower, upper=upper)
            self._box = Batch(box, sp.csr_array(self.W), np.zeros(2 * lower.size, np.int64))

    def nearest(self, activity: Floats, weight: Floats) -> Floats:
        """The nearest whitened activity that is allowed: with inequalities, a QP over the rows' bounds."""
        if self._box is None:
            return self._fixed
        self._box.target[:], self._box.penalty[:] = activity, weight
        for _ in self._box.solve(0.0):
            pass
        return self._box.Gx


def _worth_whitening(B: Sparse) -> bool:
    filled = B.shape[0] * np.unique(B.indices).size
    return 1 < B.shape[0] <= _MOST_WHITENED and filled <= max(_FILL * B.nnz, _FREE_ENTRIES)


def _shared_columns(form: LinkedForm) -> Sparse:
    """A row for each linking column that has copies, with a 1 at each of its instances."""
    shared = np.unique(form.col_origin[form.copies])
    columns = np.append(form.col_home[shared], form.copies)
    rows = np.searchsorted(shared, form.col_origin[columns])
    return sp.csr_array((np.ones(columns.size), (rows, columns)), (shared.size, form.col_origin.size))
