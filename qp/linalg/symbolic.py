"""The symbolic analysis of a supernodal factorisation.

A supernode is a run of pivots of one sign whose columns share their rows, stored as one dense column-major panel.
The pivots are arranged as independent pieces, each a set of whole subtrees, followed by the top of the tree.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Mask, Sparse
from qp.linalg.etree import Tree, elimination_tree, index_arrays, inverse
from qp.runtime.jit import kernel
from qp.runtime.simd import raw
from qp.runtime.team import piece_count

WIDEST = 128  # panels this wide run dgemm near its peak, and still leave several to work on at once
_UPDATE_FLOPS = 500  # the fixed cost of an update
_WORTH_SHARING = 150_000  # entries of L; a solve with fewer takes about as long as waking a thread

# An update's supernode, the start and count of its rows from there down, how many of them are the target's pivots,
# its width times its sign, and its height.
FIELDS = 6
SOURCE, ROWS, BELOW, HITS, DEPTH, STRIDE = range(FIELDS)


class Structure(NamedTuple):
    """Supernode s has the pivots `first[s]:first[s + 1]`, and its parts of the other arrays are cut likewise."""

    order: Ints
    first: Ints
    sign: Floats
    row_start: Ints
    rows: Ints  # the pivots themselves, then the rows below them
    panel_start: Ints
    entry_start: Ints
    entry_source: Ints  # which stored entry of the matrix goes
    entry_place: Ints  # to which place of the panel
    update_start: Ints
    update_place: Ints  # where in the panels an earlier supernode's rows reach this one,
    updates: Ints  # and `FIELDS` numbers about it, side by side because they are read together
    eliminated: int  # the supernodes from here on are a border, which takes updates but is not factored


def arrange(pattern: Sparse, sign: Ints, tree: Tree) -> tuple[Tree, Ints]:
    """Put the pivots in their final sequence. Piece g is `cuts[g]:cuts[g + 1]`; the top starts at `cuts[-1]`."""
    n = tree.order.size
    chained = (tree.parent[:-1] == np.arange(1, n)) & (tree.counts[:-1] == tree.counts[1:] + 1)
    signs = sign[tree.order]
    if (chained & (signs[:-1] > signs[1:])).any():  # within a dense block, gather each sign in one run
        tree = elimination_tree(pattern, tree.order[np.lexsort((signs, np.cumsum(np.append(True, ~chained))))])
    # Each piece has a copy of the top to add to, which is at least as long as the longest column.
    grain = max(_WORTH_SHARING, 100 * int(tree.counts.max(initial=0)))
    if (pieces := piece_count(int(tree.counts.sum(dtype=np.int64)), _WORTH_SHARING, grain)) == 1:
        return tree, np.zeros(1, np.int64)
    cost = tree.counts + 8.0  # the time of a solve, with a charge for each column
    below = cost.astype(np.float64)
    _sum_subtrees(tree.parent, below)
    on_top = below > cost.sum() / (2 * pieces)
    sequence = np.argsort(on_top, kind="stable")
    lower = sequence[: n - int(on_top.sum())]
    if not lower.size:
        return tree, np.zeros(1, np.int64)
    ends = 1 + np.flatnonzero(np.append(on_top, True)[tree.parent[lower]])
    spent = np.cumsum(cost[lower])[ends - 1]
    chosen = np.searchsorted(spent, spent[-1] * np.arange(1, pieces) / pieces)
    return tree.permuted(sequence), np.concatenate([[0], ends[chosen], ends[-1:]])


def supernodes(sign: Ints, tree: Tree, cuts: Ints) -> tuple[Ints, Ints]:
    """The first pivot of each supernode, with the end appended, and the heights of the panels."""
    n = tree.order.size
    signs = sign[tree.order]
    starts = np.ones(n + 1, np.bool_)
    starts[1:n] = (signs[1:] != signs[:-1]) | (tree.parent[:-1] != np.arange(1, n))
    starts[cuts] = True
    # A small top collects the updates of all the pieces, and is shared among threads only if it has several panels.
    top = int(cuts[-1]) if cuts.size > 1 else n
    _split_chains(tree.counts, top, int(np.clip((n - top) // 64 * 16, 32, WIDEST)), starts)
    first = np.flatnonzero(starts)
    return first, np.diff(first) + tree.counts[first[1:] - 1] - 1


def structure(
    pattern: Sparse, sign: Ints, tree: Tree, first: Ints, heights: Ints, eliminated: int
) -> tuple[Structure, Floats]:
    """The index arrays for factoring the first `eliminated` supernodes, and the flops that each supernode costs."""
    widths = np.diff(first)
    count = widths.size
    owner = np.repeat(np.arange(count, dtype=np.int32), widths)
    above = np.append(owner, np.int32(-1))[tree.parent[first[1:] - 1]]
    row_start = _starts(heights)
    rows = np.empty(row_start[-1], np.int32)
    starts, neighbours = index_arrays(pattern)
    position = inverse(tree.order)
    work = np.full(max(count, tree.order.size), -1, np.int32)
    _fill_rows(starts, neighbours, tree.order, position, owner, above, row_start[:-1].copy(), rows, work)

    source = np.repeat(np.arange(count, dtype=np.int32), heights)
    target = owner[rows]
    enters = np.flatnonzero((target[1:] != target[:-1]) | (source[1:] != source[:-1])) + 1
    hits = np.diff(enters, append=rows.size)
    kept = (target[enters] != source[enters]) & (source[enters] < eliminated)
    enters, hits = enters[kept], hits[kept]
    by_target = np.argsort(target[enters], kind="stable")
    source, target, hits = source[enters][by_target], target[enters][by_target], hits[by_target]
    enters = enters[by_target]
    below, signs, panel_start = row_start[source + 1] - enters, sign[tree.order[first[:-1]]], _starts(heights * widths)
    updates = np.stack([source, enters, below, hits, (widths * signs)[source], heights[source]], axis=1, dtype=np.int32)
    flops = np.bincount(target, 2.0 * hits * below * widths[source] + _UPDATE_FLOPS, count)

    entries = np.empty(count + 1, np.int64), np.empty(neighbours.size, np.int32), np.empty(neighbours.size, np.int32)
    _place_entries(starts, neighbours, tree.order, position, first, row_start, rows, *entries, work)
    made = Structure(
        tree.order,
        first,
        signs.astype(float),
        row_start,
        rows,
        panel_start,
        entries[0],
        entries[1][: entries[0][-1]].copy(),
        entries[2][: entries[0][-1]].copy(),
        _starts(np.bincount(target, minlength=count)),
        (panel_start - row_start)[source] + enters,
        updates,
        eliminated,
    )
    return made, flops + 1.0 * heights * widths * widths


def column_rows(pattern: Sparse, tree: Tree) -> Sparse:
    """The pattern of L', diagonal included."""
    n = tree.order.size
    row_start = _starts(tree.counts)
    rows, own, seen = np.empty(row_start[-1], np.int32), np.arange(n, dtype=np.int32), np.full(n, -1, np.int32)
    _fill_rows(
        *index_arrays(pattern), tree.order, inverse(tree.order), own, tree.parent, row_start[:-1].copy(), rows, seen
    )
    return sp.csr_array((np.ones(rows.size), rows, row_start), shape=(n, n))


