"""What a factorisation would cost, in flops, with and without a border."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from decomp.structure.detect.growth import Split
from qp.arrays import Floats, Sparse, entry_rows
from qp.linalg.etree import Tree, elimination_tree
from qp.linalg.ordering import minimum_degree

ENTRY_FLOPS = 200  # indexing one entry of a sparse factor, and solving with it, takes as long as this much dense work
_APART = 2.0  # blocks are worked on side by side, by two workers at least
_WORTH_ORDERING = 20  # entries of the blocks' cliques per entry of the graph; with more, the root is taken as dense
_LANES = 5.0  # the gain from factoring equal blocks in SIMD lanes


class Costs:
    """One minimum-degree order serves for all candidates: each moves its border to the end, as `schur` does."""

    def __init__(self, graph: Sparse) -> None:
        self._graph = graph

    @cached_property
    def flat(self) -> float:
        return float(_pivot_costs(self._tree).sum())

    def of(self, split: Split) -> float:
        inside, order = split.link >= 0, self._tree.order
        ahead = inside[order]
        tree = elimination_tree(self._graph, np.concatenate([order[ahead], order[~ahead]]))
        costs, in_block = _pivot_costs(tree), inside[tree.order]
        fraction = split.alike / _LANES + (1 - split.alike) / min(_APART, split.blocks)
        return float(fraction * costs[in_block].sum() + costs[~in_block].sum())

    @cached_property
    def _tree(self) -> Tree:
        return elimination_tree(self._graph, minimum_degree(self._graph))


def root_flops(graph: Sparse, split: Split) -> float:
    """The flops of the root alone, in which each block joins all the linking vertices that it touches."""
    border = np.flatnonzero(split.link < 0)
    rows = graph[border]
    piece = split.pieces()[rows.indices]
    inside = piece >= 0
    touches = sp.csr_array(
        (rows.data[inside], (piece[inside], entry_rows(rows)[inside])), (graph.shape[0], border.size)
    )
    widths = np.diff(touches.indptr).astype(float)
    if widths @ widths > _WORTH_ORDERING * graph.nnz:
        return border.size**3 / 3
    root = sp.csr_array(touches.T @ touches + rows[:, border])
    return elimination_tree(root, minimum_degree(root)).flops


def _pivot_costs(tree: Tree) -> Floats:
    lengths = tree.counts.astype(float)
    return lengths * (lengths + ENTRY_FLOPS)
