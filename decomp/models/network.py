"""Random geographic networks, and routes through them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Sparse
from qp.settings import require_count


@dataclass(frozen=True)
class Network:
    """Directed arcs between numbered nodes."""

    nodes: int
    tail: Ints
    head: Ints
    length: Floats

    @property
    def arc_names(self) -> list[str]:
        return [f"n{tail + 1}-n{head + 1}" for tail, head in zip(self.tail, self.head, strict=True)]

    def routes(self, origin: Ints, destination: Ints, weight: Floats) -> Sparse:
        """The lightest path for each pair of nodes, as a row of ones over the arcs."""
        from scipy.sparse.csgraph import dijkstra

        ends, shape = (self.tail.astype(np.int32), self.head.astype(np.int32)), (self.nodes, self.nodes)
        arc_between = sp.csr_array((np.arange(self.tail.size), ends), shape=shape)
        sources, tree = np.unique(origin, return_inverse=True)
        _, before = dijkstra(sp.csr_array((weight, ends), shape=shape), indices=sources, return_predecessors=True)
        walking, at = np.arange(origin.size), destination
        paths, arcs = [], []
        while walking.size:  # all paths are walked back together, one arc a round
            previous = before[tree[walking], at]
            paths.append(walking)
            arcs.append(arc_between[previous, at])
            going = previous != origin[walking]
            walking, at = walking[going], previous[going]
        entries = np.concatenate(paths), np.concatenate(arcs)
        return sp.csr_array((np.ones(entries[0].size), entries), shape=(origin.size, self.tail.size))


def random_network(nodes: int, arcs: int, rng: np.random.Generator) -> Network:
    """Points in the unit square, joined both ways by a ring and by chords, most of them short."""
    require_count("nodes", nodes, 3)
    require_count("arcs", arcs)
    if not 2 * nodes <= arcs <= nodes * (nodes - 1):
        raise ValueError(f"{nodes} nodes take from {2 * nodes} to {nodes * (nodes - 1)} arcs, not {arcs}")
    place = rng.random(nodes) - 0.5 + 1j * (rng.random(nodes) - 0.5)
    place = place[np.argsort(np.angle(place))]
    a, b = np.triu_indices(nodes, 1)
    distance = np.abs(place[a] - place[b])
    on_ring = (b - a == 1) | (b - a == nodes - 1)
    links = np.argsort(np.where(on_ring, 0, distance * rng.lognormal(0, 0.4, a.size)), kind="stable")[: (arcs + 1) // 2]
    tail, head = (np.stack(pair, axis=1).ravel()[:arcs] for pair in ((a[links], b[links]), (b[links], a[links])))
    return Network(nodes, tail, head, 0.05 + np.abs(place[tail] - place[head]))