def _starts(sizes: Ints) -> Ints:
    return np.concatenate([np.zeros(1, np.int64), np.cumsum(sizes, dtype=np.int64)])


@kernel
def _sum_subtrees(parent: Ints, total: Floats) -> None:
    for j in range(parent.size):
        if parent[j] >= 0:
            total[parent[j]] += total[j]


@kernel
def _split_chains(counts: Ints, top: int, widest_on_top: int, starts: Mask) -> None:
    """Cut chains of the tree into supernodes, each padded with zeros up to a fraction that falls with its width."""
    width = zeros = 0
    for j in range(counts.size):
        if not starts[j]:
            zeros += width * (counts[j] + 1 - counts[j - 1])
            allowed = 0.3 if width < 16 else 0.1
            widest = WIDEST if j < top else widest_on_top
            starts[j] = width == widest or zeros > allowed * (width + 1) * (counts[j] + width / 2)
        if starts[j]:
            width = zeros = 0
        width += 1


@kernel
def _fill_rows(
    starts: Ints,
    neighbours: Ints,
    order: Ints,
    position: Ints,
    owner: Ints,
    above: Ints,
    end: Ints,
    rows: Ints,
    seen: Ints,
) -> None:
    """Row i lies in every supernode on the way up the tree from one of its entries."""
    for i in range(order.size):
        s = owner[i]
        seen[s] = i
        rows[end[s]] = i
        end[s] += 1
        for p in range(starts[order[i]], starts[order[i] + 1]):
            k = position[neighbours[p]]
            s = owner[k]
            while k < i and seen[s] != i:
                seen[s] = i
                rows[end[s]] = i
                end[s] += 1
                s = above[s]


@kernel
def _place_entries(
    starts: Ints,
    neighbours: Ints,
    order: Ints,
    position: Ints,
    first: Ints,
    row_start: Ints,
    rows: Ints,
    entry_start: Ints,
    source: Ints,
    place: Ints,
    work: Ints,
) -> None:
    local = raw(work)
    count = entry_start[0] = 0
    for s in range(first.size - 1):
        height = row_start[s + 1] - row_start[s]
        for r in range(height):
            local[rows[row_start[s] + r]] = r
        for j in range(first[s], first[s + 1]):
            for p in range(starts[order[j]], starts[order[j] + 1]):
                i = position[neighbours[p]]
                if i >= j:
                    source[count] = p
                    place[count] = (j - first[s]) * height + local[i]
                    count += 1
        entry_start[s + 1] = count
