"""Guesses at which vertices link: each is the vertices that surely do not, and the others by rising suspicion."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from qp.arrays import Ints, Mask, Sparse, entry_rows
from qp.problem import Problem
from qp.runtime import clock

_GAP, _RARE = 2, 0.03  # outliers are at least this many times longer than the rest, and at most this fraction of all


def peelings(problem: Problem, graph: Sparse) -> Iterator[tuple[Ints, Ints]]:
    """The suspects are the columns; the outliers; all vertices; the rows; the inequalities, such as capacities."""
    m, n = problem.shape
    is_row = np.arange(n + m) >= n
    inequality = np.append(np.zeros(n, np.bool_), problem.row_lower < problem.row_upper)
    every = np.ones(n + m, np.bool_)
    long = outliers(np.diff(graph.indptr))
    return peelings_of(graph, ~is_row, long, every, is_row, inequality & ~inequality[n:].all())


def peelings_of(graph: Sparse, *suspects: Mask) -> Iterator[tuple[Ints, Ints]]:
    """A guess for each set of suspects that is not empty."""
    order = _by_length(graph)
    for suspect in suspects:
        if suspect.any():
            yield np.flatnonzero(~suspect), order[suspect[order]]


def partition(graph: Sparse, parts: int) -> tuple[Ints, Ints]:
    """All vertices, by the number of METIS's parts that they touch.

    METIS cuts blocks in two to balance its parts; growing from its answer joins them again.
    """
    with clock.paused():
        import pymetis

    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    return _by_parts_touched(graph, np.asarray(pymetis.part_graph(parts, adjacency, recursive=True).vertex_part))


def second_look(graph: Sparse, piece: Ints) -> tuple[Ints, Ints]:
    """All vertices, by the number of pieces that they touch once each on the border has joined its commonest piece.

    A short linking row that was taken into a block has put several columns on the border. Now it stands out.
    """
    border = np.flatnonzero(piece < 0)
    rows = graph[border]
    voter, choice = entry_rows(rows), piece[rows.indices]
    votes = sp.csr_array((np.ones(voter.size)[choice >= 0], (voter[choice >= 0], choice[choice >= 0])), rows.shape)
    part = piece.copy()
    part[border] = votes.argmax(axis=1)
    return _by_parts_touched(graph, part)


def _by_parts_touched(graph: Sparse, part: Ints) -> tuple[Ints, Ints]:
    member = sp.csr_array((np.ones(part.size, np.bool_), part, np.arange(part.size + 1)), shape=graph.shape)
    touched = np.diff(sp.csr_array(graph @ member + member).indptr)
    order = _by_length(graph)
    return order[:0], order[np.argsort(touched[order], kind="stable")]


def outliers(length: Ints) -> Mask:
    """The vertices above the lowest gap among the longest lengths, if there is one."""
    copies = np.bincount(length, minlength=1)
    lengths, above = np.flatnonzero(copies), length.size - np.cumsum(copies)
    gaps = lengths[:-1][(lengths[1:] >= _GAP * lengths[:-1]) & (above[lengths[:-1]] <= _RARE * length.size)]
    return length > gaps.min(initial=copies.size)


def _by_length(graph: Sparse) -> Ints:
    """NumPy sorts 16 bits in linear time, and the order among longer vertices does not matter."""
    return np.argsort(np.minimum(np.diff(graph.indptr), 2**16 - 1).astype(np.uint16), kind="stable")
