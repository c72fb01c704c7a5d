"""The extensive form: one copy of a stage's rows and columns for each of its nodes."""

import sys
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp

from decomp.scenarios.tree import ScenarioTree
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Ints, Mask, Sparse, entry_rows
from qp.problem import Problem
from qp.runtime.memory import require_memory

# Peak bytes of building the form, per nonzero and per row, column or node: a quarter above those measured.
_ENTRY_BYTES, _VECTOR_BYTES = 42, 50


@dataclass(frozen=True)
class StageMatrix:
    """A CSR pattern over the columns of all stages so far, and its values: one set, or a row of them per node."""

    pattern: Sparse
    values: Floats


@dataclass(frozen=True)
class StageData:
    """One stage. Each vector is shared by the stage's nodes, or has a row per node. Costs are not yet weighted.

    `Q` has a row for each of the stage's columns. Its entries in earlier stages' columns also stand for their mirror
    images.
    """

    c: Floats
    A: StageMatrix
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    Q: StageMatrix | None
    row_names: Sequence[str]
    col_names: Sequence[str]
    relaxed: Mask | None = None
    integer: Mask | None = None


class NodeNames(Sequence[str]):
    """The names of an extensive form, made on demand: the stage's own in the root, and `name@node` elsewhere."""

    def __init__(self, names: list[Sequence[str]], counts: list[int]) -> None:
        self._names = names
        self._first_node = [0, *accumulate(counts)]
        self._start = [0, *accumulate(len(own) * count for own, count in zip(names, counts, strict=True))]

    def skip(self, nodes: int) -> None:
        """Number the nodes after the root as if so many others came before them."""
        self._first_node[1:] = [node + nodes for node in self._first_node[1:]]

    def __len__(self) -> int:
        return self._start[-1]

    def __getitem__(self, index: Any) -> Any:
        position = range(len(self))[index]
        if isinstance(position, range):
            return [self[k] for k in position]
        stage = bisect_right(self._start, position) - 1
        node, k = divmod(position - self._start[stage], len(self._names[stage]))
        return f"{self._names[stage][k]}@{self._first_node[stage] + node}" if stage else self._names[0][k]

    def __iter__(self) -> Iterator[str]:
        yield from self._names[0]
        for stage, names in enumerate(self._names[1:], 1):
            for node in range(self._first_node[stage], self._first_node[stage + 1]):
                yield from [f"{name}@{node}" for name in names]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and len(self) == len(other) and list(self) == list(other)

    def __repr__(self) -> str:
        return f"<{len(self)} names: {', '.join(self[:3])}, ...>"


def require_room(counts: Sequence[int], sizes: Sequence[tuple[int, int, int]], advice: str) -> None:
    """Refuse a form that would not fit, from each stage's number of nodes and its rows, columns and nonzeros."""
    rows, columns, entries = (sum(n * size[k] for n, size in zip(counts, sizes, strict=True)) for k in range(3))
    needed = _ENTRY_BYTES * entries + _VECTOR_BYTES * (rows + columns + sum(counts))
    size = f"{format_count(rows)} rows, {format_count(columns)} columns, {format_count(entries)} nonzeros"
    what = f"the extensive form of {format_count(counts[-1])} scenarios ({size})"
    require_memory(min(needed, sys.float_info.max), what, advice)


def format_count(count: int) -> str:
    """Counts of scenarios can be beyond the range of a float."""
    return f"{count:,}" if count < 10**15 else f"{Decimal(count):.4e}"


def extensive_form(stages: list[StageData], tree: ScenarioTree, offset: float, maximize: bool) -> BlockProblem:
    """Nodes are numbered stage by stage, and each has its rows and columns together, in the stage's own order."""
    counts = tree.counts
    heights, widths = np.array([(len(stage.row_names), len(stage.col_names)) for stage in stages]).T

    def tiled(vectors: list[Any]) -> Any:
        return _joined([np.broadcast_to(v, (count, v.shape[-1])) for v, count in zip(vectors, counts, strict=True)])

    def marked(masks: list[Mask | None]) -> Mask:
        return tiled([np.zeros(n, bool) if mask is None else mask for mask, n in zip(masks, widths, strict=True)])

    problem = Problem(
        tiled([stage.c * weights[:, None] for stage, weights in zip(stages, tree.probabilities, strict=True)]),
        _stacked([stage.A for stage in stages], tree, widths),
        tiled([stage.row_lower for stage in stages]),
        tiled([stage.row_upper for stage in stages]),
        tiled([stage.lower for stage in stages]),
        tiled([stage.upper for stage in stages]),
        _hessian(stages, tree, widths),
        offset,
        maximize,
        NodeNames([stage.row_names for stage in stages], counts),
        NodeNames([stage.col_names for stage in stages], counts),
    )
    if any(stage.relaxed is not None for stage in stages):
        problem.relaxed = marked([stage.relaxed for stage in stages])
    problem.integer = marked([stage.integer for stage in stages])
    nodes = np.arange(sum(counts), dtype=np.int32)
    row_block, col_block = (np.repeat(nodes, np.repeat(sizes, counts)) for sizes in (heights, widths))
    probability = np.concatenate(tree.probabilities)
    return BlockProblem(problem, row_block, col_block, tree.flat_parents(), probability, tree.names)


def _joined(parts: list[Any]) -> Any:
    return np.concatenate(parts, axis=None)


def _stacked(matrices: list[StageMatrix], tree: ScenarioTree, widths: Ints) -> Sparse:
    """Each node's copy of its stage's matrix, with the columns of earlier stages sent to the node's ancestors."""
    counts = tree.counts
    own_start, flat_start = np.cumsum([0, *widths]), np.cumsum([0, *(widths * counts)])
    entries = sum(count * matrix.pattern.nnz for count, matrix in zip(counts, matrices, strict=True))
    index = np.int32 if max(entries, flat_start[-1]) < 2**31 else np.int64
    lengths, columns, values = [np.zeros(1, index)], [], []
    for t, matrix in enumerate(matrices):
        pattern = matrix.pattern
        shift = (flat_start[: t + 1] - own_start[: t + 1] + tree.ancestors(t) * widths[: t + 1]).astype(index)
        stage_of_entry = np.searchsorted(own_start, pattern.indices, side="right") - 1
        columns.append(shift.take(stage_of_entry, axis=1) + pattern.indices.astype(index))
        values.append(np.broadcast_to(matrix.values, (counts[t], pattern.nnz)))
        lengths.append(np.tile(np.diff(pattern.indptr), counts[t]))
    indptr = np.cumsum(_joined(lengths), dtype=index)
    return sp.csr_array((_joined(values), _joined(columns), indptr), shape=(indptr.size - 1, flat_start[-1]))


def _hessian(stages: list[StageData], tree: ScenarioTree, widths: Ints) -> Sparse | None:
    """Q = H + H', where H has each node's weighted rows of Q, with the square part on its own columns halved."""
    if all(stage.Q is None for stage in stages):
        return None
    halves = []
    for t, stage in enumerate(stages):
        Q = stage.Q or StageMatrix(sp.csr_array((widths[t], widths[: t + 1].sum())), np.zeros(0))
        fraction = np.where(Q.pattern.indices >= widths[:t].sum(), 0.5, 1.0)
        halves.append(StageMatrix(Q.pattern, Q.values * fraction * tree.probabilities[t][:, None]))
    half = _stacked(halves, tree, widths)
    i, j = entry_rows(half), half.indices
    return sp.coo_array((np.tile(half.data, 2), (np.r_[i, j], np.r_[j, i])), shape=half.shape)
