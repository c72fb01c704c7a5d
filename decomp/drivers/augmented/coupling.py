"""The linking constraints, as the coordinator sees them.

An *output* is one block's term in one constraint, and all of them together are w = Gx. The outputs of a linking row
must add up to a value within its bounds; those of a linking column, its original and its copies, must be equal. Both
make a set on which it is cheap to project, in any diagonal metric.
"""

import numpy as np
import scipy.sparse as sp

from decomp.drivers.augmented import kernels
from decomp.drivers.shards import Crew
from decomp.structure.splitting import LinkedForm
from qp.arrays import Floats, Ints, Sparse, as_sparse
from qp.check.residuals import Verifier
from qp.linalg.scaling import equilibrate

_MOST_WHITENED = 100  # rows; every block's factor gains a dense triangle of this order
_FILL = 4  # whitening may multiply the entries of the linking rows by this,
_FREE_ENTRIES = 5000  # or raise them to this number
_MOST_GRAM_ENTRIES = 2e7  # each block sends a square matrix
_RIGID = 1e-6  # the least fraction of a row's own length that counts as its mobility


class Coupling:
    """Outputs are sorted by block, and block k has those from `start[k]` on.

    `group` numbers each output's constraint: first the `rows` linking rows, then the linking columns.
    """

    def __init__(self, form: LinkedForm, crew: Crew | None, verifier: Verifier) -> None:
        """With a `crew` to ask for the blocks' mobility, equations that are few and dense are whitened.

        If the `verifier` is that of a group, the columns that its members share are linked across all of them.
        """
        self.members = verifier.group
        blocks, self.rows = form.blocks, form.links - form.copies.size
        B, lower, upper = blocks.linking[: self.rows], form.link_lower[: self.rows], form.link_upper[: self.rows]
        fixed = lower == upper
        whitening = None if crew is None else _whitening(form, crew, B, np.flatnonzero(fixed))
        W, self._unwhiten = whitening or (sp.eye_array(self.rows, format="csr"),) * 2
        self._transposed, B, level = W.T, W @ B, W @ np.where(fixed, lower, 0.0)
        self._lower, self._upper = np.where(fixed, level, lower), np.where(fixed, level, upper)
        entries = sp.coo_array(sp.vstack([B, _shared_columns(form, verifier.shared[1])]))
        self.groups = entries.shape[0]
        keys, output = np.unique(blocks.col_block[entries.col] * self.groups + entries.row, return_inverse=True)
        self.G = as_sparse(sp.csr_array((entries.data, (output, entries.col)), (keys.size, B.shape[1])), "G")
        self.block, self.group = np.divmod(keys, max(self.groups, 1))
        self.start: Ints = np.searchsorted(self.block, np.arange(len(blocks) + 1))
        self.summed = self.group < self.rows
        self.whitened = np.isin(self.group, np.flatnonzero(fixed & (whitening is not None)))
        self.set_penalty(np.ones(keys.size))

    def set_penalty(self, penalty: Floats) -> None:
        """Choose the metric."""
        self.penalty, inverse = penalty, 1 / penalty
        weight = np.where(self.summed, inverse, penalty)
        totals = self.total(weight)
        fraction = weight / totals[self.group]
        self.metric = kernels.Metric(self._lower, self._upper, totals, self.group, fraction, np.sqrt(penalty), inverse)

    def total(self, values: Floats) -> Floats:
        """The sum over each constraint's outputs, always in the order of the blocks."""
        return self.members.total(np.bincount(self.group, values, self.groups).astype(float, copy=False))

    def project(self, w: Floats) -> tuple[Floats, Floats]:
        """The nearest outputs z that meet the constraints, and the linking rows' multipliers in that projection.

        The outputs' own prices are  penalty * (z - w).
        """
        return kernels.project(self.metric, w, self.members.total(kernels.gather(self.metric, w)))

    def multipliers(self, y: Floats) -> Floats:
        """The multipliers of the user's linking rows, from those that `project` gives."""
        return self._transposed @ y

    def even_prices(self, c: Floats) -> Floats:
        """The prices at which all instances of a linking column bear equal parts of its cost."""
        cost = np.where(self.summed, 0.0, self.G @ c)
        return cost - (self.total(cost) / self.total(np.ones(cost.size)))[self.group]

    def prices(self, form: LinkedForm, y: Floats) -> Floats:
        """The outputs' prices for multipliers `y` of all the form's linking rows."""
        own = self._unwhiten.T @ y[: self.rows]
        on_columns = form.blocks.linking[self.rows :].T @ y[self.rows :]
        return np.where(self.summed, np.append(own, np.zeros(self.groups - self.rows))[self.group], self.G @ on_columns)


def _whitening(form: LinkedForm, crew: Crew, B: Sparse, equations: Ints) -> tuple[Sparse, Sparse] | None:
    """W and its inverse, such that the blocks can move the equations of W B equally well in all directions.

    On the equations W = (sum of B_i P_i B_i')^(-1/2), in equilibrated columns. It is dense, so rows that are many or
    sparse stay as they are. So do inequalities: a slack one would only disturb those that it is mixed with.
    """
    rows, blocks = B[equations], form.blocks
    filled = equations.size * np.unique(rows.indices).size
    if not (1 < equations.size <= _MOST_WHITENED and filled <= max(_FILL * rows.nnz, _FREE_ENTRIES)):
        return None
    if len(blocks) * equations.size**2 > _MOST_GRAM_ENTRIES:
        return None
    unit = equilibrate(sp.vstack([blocks.problem.A, B], format="csr"))[: B.shape[1]]
    mobility = np.concatenate(crew.run_each("mobility", [(equations, u) for u in crew.cut(unit, blocks.col_start)]))
    length = np.sqrt(rows.power(2) @ unit**2)
    values, vectors = np.linalg.eigh(mobility.sum(axis=0) / np.outer(length, length))
    root = np.sqrt(np.where(values > _RIGID, values, 1.0))  # nothing is gained where no block can move
    pick = sp.eye_array(B.shape[0], format="csr")[equations]
    others = sp.eye_array(B.shape[0]) - pick.T @ pick
    W, inverse = (vectors / root) @ vectors.T / length, length[:, None] * (vectors * root) @ vectors.T
    return tuple(sp.csr_array(others + pick.T @ sp.csr_array(M) @ pick) for M in (W, inverse))


def _shared_columns(form: LinkedForm, always: int) -> Sparse:
    """A row for the first `always` columns and each that has copies, with a 1 at each of its instances."""
    shared = np.union1d(np.arange(always), form.col_origin[form.copies])
    columns = np.append(form.col_home[shared], form.copies)
    rows = np.searchsorted(shared, form.col_origin[columns])
    return sp.csr_array((np.ones(columns.size), (rows, columns)), (shared.size, form.col_origin.size))
