"""The scenarios of a stochastic program: the paths from the root of its tree to the leaves."""

import numpy as np
import scipy.sparse as sp

from decomp.structure import tree
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Ints, Mask, Sparse, entry_rows


class Paths:
    """`nodes[s, t]` is the node of scenario s in stage t; `leaves` and `probability` have an entry per scenario."""

    def __init__(self, program: BlockProblem) -> None:
        if not isinstance(program, BlockProblem) or program.probability is None:
            raise ValueError(
                "this needs a stochastic program: a BlockProblem with the probability of each node, "
                "as from decomp.stochastic_program or SMPS files"
            )
        self.program = program
        self.reach: Floats = program.probability
        self.stage = tree.depths(program.parent)
        self.leaves = tree.leaves(program.parent)
        self.probability = self.reach[self.leaves]
        if not self.probability.any():
            raise ValueError("every scenario has probability 0")
        if np.ptp(self.stage[self.leaves]):
            raise ValueError("the scenarios must all have the same number of stages")
        path = [self.leaves]
        while path[-1][0]:
            path.append(program.parent[path[-1]])
        self.nodes: Ints = np.column_stack(path[::-1])

    def per_unit(self) -> Floats:
        """For each node, what turns its weighted costs into its own: 1 / probability, or 0 where they are lost."""
        return np.divide(1.0, self.reach, out=np.zeros(self.reach.size), where=self.reach > 0)

    def shares(self) -> Floats:
        """The chance of each scenario given its node in each stage. Under an unreached node, all are equal."""
        weight = np.broadcast_to(self.probability[:, None], self.nodes.shape)
        weight = np.where(self._node_totals(weight) > 0, weight, 1.0)
        return weight / self._node_totals(weight)

    def expectation_rows(self) -> Mask:
        """The rows that reach into later stages, and so tie scenarios together, such as a cap on expected emissions."""
        A, rows = self.program.problem.A, entry_rows(self.program.problem.A)
        later = self.stage[self.program.col_block][A.indices] > self.stage[self.program.row_block][rows]
        return np.bincount(rows[later], minlength=A.shape[0]) > 0

    def _node_totals(self, weight: Floats) -> Floats:
        return np.bincount(self.nodes.ravel(), weight.ravel()).astype(float)[self.nodes]


def members(labels: Ints, nodes: int) -> Sparse:
    """A matrix with a 1 at (node, item) for each item's label."""
    return sp.csr_array((np.ones(labels.size), (labels, np.arange(labels.size))), shape=(nodes, labels.size))


def places(labels: Ints) -> Ints:
    """Each item's place among those with its label."""
    sizes = np.bincount(labels)
    place = np.empty(labels.size, np.intp)
    place[np.argsort(labels, kind="stable")] = np.arange(labels.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return place
