"""Dual affine scaling for two-stage programs, with the projection by block QR (Birge and Tang 1993).

In a deeper tree, each branch from the root is one block.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from decomp.birge_tang.block_qr import REGULARISATION, Shard
from decomp.parallel.pausable import Pausable
from decomp.parallel.workers import Workers, divide
from decomp.structure.block_problem import BlockProblem
from decomp.structure.tree import branches
from qp.arrays import Floats, Ints, Sparse, entry_rows
from qp.classic.affine.dual_affine import big_m_estimates
from qp.classic.affine.iteration import StepOptions, iterate
from qp.classic.affine.normal_equations import NormalEquations
from qp.classic.affine.standard_form import standard_form
from qp.run import Run
from qp.runtime.memory import require_memory
from qp.settings import require_between, require_choice

_PARALLEL_OPERATIONS = 1e6  # in a block; with less, the workers would spend their time waiting for the interpreter
_SLICE_OPERATIONS = 2e9  # of one LAPACK call
_ADVICE = "schur keeps the blocks sparse"


@dataclass(frozen=True)
class Options(StepOptions):
    """`qr="dense"` factors the whole matrix and ignores the blocks. `big_m` is as in `dual-affine`."""

    qr: str = "block"
    big_m: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("qr", self.qr, ("block", "dense"))
        if self.big_m is not None:
            require_between("big_m", self.big_m, 0)


def solve(run: Run, blocks: BlockProblem, workers: Workers, options: Options) -> None:
    with run.phase("setup"):
        form = standard_form(run.problem, scale=options.start != "paper")
        branch = branches(blocks.parent)
        row_block = branch[blocks.row_block[form.rows]]
        dense = options.qr == "dense"
        system = DenseQR(run, form.A) if dense else BlockQR(run, form.A, row_block, workers)
    iterate(run, form, system, partial(big_m_estimates, options, options.big_m), options.step)


class BlockQR(NormalEquations):
    """The workers reduce their blocks at once; the sweep and the substitutions then pass from each to the next."""

    def __init__(self, run: Run, A: Sparse, row_block: Ints, workers: Workers) -> None:
        super().__init__(run, A)
        _, row_block = np.unique(row_block, return_inverse=True)
        owner = _owners(A, row_block)
        self._linking = np.flatnonzero(owner < 0)
        rows, columns = np.argsort(row_block, kind="stable"), np.argsort(owner, kind="stable")[self._linking.size :]
        heights = np.bincount(row_block)
        widths = np.bincount(owner[columns], minlength=heights.size)
        links, m = float(self._linking.size), heights.astype(float)
        self._entries = float(m @ (m / 2 + 2 * links))
        costs = m**2 * (1.0 + widths)
        count = workers.size if costs.sum() > _PARALLEL_OPERATIONS * costs.size else 1
        spare = count * np.max((m + links) * (widths + links), initial=0)
        require_memory(8 * (m @ (m + 2 * links) + 3 * spare), "the dense factors of the blocks", _ADVICE)

        row_cuts, column_cuts = (np.append(0, np.cumsum(sizes)) for sizes in (heights, widths))
        runs = divide(costs, count)
        self._rows = [rows[row_cuts[part.start] : row_cuts[part.stop]] for part in runs]
        self._columns = [columns[column_cuts[part.start] : column_cuts[part.stop]] for part in runs]
        self._shards = Pausable(workers, Shard, [()] * len(runs), run.check_limits)
        parts = zip(self._rows, self._columns, runs, strict=True)
        self._shards.run_each("cut", [(A[i][:, j], A[i][:, self._linking], heights[k], widths[k]) for i, j, k in parts])

    def _factor(self) -> None:
        linking = self.d[self._linking]
        self.count(sum(self._shards.run_each("reduce", [(self.d[columns], linking) for columns in self._columns])))
        carried = np.diag(np.sqrt(linking))
        for rank in range(len(self._rows)):
            self.run.check_limits()
            operations, carried = self._shards.run_one(rank, "join", carried)
            self.count(operations)

    def _solve(self, r: Floats) -> Floats:
        self.count(4 * self._entries)
        dy, total = np.empty(r.size), np.zeros(self._linking.size)
        for rank, rows in enumerate(self._rows):
            total = self._shards.run_one(rank, "forward", r[rows], total)
        total = np.zeros(self._linking.size)
        for rank, rows in reversed(list(enumerate(self._rows))):
            dy[rows], total = self._shards.run_one(rank, "backward", total)
        return dy


class DenseQR(NormalEquations):
    """LAPACK's QR of the whole of (A D^(1/2))', a batch of its rows at a time."""

    def __init__(self, run: Run, A: Sparse) -> None:
        super().__init__(run, A)
        require_memory(24.0 * A.shape[0] ** 2, "the dense factor", _ADVICE)

    def _factor(self) -> None:
        m, n = self.A.shape
        norms = np.sqrt(self.A.power(2) @ self.d)
        self._R = np.asfortranarray(np.diag(np.where(norms > 0, REGULARISATION * norms, 1.0)))
        for start, stop in pairwise([*range(0, n, 1 + int(_SLICE_OPERATIONS / (2 * m * m))), n]):
            self.run.check_limits()
            batch = self.transpose[start:stop].toarray() * np.sqrt(self.d[start:stop, None])
            self._R = lapack.dtpqrt(0, min(m, 32), self._R, batch, overwrite_a=True)[0]
        self.count(2.0 * n * m * m)

    def _solve(self, r: Floats) -> Floats:
        self.count(2.0 * r.size**2)
        return lapack.dpotrs(self._R, r)[0]


def _owners(A: Sparse, row_block: Ints) -> Ints:
    """For each column, the one block whose rows use it, or -1 if there are several. An empty column goes to block 0."""
    owner = np.zeros(A.shape[1], dtype=int)
    users = row_block[entry_rows(A)]
    owner[A.indices] = users
    owner[A.indices[owner[A.indices] != users]] = -1
    return owner
