"""Guesses at which vertices link: each is the vertices that surely do not, and the others by rising suspicion."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from qp.arrays import Ints, Mask, Sparse
from qp.problem import Problem

_PARTS = (8, 32)  # few parts suit a few large blocks; with many, a vertex that links few blocks is still cut


def peelings(problem: Problem, graph: Sparse) -> Iterator[tuple[Ints, Ints]]:
    """The longest columns; the longest of both kinds; the longest rows; the inequalities, such as shared capacities."""
    m, n = problem.shape
    order = _by_length(graph)
    is_row = np.arange(n + m) >= n
    inequality = np.append(np.zeros(n, np.bool_), problem.row_lower < problem.row_upper)
    kinds: list[Mask] = [~is_row, np.ones(n + m, np.bool_), is_row]
    if 0 < np.count_nonzero(inequality) < m:
        kinds.append(inequality)
    for suspect in kinds:
        yield np.flatnonzero(~suspect), order[suspect[order]]


def partitions(graph: Sparse) -> Iterator[tuple[Ints, Ints]]:
    """The vertices on the cuts of METIS's partitions, by the number of parts that they touch.

    METIS balances its parts, and cuts blocks in two for it; growing from its answer joins these again.
    """
    import pymetis

    count = graph.shape[0]
    order = _by_length(graph)
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    for parts in _PARTS:
        if count < 4 * parts:
            return
        part = np.asarray(pymetis.part_graph(parts, adjacency, recursive=False).vertex_part)
        member = sp.csr_array((np.ones(count, np.bool_), part, np.arange(count + 1)), shape=(count, parts))
        touched = np.diff(sp.csr_array(graph @ member + member).indptr)
        yield order[:0], order[np.argsort(touched[order], kind="stable")]


def _by_length(graph: Sparse) -> Ints:
    """NumPy sorts 16 bits in linear time, and the order among longer vertices does not matter."""
    return np.argsort(np.minimum(np.diff(graph.indptr), 2**16 - 1).astype(np.uint16), kind="stable")
