"""Growing blocks out of a graph, smallest merges first, until only the vertices that link them are left out.

Putting a vertex back merges the pieces that it touches, and so connects a number of pairs of vertices. A vertex
inside a block connects at most about (size of the block)^2 pairs; one that links k blocks connects k^2 times as many.
Each round therefore admits the waiting vertices below a cap on new pairs, and the cap rises from round to round.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qp.arrays import Ints, Sparse
from qp.linalg.etree import index_arrays
from qp.runtime.jit import kernel
from qp.runtime.simd import raw

_FIRST_CAP = 4.0  # pairs per vertex of the graph; a smaller merge never justifies one more linking vertex
_CAP_GROWTH = 4.0  # finer than the gap between joining a block's halves and joining two blocks is of no use
_FEWEST_BLOCKS = 1.6  # two pieces that hold a quarter and three quarters of the graph
_WIDEST_BORDER = 0.2  # of the vertices; even a random graph falls apart without a few more
_KINDS = 3  # sizes that count as recurring; among many small pieces, all sizes recur by chance
FEWEST_ALIKE = 3  # as many as `schur` needs for its lanes


class Split(NamedTuple):
    """A border and the pieces that it leaves. `link` leads from each vertex to its piece's root, or is -1.

    `blocks` counts the equal pieces that would be as even as these, and `alike` is the fraction of the vertices in
    pieces whose size recurs.
    """

    link: Ints
    border: int
    blocks: float
    alike: float

    def pieces(self) -> Ints:
        """For each vertex the root of its piece, or -1 on the border."""
        piece = np.append(self.link, np.int32(-1))
        while not np.array_equal(piece, piece := piece[piece]):
            pass
        return piece[:-1]


def grow(graph: Sparse, inner: Ints, suspects: Ints) -> Iterator[Split]:
    """Ever coarser splits whose borders are among `suspects`, which are put back in the order given."""
    count = graph.shape[0]
    link, size = np.full(count, -1, np.int32), np.zeros(count, np.int32)
    arrays = (*index_arrays(graph), link, size, np.zeros(count, np.int8), np.empty(count, np.int32))
    _, pairs = _admit(inner.astype(np.int32), np.inf, *arrays)
    waiting, cap, changed = suspects.astype(np.int32), _FIRST_CAP * count, True
    while pairs * _FEWEST_BLOCKS <= count**2:
        left, new_pairs = _admit(waiting, cap, *arrays)
        waiting, pairs, cap = waiting[:left], pairs + new_pairs, cap * _CAP_GROWTH
        even = (count - left) ** 2 / max(pairs, 1.0)
        if (changed or new_pairs) and left <= _WIDEST_BORDER * count and even >= _FEWEST_BLOCKS:
            yield Split(link.copy(), left, even, _alike_fraction(size))
        changed = False
        if not left:
            return


def _alike_fraction(size: Ints) -> float:
    sizes, counts = np.unique(size[size > 1], return_counts=True)
    return float(np.sort(sizes * counts * (counts >= FEWEST_ALIKE))[-_KINDS:].sum()) / size.size


@kernel
def _admit(
    waiting: Ints, cap: float, starts: Ints, neighbours: Ints, links: Ints, sizes: Ints, marks: Ints, touched: Ints
) -> tuple[int, float]:
    """One round of union-find. The refused vertices move to the front of `waiting`; only roots keep a size.

    Returns their number, and the rise in the sum of the pieces' squared sizes.
    """
    start, neighbour, link, size, marked, root = (
        raw(starts),
        raw(neighbours),
        raw(links),
        raw(sizes),
        raw(marks),
        raw(touched),
    )
    left, rise = 0, 0.0
    for vertex in waiting:
        found, total, squares, largest = 0, 0.0, 0.0, vertex
        for p in range(start[vertex], start[vertex + 1]):
            r = link[neighbour[p]]
            if r < 0 or marked[r]:
                continue
            while link[r] != r:
                r = link[r]
            link[neighbour[p]] = r
            if not marked[r]:
                marked[r], root[found] = 1, r
                found += 1
                total += size[r]
                squares += float(size[r]) * size[r]
                if size[r] > size[largest]:
                    largest = r
        for k in range(found):
            marked[root[k]] = 0
        if total * total - squares > cap:
            waiting[left] = vertex
            left += 1
            continue
        for k in range(found):
            link[root[k]], size[root[k]] = largest, 0
        link[vertex], size[largest] = largest, int(total) + 1
        rise += (total + 1) * (total + 1) - squares
    return left, rise
