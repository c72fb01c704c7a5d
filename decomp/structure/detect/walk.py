"""Putting the pieces of each horizon in the order of time, by walking from one to the next."""

import numpy as np
import scipy.sparse as sp

from decomp.structure.detect.windows import FEWEST_STEPS
from qp.arrays import Ints, Mask, Sparse

# With more large pieces than this in a step, they may form a mesh or a tree, and only a long walk shows a chain.
_WIDEST, _LONG_WALK = 3, 50


def walk(touching: Sparse, first: Ints, horizon: Ints) -> tuple[Ints, Ints] | None:
    """The time of each piece and the length of each horizon, if the pieces of every horizon form a chain or a ring.

    Time runs the way that the pieces' `first` vertices rise, and goes on from one horizon to the next.
    """
    shortest = np.maximum(FEWEST_STEPS, np.minimum(_LONG_WALK, np.bincount(horizon) / _WIDEST))
    time = _distances(touching, _best(np.zeros_like(horizon), horizon), horizon)
    ends = _best(time, horizon)
    if (2 * time[ends] < shortest).any():
        return None
    time = _distances(touching, ends, horizon)
    ring, side = _rings(touching, time, horizon)
    if ring.any():  # the walk went both ways round; cut one arc, and walk again from one side of the cut
        beyond = time + _largest(np.where(side, -time, -time.size), horizon)[horizon]
        passable = sp.diags_array(1.0 - (side & (beyond == 0)))
        time = _distances(touching @ passable, np.append(ends[~ring], np.flatnonzero(side & (beyond == 1))), horizon)
    lengths = _largest(time, horizon) + 1
    if (lengths < shortest).any():
        return None
    order = np.lexsort((time, horizon))
    rises = np.sign(np.diff(first[order])) * (np.diff(horizon[order]) == 0)
    backwards = np.bincount(horizon[order[1:]], rises, lengths.size) < 0
    time = np.where(backwards[horizon], lengths[horizon] - 1 - time, time)
    time = (time - (ring * time[_best(-first, horizon)])[horizon]) % lengths[horizon]
    return time + (np.cumsum(lengths) - lengths)[horizon], lengths


def _rings(touching: Sparse, time: Ints, horizon: Ints) -> tuple[Mask, Mask]:
    """The horizons that fall into two long arcs without the ends of the walk, and the pieces of one such arc each."""
    middle = np.flatnonzero((time > 1) & (time < _largest(time, horizon)[horizon] - 1))
    arc = np.full(time.size, -1)
    arc[middle] = sp.csgraph.connected_components(touching[middle][:, middle], directed=False)[1]
    length = np.append(np.bincount(arc[middle]), 0)[arc]
    longest = _best(length, horizon)
    side = arc == arc[longest][horizon]
    ring = 3 * _largest(length * ~side, horizon) > length[longest]
    return ring, side & ring[horizon]


def _distances(touching: Sparse, sources: Ints, horizon: Ints) -> Ints:
    """What cannot be reached comes last in its horizon."""
    distance = sp.csgraph.dijkstra(touching, indices=sources, unweighted=True, min_only=True)
    steps = np.where(np.isfinite(distance), distance, -1).astype(np.int64)
    return np.where(steps < 0, _largest(steps, horizon)[horizon] + 1, steps)


def _largest(values: Ints, horizon: Ints) -> Ints:
    largest = np.full(horizon.max() + 1, values.min())
    np.maximum.at(largest, horizon, values)
    return largest


def _best(score: Ints, horizon: Ints) -> Ints:
    """For each horizon, the first of its pieces with the highest score."""
    candidates = np.flatnonzero(score == _largest(score, horizon)[horizon])
    return -_largest(-candidates, horizon[candidates])
