"""A problem with a label on each row and column."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from decomp.structure import tree
from decomp.structure.assembly import stack_blocks
from qp.arrays import Floats, Ints, Sparse, as_vector, entry_position, first
from qp.problem import Problem


class BlockProblem:
    """A `qp.Problem` whose rows and columns each belong to a node of a tree.

    Node 0 is the root and holds the linking rows and linking columns. An entry of A or Q may join two nodes only if
    they are the same or one is an ancestor of the other. `parent[k]` is the parent of node k, with `parent[0] = -1`;
    by default all nodes hang from the root. A stochastic program also has the `probability` of reaching each node,
    by which the costs in `problem` are already weighted.
    """

    def __init__(
        self,
        problem: Problem,
        row_block: ArrayLike,
        col_block: ArrayLike,
        parent: ArrayLike | None = None,
        probability: ArrayLike | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise ValueError(f"BlockProblem takes a qp.Problem, not {type(problem).__name__}")
        self.problem = problem
        self.row_block: Ints = _whole_numbers(row_block, problem.shape[0], "row_block")
        self.col_block: Ints = _whole_numbers(col_block, problem.shape[1], "col_block")
        if parent is None:
            parent = np.zeros(1 + max(self.row_block.max(initial=0), self.col_block.max(initial=0)), np.int32)
            parent[0] = -1
        self.parent: Ints = _whole_numbers(parent, np.size(parent), "parent")
        depth = tree.depths(self.parent)
        for labels, describe in ((self.row_block, problem.describe_row), (self.col_block, problem.describe_column)):
            if (bad := first((labels < 0) | (labels >= depth.size))) is not None:
                raise ValueError(f"{describe(bad)} has label {labels[bad]}, but the nodes are 0 to {depth.size - 1}")
        self._require_nested(problem.A, "A", depth)
        if problem.Q is not None:
            self._require_nested(problem.Q, "Q", depth)
        self.probability: Floats | None = None
        if probability is not None:
            self.probability = as_vector(probability, depth.size, "probability", "node {}".format)
            if (bad := first((self.probability < 0) | np.isinf(self.probability))) is not None:
                raise ValueError(f"node {bad} has probability {self.probability[bad]}")

    @classmethod
    def from_blocks(
        cls,
        blocks: Sequence[Problem],
        linking: Sequence[Any],
        row_lower: ArrayLike = -np.inf,
        row_upper: ArrayLike = np.inf,
        row_names: Sequence[str] | None = None,
    ) -> "BlockProblem":
        """Join problems by the linking rows  row_lower <= sum of linking[k] @ x_k <= row_upper.

        The objective is the sum of the blocks'. `blocks[k]` becomes node k + 1, and the linking rows come last.
        """
        return cls(*stack_blocks(blocks, linking, row_lower, row_upper, row_names))

    def __repr__(self) -> str:
        m, n = self.problem.shape
        links = f"{np.sum(self.row_block == 0)} linking rows, {np.sum(self.col_block == 0)} linking columns"
        return f"<BlockProblem: {m} rows, {n} columns, {self.parent.size - 1} blocks, {links}>"

    def _require_nested(self, matrix: Sparse, name: str, depth: Ints) -> None:
        p = self.problem
        labels, describe = (self.row_block, p.describe_row) if name == "A" else (self.col_block, p.describe_column)
        a, b = np.repeat(labels, np.diff(matrix.indptr)), self.col_block[matrix.indices]
        across = np.flatnonzero((a != b) & (a != 0) & (b != 0))
        stray = across[~tree.related(self.parent, depth, a[across], b[across])]
        if (bad := first(matrix.data[stray] != 0)) is not None:
            i, j = entry_position(matrix, int(stray[bad]))
            raise ValueError(
                f"{name} joins {describe(i)} in block {labels[i]} with {p.describe_column(j)} in block "
                f"{self.col_block[j]}, and neither block is an ancestor of the other"
            )
        if stray.size:  # stored zeros between unrelated blocks would join their patterns
            self.problem = copy.copy(p)
            setattr(self.problem, name, matrix := matrix.copy())
            matrix.eliminate_zeros()


def with_problem(blocks: BlockProblem, problem: Problem) -> BlockProblem:
    """The same labels on a problem with the same pattern, which is trusted."""
    changed = copy.copy(blocks)
    changed.problem = problem
    return changed


def _whole_numbers(value: ArrayLike, size: int, name: str) -> Ints:
    numbers = as_vector(value, size, name)
    if (bad := first((numbers != np.round(numbers)) | (np.abs(numbers) >= 2**31))) is not None:
        raise ValueError(f"{name} must hold node numbers, but entry {bad} is {numbers[bad]}")
    return numbers.astype(np.int32)
