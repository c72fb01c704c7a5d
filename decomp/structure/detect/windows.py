"""From time steps to a balanced tree: windows of steps, groups of windows, horizons, and the root.

A row or column belongs to the lowest node that covers all the steps that it touches. The storage rows inside a
window thus stay in it, and those between two windows go to the group above them.
"""

from typing import NamedTuple

import numpy as np

from decomp.structure.numbering import numbered, ranks
from decomp.structure.windows import Windows
from qp.arrays import Ints, Sparse
from qp.linalg.etree import index_arrays
from qp.problem import Problem
from qp.runtime.jit import kernel
from qp.runtime.simd import LANES, raw

FEWEST_STEPS = 12
SHORTEST_HORIZON = 2000  # vertices; a smaller one is a good block as it is
_GROUP = 8  # windows, or groups, in a group
_REGULAR = 0.8  # of the vertices, which must have a counterpart in most steps
_MOST_LINKS = 0.1  # of the vertices; if more join two windows, there is little to eliminate within one
_LENGTHS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64])
# The costs of an iteration, in operations on vectors of lanes.
_PER_ENTRY, _PER_TERM = 20, 8  # of the matrix, with its fill and solves; of a Schur complement, added up one by one
_PER_LINK = 0.25  # of a dense update for a link inside a window, whose border is only partly filled
_ALONE = 4  # times as dear is a window that fits no lane
_IN_CACHE, _SPILL = 4000, 0.1  # entries of a window that a core's cache holds, and the loss with each doubling beyond


class Steps(NamedTuple):
    """Each vertex's `step`, or -1 if it has none, and its `kind`. Horizons of the given `lengths` follow each other.

    Kinds that the modeller has `stated` are trusted even if they are rare, like a plant that lives for one period.
    """

    step: Ints
    lengths: Ints
    kind: Ints
    stated: bool = False


def in_windows(problem: Problem, graph: Sparse, steps: Steps) -> Windows | None:
    """The tree over the steps, unless they are too unlike each other or too tightly linked."""
    step, lengths, n = steps.step, steps.lengths, problem.shape[1]
    earliest, latest = step.copy(), step.copy()
    _reach(*index_arrays(graph), step, n, earliest, latest)
    links = int(np.count_nonzero((earliest != latest) & (step >= 0)))
    length = _window_length(graph, steps, links)
    if not length or (place := _places(steps, n)) is None:
        return None
    within = ranks(np.repeat(np.arange(lengths.size), lengths))
    spans = [length]
    while 3 * _GROUP * spans[0] <= lengths.sum() and 2 * _GROUP * spans[0] <= lengths.max():
        spans.insert(0, _GROUP * spans[0])
    if lengths.size > 1:
        spans.insert(0, int(lengths.max()))

    parents, above, count = [np.array([-1])], np.zeros(within.size, np.intp), 1
    nodes, offsets = [above], [within]
    for span in spans:
        opens = within % span == 0
        parents.append(above[opens])
        above, count = count + np.cumsum(opens) - 1, count + parents[-1].size
        nodes.append(above)
        offsets.append(within % span)
    node, offset = np.array(nodes), np.array(offsets, np.int64)
    level = np.where(earliest < 0, 0, len(spans))
    wide = np.flatnonzero((earliest != latest) & (earliest >= 0))
    level[wide] = (node[1:, earliest[wide]] == node[1:, latest[wide]]).sum(axis=0)
    label = node[level, earliest]
    windows = Windows(problem, label[n:], label[:n], np.concatenate(parents))
    windows.steps, windows.length, windows.width = lengths, length, links / within.size
    place[step < 0] = place.max() + 1 + ranks(label[step < 0])
    windows.classes = level << 32 | numbered(offset[level, np.where(step < 0, earliest, step)] << 32 | place)
    return windows


def _places(steps: Steps, columns: int) -> Ints | None:
    """A number that each vertex shares with its counterparts in the other steps, if most vertices have them.

    Kinds tell counterparts whatever the order of the file. Where missing entries upset them, that order does.
    """
    timed = steps.step >= 0
    for kind in (steps.kind, np.arange(timed.size) >= columns):
        key = kind.astype(np.int64) << 32
        place = numbered(key | ranks(numbered(key | (steps.step + 1))))
        copies = np.bincount(place[timed])
        if steps.stated or copies[copies > 0.7 * steps.lengths.sum()].sum() >= _REGULAR * copies.sum():
            return place
    return None


def _window_length(graph: Sparse, steps: Steps, links: int) -> int:
    """The steps in a window at the least predicted cost, or 0 if no length leaves few enough links.

    Short windows leave many links, and many Schur complements to add up. Long ones leave lanes idle, outgrow the
    cache, and put more steps into the first and last window, which seldom look like the others.
    """
    count, degree = steps.lengths.sum(), np.diff(graph.indptr)
    entries = (degree.sum() / 2 - np.count_nonzero(degree == 1)) / count  # presolve removes most of the singletons
    width = links / count
    border = 2 * width + np.count_nonzero((steps.step < 0) & (degree > steps.lengths.min() / 4)) / steps.lengths.size
    windows = np.ceil(steps.lengths[:, None] / _LENGTHS).sum(axis=0)
    lanes = 2 * LANES * np.ceil(np.maximum(windows - 2, 1) / (2 * LANES)) + 2 * _ALONE  # a whole batch for two workers
    spill = 1 + _SPILL * np.log2(np.maximum(_LENGTHS * entries / _IN_CACHE, 1))
    in_lanes = _LENGTHS * entries * _PER_ENTRY * spill + (_LENGTHS - 1) * _PER_LINK * width * border**2 / 2
    cost = lanes * in_lanes + windows * border**2 * (_PER_TERM + width) / 2
    fit = np.flatnonzero((links <= _MOST_LINKS * steps.step.size * _LENGTHS) & (windows > 2))
    return int(_LENGTHS[fit[cost[fit].argmin()]]) if fit.size else 0


@kernel
def _reach(starts: Ints, neighbours: Ints, steps: Ints, columns: int, earliest: Ints, latest: Ints) -> None:
    """Widen each vertex's range of steps until it meets those of its neighbours. A row reaches out to its columns.

    Neighbours that both have no step stay in the root.
    """
    start, neighbour, step = raw(starts), raw(neighbours), raw(steps)
    for j in range(steps.size):
        for p in range(start[j], start[j + 1]):
            other = step[neighbour[p]]
            if other < 0 and step[j] < 0:
                earliest[j] = latest[j] = -1
                break
            if other >= 0 and (step[j] < 0 or neighbour[p] < columns):
                earliest[j] = other if earliest[j] < 0 else min(earliest[j], other)
                latest[j] = max(latest[j], other)
