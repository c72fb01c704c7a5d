"""Finding the time steps of a flat problem, from its graph alone.

Capacity columns and budget rows touch every step, and are set aside first. What remains repeats itself, so each
vertex has a *kind*, which it shares with its copies in the other steps. The kinds are put back one by one, except
those that would join the pieces into long chains: these are the storage and ramping rows. The large pieces that this
leaves are the steps, and walking from one to the next puts them in order.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from decomp.structure.block_problem import BlockProblem
from decomp.structure.detect.kinds import vertex_kinds
from decomp.structure.detect.orders import outliers
from decomp.structure.detect.walk import walk
from decomp.structure.detect.windows import FEWEST_STEPS, SHORTEST_HORIZON, Steps, in_windows
from decomp.structure.numbering import grouped
from decomp.structure.tree import depths
from decomp.structure.windows import Windows
from qp.arrays import Ints, Mask, Sparse
from qp.linalg.etree import index_arrays
from qp.problem import Problem
from qp.runtime.jit import kernel
from qp.runtime.simd import raw

_SHORTEST_HUB = 16  # entries; a shorter row or column may well belong to one step
_MOSTLY = 0.8  # of all vertices, which must lie in horizons
_LEFT_OUT, _UNSEEN = -2, -1


def find_windows(problem: Problem, graph: Sparse) -> Windows | None:
    """The tree over the first guess at the steps that gives a good one."""
    return next(filter(None, (in_windows(problem, graph, steps) for steps in find_steps(problem, graph))), None)


def find_steps(problem: Problem, graph: Sparse) -> Iterator[Steps]:
    """Guesses at the step of each vertex, if the problem consists of long horizons.

    Most kinds occur once or twice in a step, which tells how long a chain through time is. Where places are alike
    too, as buses in a ring, that overrates it, and the second guess leaves out the longest chain of the first.
    """
    n = problem.shape[1]
    hub = _hubs(graph, n)
    inner = np.flatnonzero(~hub).astype(np.int32)
    horizon = _pieces(graph, inner, np.array([0, inner.size]), hub.size)[0]
    sizes = np.bincount(horizon[inner], minlength=hub.size)
    timed = ~hub & (sizes >= SHORTEST_HORIZON)[horizon]
    if np.count_nonzero(timed) < _MOSTLY * hub.size:
        return
    kind = vertex_kinds(problem, graph, timed)
    copies, horizons = (
        np.bincount(kind[timed], minlength=kind.max() + 1),
        int(np.count_nonzero(sizes >= SHORTEST_HORIZON)),
    )
    if not (common := copies[copies >= FEWEST_STEPS * horizons]).size:
        return
    length = int(np.quantile(common, 0.25, method="lower")) // horizons
    for _ in range(2):
        # A rare kind of row belongs to the first or the last step, or is an accident. Either way it might be a link.
        admitted = timed & ((copies >= length // 2)[kind] | (np.arange(kind.size) < n))
        anchor, length = _anchors(graph, kind, admitted, max(length // 3, 3))
        if anchor.max() >= FEWEST_STEPS and (steps := _in_order(graph, anchor, horizon, timed, kind)):
            yield steps
        if length < FEWEST_STEPS:
            return


def _in_order(graph: Sparse, anchor: Ints, horizon: Ints, timed: Mask, kind: Ints) -> Steps | None:
    """Steps around the anchors, if those of each horizon form a chain."""
    first = np.full(anchor.max() + 1, anchor.size)
    np.minimum.at(first, anchor[anchor >= 0], np.flatnonzero(anchor >= 0))
    touching = _touching(graph, region := _nearest(graph, anchor, timed))
    if (walked := walk(touching, first, np.unique(horizon[first], return_inverse=True)[1])) is None:
        return None
    time, lengths = np.append(walked[0], _UNSEEN).astype(np.int32), walked[1]
    # Anchors that are numbered in the order of time have settled every tie as the times would.
    step = time.take(region) if (np.diff(time[:-1]) >= 0).all() else _nearest(graph, time.take(anchor), timed)
    return Steps(step, lengths, kind) if np.count_nonzero(step >= 0) >= _MOSTLY * step.size else None


def stage_steps(blocks: BlockProblem, graph: Sparse) -> Steps | None:
    """The steps of a problem whose nodes form long chains, in which each is the only child of the one before."""
    parent = blocks.parent
    only_child = np.append(False, np.bincount(parent[1:], minlength=parent.size)[parent[1:]] == 1)
    chain = np.where(only_child, parent, np.arange(parent.size))
    while not np.array_equal(chain, chain := chain[chain]):
        pass
    lengths = np.bincount(chain, minlength=parent.size)
    lengths[lengths < FEWEST_STEPS] = 0
    depth = depths(parent)
    node_step = np.where(lengths[chain], (np.cumsum(lengths) - lengths)[chain] + depth - depth[chain], -1)
    step = node_step.astype(np.int32)[np.concatenate([blocks.col_block, blocks.row_block])]
    step[_hubs(graph, blocks.col_block.size)] = -1
    if np.count_nonzero(step >= 0) < _MOSTLY * step.size:
        return None
    return Steps(step, lengths[lengths > 0], vertex_kinds(blocks.problem, graph, step >= 0))


def _hubs(graph: Sparse, columns: int) -> Mask:
    """The very long columns, and the very long rows if they are few: a long row in every step is a busy node."""
    length = np.diff(graph.indptr)
    hub = outliers(length)
    hub[:columns] |= outliers(length[:columns])  # busy nodes can fill the gap between the capacities and the rest
    hub &= length >= _SHORTEST_HUB
    rows = columns + np.flatnonzero(hub[columns:])
    as_long = rows.size - np.searchsorted(np.sort(length[rows]), length[rows])
    hub[rows] = length[rows] > as_long
    return hub


def _anchors(graph: Sparse, kind: Ints, admitted: Mask, longest_chain: int) -> tuple[Ints, int]:
    """The large pieces that are left without longer chains, numbered from 0, and the longest chain that stayed in."""
    order = np.flatnonzero(admitted).astype(np.int32)
    order = order[grouped(kind[order])]
    cuts = np.concatenate([[0], 1 + np.flatnonzero(np.diff(kind[order])), [order.size]])
    piece, longest = _pieces(graph, order, cuts, longest_chain)
    size = np.bincount(piece[piece >= 0], minlength=kind.size + 1)
    weight = np.cumsum(np.bincount(size) * np.arange(size.max() + 1))
    large = (size > 0) & (2 * size > np.searchsorted(weight, 0.9 * weight[-1]))
    return np.where(large, np.cumsum(large) - 1, _UNSEEN)[piece], longest


def _pieces(graph: Sparse, order: Ints, cuts: Ints, longest_chain: int) -> tuple[Ints, int]:
    """The root of each vertex's piece, or -1, and the longest chain. A group that forms too long a one stays out."""
    count = graph.shape[0]
    link, size, joints = np.full(count, -1, np.int32), np.ones(count, np.int32), np.zeros(count, np.int32)
    undo, cuts = np.empty_like(link), cuts.astype(np.int64)
    return link, _join(*index_arrays(graph), order, cuts, longest_chain, link, size, joints, undo, undo.copy())


