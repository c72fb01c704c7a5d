"""The problems that a stochastic program is compared with."""

import numpy as np
import scipy.sparse as sp

from decomp.stochastic.paths import Paths, members, places
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Ints, Sparse, entry_rows
from qp.problem import Problem, derive


def wait_and_see(paths: Paths) -> BlockProblem:
    """Each scenario decides all its stages alone, as one block. Rows on expectations still link the blocks."""
    program, p = paths.program, paths.program.problem
    copies, shares = _Copies(paths), paths.shares()
    linking = paths.expectation_rows()
    scenario, rows = _along_paths(paths, program.row_block)
    scenario, rows = scenario[~linking[rows]], rows[~linking[rows]]
    weight = shares[copies.scenario, copies.stage[copies.columns]]
    mean = sp.csr_array((weight, (copies.columns, np.arange(weight.size))), shape=(p.shape[1], weight.size))
    A = sp.vstack([copies.redirect(p.A[rows], scenario), p.A[np.flatnonzero(linking)] @ mean], format="csr")
    rows = np.append(rows, np.flatnonzero(linking))
    bounds = p.row_lower[rows], p.row_upper[rows], p.lower[copies.columns], p.upper[copies.columns]
    Q = None if p.Q is None else copies.hessian(p.Q, weight)
    problem = Problem(
        p.c[copies.columns] * weight, A, *bounds, Q, p.offset, p.maximize, integer=p.integer[copies.columns]
    )
    row_block = np.append(scenario + 1, np.zeros(np.count_nonzero(linking), int))
    parent = np.append(-1, np.zeros(paths.leaves.size, int))
    return BlockProblem(problem, row_block, copies.scenario + 1, parent, np.append(1.0, paths.probability))


def mean_value(paths: Paths) -> Problem:
    """One scenario, whose data are the means of all. Its first columns are those of the first stage."""
    program, p = paths.program, paths.program.problem
    chance = paths.reach / np.bincount(paths.stage, paths.reach)[paths.stage]
    rows, columns = _by_stage(paths, program.row_block, "rows"), _by_stage(paths, program.col_block, "columns")

    def averaging(merge: Sparse, labels: Ints) -> Sparse:
        weighted = merge @ sp.diags_array(chance[labels])
        weighted.eliminate_zeros()  # or 0 * inf would spoil a bound
        return weighted

    row_mean, column_mean = averaging(rows, program.row_block), averaging(columns, program.col_block)
    bounds = row_mean @ p.row_lower, row_mean @ p.row_upper, column_mean @ p.lower, column_mean @ p.upper
    Q = None if p.Q is None else columns @ p.Q @ columns.T
    integer = columns @ p.integer.astype(float) > 0
    return Problem(columns @ p.c, row_mean @ p.A @ columns.T, *bounds, Q, p.offset, p.maximize, integer=integer)


def later_stages(program: BlockProblem, x: Floats, rows: Ints, rounding: float = 0.0) -> BlockProblem:
    """The given rows, and the columns outside the root. Those in the root are fixed at `x`, which is 0 elsewhere.

    Each row is widened by what a relative `rounding` of the fixed values could change in it.
    """
    p, free = program.problem, np.flatnonzero(program.col_block != 0)
    A = p.A[rows]
    used = A @ x
    play = rounding * (abs(A) @ ((1 + np.abs(x)) * (program.col_block == 0))) if rounding else 0.0
    Q = None if p.Q is None else p.Q[free][:, free]
    rest = derive(
        p,
        c=(p.c if p.Q is None else p.c + p.Q @ x)[free],
        A=A[:, free],
        row_lower=p.row_lower[rows] - used - play,
        row_upper=p.row_upper[rows] - used + play,
        lower=p.lower[free],
        upper=p.upper[free],
        integer=p.integer[free],
        Q=Q if Q is not None and Q.data.any() else None,
        offset=p.objective(x),
    )
    return BlockProblem(rest, program.row_block[rows], program.col_block[free], program.parent, program.probability)


class _Copies:
    """Every scenario's own copies of the columns on its path: copy k is of `columns[k]`, for `scenario[k]`."""

    def __init__(self, paths: Paths) -> None:
        labels = paths.program.col_block
        self.scenario, self.columns = _along_paths(paths, labels)
        self.stage, self._place = paths.stage[labels], places(labels)
        widths = np.bincount(labels, minlength=paths.stage.size)[paths.nodes]
        self._start = np.cumsum(widths).reshape(widths.shape) - widths

    def redirect(self, rows: Sparse, scenario: Ints) -> Sparse:
        """The rows, each acting on the copies of its scenario."""
        columns = self._start[scenario[entry_rows(rows)], self.stage[rows.indices]] + self._place[rows.indices]
        return sp.csr_array((rows.data, columns, rows.indptr), shape=(rows.shape[0], self.columns.size))

    def hessian(self, Q: Sparse, weight: Floats) -> Sparse:
        """An entry belongs to the later of its two columns' nodes. H holds it there, halved within a node."""
        i, j = entry_rows(Q), Q.indices
        part = (1 + np.sign(self.stage[i] - self.stage[j])) / 2
        owned = sp.csr_array((Q.data[part > 0] * part[part > 0], (i[part > 0], j[part > 0])), shape=Q.shape)
        H = sp.diags_array(weight) @ self.redirect(owned[self.columns], self.scenario)
        return H + H.T


def _along_paths(paths: Paths, labels: Ints) -> tuple[Ints, Ints]:
    """The pairs of a scenario and an item on its path, scenario by scenario and stage by stage."""
    met = members(labels, paths.stage.size)[paths.nodes.ravel()]
    return entry_rows(met) // paths.nodes.shape[1], met.indices


def _by_stage(paths: Paths, labels: Ints, kind: str) -> Sparse:
    """A matrix that sums each item of a stage over the stage's nodes."""
    sizes = np.bincount(labels, minlength=paths.stage.size)
    widths = sizes[paths.nodes[0]]
    if (sizes != widths[paths.stage]).any():
        raise ValueError(f"there is no mean scenario: the nodes of a stage differ in their numbers of {kind}")
    return members((np.cumsum(widths) - widths)[paths.stage[labels]] + places(labels), widths.sum())
