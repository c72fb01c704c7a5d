"""The elimination tree of a symmetric pattern, and the size of its factor."""

from typing import NamedTuple

import numpy as np

from qp.arrays import Ints, Sparse
from qp.runtime.jit import kernel
from qp.runtime.simd import raw


class Tree(NamedTuple):
    """Pivot k is unknown `order[k]`; its column of L has `counts[k]` entries, the first below it in row `parent[k]`."""

    order: Ints
    parent: Ints
    counts: Ints

    @property
    def flops(self) -> float:
        counts = self.counts.astype(float)
        return float(counts @ counts)

    def permuted(self, sequence: Ints) -> "Tree":
        """The same tree with its pivots in another sequence that keeps children before parents."""
        position = np.append(inverse(sequence), np.int32(-1))
        return Tree(self.order[sequence], position[self.parent[sequence]], self.counts[sequence])


def elimination_tree(pattern: Sparse, order: Ints) -> Tree:
    """Analyse the elimination of a symmetric CSR pattern in `order`, which is refined to a postorder."""
    starts, neighbours = index_arrays(pattern)
    order = order.astype(np.int32)
    n = order.size
    parent, counts, sequence, work = (np.empty(size, np.int32) for size in (n, n, n, 4 * n + 1))
    _parents(starts, neighbours, order, inverse(order), parent, work)
    _postorder(parent, np.arange(n, dtype=np.int32), sequence, work)
    tree = Tree(order, parent, counts).permuted(sequence)
    _column_counts(starts, neighbours, tree.order, inverse(tree.order), tree.parent, tree.counts, work)
    # The child with the longest column goes last, where it can share a supernode with its parent.
    _postorder(tree.parent, np.argsort(tree.counts, kind="stable").astype(np.int32), sequence, work)
    return tree.permuted(sequence)


def index_arrays(pattern: Sparse) -> tuple[Ints, Ints]:
    """The row starts and column indices, in the one integer type that the kernels are compiled for."""
    return pattern.indptr.astype(np.int32, copy=False), pattern.indices.astype(np.int32, copy=False)


def inverse(order: Ints) -> Ints:
    position = np.empty(order.size, np.int32)
    position[order] = np.arange(order.size, dtype=np.int32)
    return position


@kernel
def _parents(starts: Ints, neighbours: Ints, order: Ints, position: Ints, parent: Ints, work: Ints) -> None:
    """Liu's algorithm, with path compression."""
    ancestor = raw(work)
    for j in range(order.size):
        parent[j] = ancestor[j] = -1
        for p in range(starts[order[j]], starts[order[j] + 1]):
            k = position[neighbours[p]]
            while 0 <= k < j:
                above = ancestor[k]
                ancestor[k] = j
                if above < 0:
                    parent[k] = j
                k = above


@kernel
def _postorder(parent: Ints, preference: Ints, sequence: Ints, work: Ints) -> None:
    """A postorder in which siblings appear as they do in `preference`. Each subtree gets a range of its size."""
    n = parent.size
    for j in range(n):
        work[j] = 1
        work[n + j] = 0
    for j in range(n):
        if parent[j] >= 0:
            work[parent[j]] += work[j]
    work[2 * n] = 0
    for j in preference:  # the offset of each subtree within its parent's range
        slot = n + parent[j] if parent[j] >= 0 else 2 * n
        work[3 * n + j] = work[slot]
        work[slot] += work[j]
    for j in range(n - 1, -1, -1):
        if parent[j] >= 0:
            work[3 * n + j] += work[3 * n + parent[j]]
        sequence[work[3 * n + j] + work[j] - 1] = j


@kernel
def _column_counts(
    starts: Ints, neighbours: Ints, order: Ints, position: Ints, parent: Ints, counts: Ints, work: Ints
) -> None:
    """The counts of a postordered tree in nearly linear time, after Gilbert, Ng and Peyton.

    Row i of L is a subtree. It adds 1 at each of its leaves, and takes 1 off where two consecutive leaves meet and
    above i itself, so that summing up the tree counts the rows that hold each column.
    """
    n = order.size
    first, last_entry, last_leaf, link = 0, n, 2 * n, 3 * n
    w = raw(work)
    for j in range(n):
        w[first + j] = w[link + j] = j
        w[last_entry + j] = w[last_leaf + j] = -1
        counts[j] = 0
    for j in range(n):
        if w[first + j] == j:
            counts[j] += 1
        for p in range(starts[order[j]], starts[order[j] + 1]):
            i = position[neighbours[p]]
            if i <= j:
                continue
            if w[first + j] > w[last_entry + i]:
                counts[j] += 1
                meeting = w[last_leaf + i]
                if meeting >= 0:
                    while w[link + meeting] != meeting:
                        w[link + meeting] = w[link + w[link + meeting]]
                        meeting = w[link + meeting]
                    counts[meeting] -= 1
                w[last_leaf + i] = j
            w[last_entry + i] = j
        above = parent[j]
        if above >= 0:
            counts[above] += counts[j] - 1
            w[link + j] = above
            if w[first + j] < w[first + above]:
                w[first + above] = w[first + j]