def _nearest(graph: Sparse, label: Ints, timed: Mask) -> Ints:
    """For each timed vertex the label of the nearest one that has one, the lowest among equals; else -1."""
    label = np.where(timed, label, _LEFT_OUT).astype(np.int32)
    queue = np.empty(label.size, np.int32)
    known = np.flatnonzero(label >= 0)
    queue[: known.size] = known[grouped(label[known])]
    _spread(*index_arrays(graph), label, queue, known.size)
    return np.maximum(label, _UNSEEN)


def _touching(graph: Sparse, region: Ints) -> Sparse:
    a, b = np.repeat(region, np.diff(graph.indptr)), region.take(graph.indices)
    across = np.flatnonzero((a != b) & (a | b >= 0))
    return sp.csr_array((np.ones(across.size), (a[across], b[across])), shape=(region.max() + 1,) * 2)


@kernel
def _join(
    starts: Ints,
    neighbours: Ints,
    order: Ints,
    cuts: Ints,
    longest_chain: int,
    links: Ints,
    sizes: Ints,
    counts: Ints,
    undo: Ints,
    group: Ints,
) -> int:
    """Union-find by size, whose unions can be undone. A *joint* is a vertex of the current group that joins two
    pieces, or that a quadratic cost ties to another of the group."""
    start, neighbour, link, size, joints = raw(starts), raw(neighbours), raw(links), raw(sizes), raw(counts)
    longest = 0
    for g in range(cuts.size - 1):
        unions, chain = 0, 0
        for k in range(cuts[g], cuts[g + 1]):
            own = link[order[k]] = order[k]
            group[own] = g
            joined = 0
            for p in range(start[order[k]], start[order[k] + 1]):
                other = link[neighbour[p]]
                while other >= 0 and link[other] != other:
                    other = link[other]
                if other >= 0 and other != own:
                    if size[other] >= size[own]:
                        own, other = other, own
                    link[other], undo[unions] = own, other
                    size[own] += size[other]
                    joints[own] += joints[other]
                    unions += 1
                    joined += 1 + (group[neighbour[p]] == g)
            joints[own] += joined > 1
            chain = max(chain, joints[own])
            if chain > longest_chain:
                break
        chained = chain > longest_chain
        longest = longest if chained else max(longest, chain)
        for u in range(unions - 1, -1, -1):
            child = undo[u]
            joints[child] = joints[link[child]] = 0
            if chained:
                size[link[child]] -= size[child]
                link[child] = child
        for k in range(cuts[g], cuts[g + 1] if chained else 0):
            link[order[k]] = -1
    for j in range(links.size):
        while link[j] >= 0 and link[link[j]] != link[j]:
            link[j] = link[link[j]]
    return longest


@kernel
def _spread(starts: Ints, neighbours: Ints, labels: Ints, queue: Ints, end: int) -> None:
    start, neighbour, label, waiting = raw(starts), raw(neighbours), raw(labels), raw(queue)
    head = 0
    while head < end:
        for p in range(start[waiting[head]], start[waiting[head] + 1]):
            if label[neighbour[p]] == _UNSEEN:
                label[neighbour[p]], waiting[end] = label[waiting[head]], neighbour[p]
                end += 1
        head += 1
