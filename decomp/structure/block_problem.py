"""A problem with a label on each row and column."""

import copy
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from decomp.structure import tree
from decomp.structure.assembly import stack_blocks
from qp.arrays import Floats, Ints, Sparse, as_vector, entry_position, first
from qp.problem import Problem
from qp.result import Nodes


class BlockProblem:
    """A `qp.Problem` whose rows and columns each belong to a node of a tree.

    Node 0 is the root and holds the linking rows and linking columns. An entry of A or Q may join two nodes only if
    they are the same or one is an ancestor of the other. `parent[k]` is the parent of node k, with `parent[0] = -1`;
    by default all nodes hang from the root. A stochastic program also has the `probability` of reaching each node,
    by which the costs in `problem` are already weighted, and may have a name for each node in `scenario_names`.
    """

    def __init__(
        self,
        problem: Problem,
        row_block: ArrayLike,
        col_block: ArrayLike,
        parent: ArrayLike | None = None,
        probability: ArrayLike | None = None,
        scenario_names: Sequence[str] | None = None,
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
        self._require_all_nested(depth)
        self.probability: Floats | None = None if probability is None else as_probabilities(probability, depth.size)
        if scenario_names is not None and probability is None:
            raise ValueError("scenario_names need the probability of each node")
        self.scenario_names = None if scenario_names is None else _distinct_names(scenario_names, depth.size)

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

    def replace(self, **changes: Any) -> "BlockProblem":
        """A checked copy with the same labels, in which the problem has the `changes` of `qp.Problem.replace`."""
        problem = self.problem.replace(**changes)
        if problem.shape != self.problem.shape:
            raise ValueError(f"the labels are for {self.problem.shape} rows and columns, but A has {problem.shape}")
        return with_checked_problem(self, problem)

    def __repr__(self) -> str:
        m, n = self.problem.shape
        links = f"{np.sum(self.row_block == 0)} linking rows, {np.sum(self.col_block == 0)} linking columns"
        return f"<BlockProblem: {m} rows, {n} columns, {self.parent.size - 1} blocks, {links}>"

    def _require_all_nested(self, depth: Ints) -> None:
        self._require_nested(self.problem.A, "A", depth)
        if self.problem.Q is not None:
            self._require_nested(self.problem.Q, "Q", depth)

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


def with_checked_problem(blocks: BlockProblem, problem: Problem) -> BlockProblem:
    """The same labels on a problem of the same shape, whose entries must join only related nodes."""
    changed = with_problem(blocks, problem)
    changed._require_all_nested(tree.depths(blocks.parent))
    return changed


def as_probabilities(given: ArrayLike, size: int, of: str = "node") -> Floats:
    probability = as_vector(given, size, "probability", lambda k: f"{of} {k}")
    if (bad := first((probability < 0) | np.isinf(probability))) is not None:
        raise ValueError(f"{of} {bad} has probability {probability[bad]}")
    return probability


def scenario_nodes(blocks: BlockProblem) -> Nodes | None:
    """What a result needs to know of a stochastic program's tree."""
    if blocks.probability is None:
        return None
    return Nodes(tree.depths(blocks.parent), blocks.probability, blocks.scenario_names)


def _distinct_names(given: Iterable[Any], size: int) -> list[str]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(f"scenario_names must be a list of names, not {given!r}")
    if len(names := [str(name) for name in given]) != size:
        raise ValueError(f"scenario_names has {len(names)} entries, expected {size}")
    if len(set(names)) < size:
        raise ValueError(f"two scenarios are called {Counter(names).most_common(1)[0][0]!r}")
    return names


def _whole_numbers(value: ArrayLike, size: int, name: str) -> Ints:
    numbers = as_vector(value, size, name)
    if (bad := first((numbers != np.round(numbers)) | (np.abs(numbers) >= 2**31))) is not None:
        raise ValueError(f"{name} must hold node numbers, but entry {bad} is {numbers[bad]}")
    return numbers.astype(np.int32)


def first_linking_row(blocks: BlockProblem) -> int | None:
    """A row of the root that has a bound, and an entry in a block."""
    p = blocks.problem
    rows = np.flatnonzero((blocks.row_block == 0) & (np.isfinite(p.row_lower) | np.isfinite(p.row_upper)))
    found = first(abs(p.A[rows]) @ (blocks.col_block > 0) > 0)
    return None if found is None else int(rows[found])
