"""From a split's connected pieces to the nodes of a block problem."""

import numpy as np

from decomp.structure.detect.growth import FEWEST_ALIKE, Split
from qp.arrays import Ints, Sparse

_CRUMB = 0.05  # of a typical block's size, and of the whole graph for all such pieces together


def node_labels(graph: Sparse, split: Split) -> Ints:
    """Each vertex's node: 0 on the border, and the blocks numbered by their first vertex.

    A lone vertex, such as the slack of a linking row or a row on linking columns alone, joins the root unless such
    vertices outnumber the border by far. The other crumbs share one last block: in a real block they would spoil its
    likeness to the others.
    """
    piece = _numbered(split.pieces())
    piece = _hosts(graph, piece)[piece]
    size = np.bincount(piece)
    size[0] = 0
    lone = size == 1
    crumb = (size > 1) & (size < _CRUMB * piece.size / min(split.blocks, int(np.count_nonzero(size))))
    if size[crumb].sum() > _CRUMB * piece.size:
        crumb[:] = False
    if np.count_nonzero(lone) > 2 * split.border:
        crumb |= lone
    whole = (size > 1) & ~crumb
    node: Ints = np.where(whole, np.cumsum(whole), 0)
    node[crumb] = np.count_nonzero(whole) + 1
    return node[piece]


def _numbered(roots: Ints) -> Ints:
    """The pieces numbered from 1 in the order of their first vertices, and 0 for the border."""
    count = roots.size
    first_vertex = np.full(count + 1, count)  # the last entry answers for the border's -1
    np.minimum.at(first_vertex, roots, np.arange(count))
    used = np.flatnonzero(first_vertex[:-1] < count)
    number = np.zeros(count + 1, np.intp)
    number[used[np.argsort(first_vertex[used])]] = np.arange(1, used.size + 1)
    return number[roots]


def _hosts(graph: Sparse, piece: Ints) -> Ints:
    """For each piece, the piece whose block it joins.

    A scenario may fall apart once the border is gone. If the most weighty size of piece occurs k times, and some
    smaller piece occurs exactly k times with the same neighbours on the border, its copies are dealt out in order.
    """
    size = np.bincount(piece)
    size[0] = 0
    host = np.arange(size.size)
    main = np.flatnonzero(size == np.bincount(size, size).argmax())
    small = (size > 0) & (size < size[main[0]])
    if main.size < FEWEST_ALIKE or np.count_nonzero(small) < main.size:
        return host
    rng = np.random.default_rng(0)
    tag = np.where(piece == 0, rng.integers(2**30, size=piece.size), 2**30).astype(float)  # sums of these are exact
    vertices = np.flatnonzero(small[piece])
    prints = np.bincount(piece[vertices], graph[vertices] @ tag + 1, size.size)[small]
    _, kind, copies = np.unique(prints, return_inverse=True, return_counts=True)
    order = np.argsort(kind, kind="stable")
    host[np.flatnonzero(small)[order[copies[kind[order]] == main.size]].reshape(-1, main.size)] = main
    return host
