"""Finding the nodes whose rows of the KKT matrix have the same pattern."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.parallel.workers import divide
from qp.arrays import Ints, Mask, Sparse
from qp.runtime.jit import kernel
from qp.runtime.simd import raw
from qp.runtime.team import Team

_FEWEST = 3  # with fewer matrices than this, most lanes would idle


class Siblings(NamedTuple):
    """Nodes of one pattern, with one row of `vertices` and of `borders` for each.

    `block` is the pattern of a node's rows: first its own vertices, then its border in the order of first use.
    """

    block: Sparse
    vertices: Ints
    borders: Ints


def find_siblings(matrix: Sparse, sign: Ints, labels: Ints, candidates: Mask, team: Team) -> Iterator[Siblings]:
    """Group the nodes marked in `candidates` by a 64-bit fingerprint of their pattern."""
    nodes = np.flatnonzero(candidates)
    members = np.argsort(labels, kind="stable").astype(np.int32)
    sizes = np.bincount(labels, minlength=candidates.size)
    member_start = np.concatenate([[0], np.cumsum(sizes)])
    entries = np.bincount(labels, np.diff(matrix.indptr), candidates.size).astype(np.int64)
    border_start = np.cumsum(entries) - entries  # room for the worst case; pages that stay unused cost nothing
    borders, border_sizes = np.empty(matrix.indices.size, np.int32), np.zeros(candidates.size, np.int64)
    prints = np.zeros(candidates.size, np.int64)
    runs = divide(entries[nodes] + sizes[nodes], team.size)

    def work(rank: int) -> None:
        for run in runs[rank : rank + 1]:
            arrays = (
                members,
                member_start,
                border_start,
                borders,
                border_sizes,
                prints,
                np.zeros(labels.size, np.int32),
            )
            _fingerprints(matrix.indptr, matrix.indices, sign, nodes[run.start : run.stop], *arrays)

    team.each(work)
    nodes = nodes[np.argsort(prints[nodes], kind="stable")]
    cuts = np.concatenate([[0], 1 + np.flatnonzero(prints[nodes[1:]] != prints[nodes[:-1]]), [nodes.size]])
    for g in np.flatnonzero(np.diff(cuts) >= _FEWEST):
        group = nodes[cuts[g] : cuts[g + 1]]
        own = members[member_start[group, None] + np.arange(sizes[group[0]])]
        outer = borders[border_start[group, None] + np.arange(border_sizes[group[0]])]
        yield Siblings(_local_pattern(matrix, own[0], outer[0]), own, outer)


def _local_pattern(matrix: Sparse, own: Ints, border: Ints) -> Sparse:
    rows = matrix[own]
    touched = np.concatenate([own, border])
    order = np.argsort(touched).astype(np.int32)
    local = order[np.searchsorted(touched[order], rows.indices)]
    return sp.csr_array((rows.data, local, rows.indptr), shape=(own.size, touched.size))


@kernel
def _fingerprints(
    starts: Ints,
    neighbours: Ints,
    sign: Ints,
    nodes: Ints,
    members: Ints,
    member_start: Ints,
    border_start: Ints,
    borders: Ints,
    border_sizes: Ints,
    prints: Ints,
    work: Ints,
) -> None:
    """Hash each node's rows in its local numbering, which counts from 1 in `work`, and list its border."""
    start, neighbour, local = raw(starts), raw(neighbours), raw(work)
    for node in nodes:
        first, size = member_start[node], member_start[node + 1] - member_start[node]
        for k in range(size):
            local[members[first + k]] = k + 1
        found, mixed = 0, size
        for k in range(size):
            vertex = members[first + k]
            mixed = (mixed ^ (mixed >> 29) ^ (sign[vertex] << 40)) * 6364136223846793005 + 1
            for p in range(start[vertex], start[vertex + 1]):
                if local[neighbour[p]] == 0:
                    borders[border_start[node] + found] = neighbour[p]
                    found += 1
                    local[neighbour[p]] = size + found
                mixed = (mixed ^ (mixed >> 29) ^ local[neighbour[p]]) * 6364136223846793005 + 3
        for k in range(size):
            local[members[first + k]] = 0
        for k in range(found):
            local[borders[border_start[node] + k]] = 0
        border_sizes[node], prints[node] = found, mixed
