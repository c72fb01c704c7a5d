"""Kinds of vertex: those of one kind have neighbourhoods of the same shape (colour refinement)."""

import numpy as np

from decomp.structure.numbering import MIXER, numbered
from qp.arrays import Ints, Mask, Sparse
from qp.linalg.etree import index_arrays
from qp.problem import Problem
from qp.runtime.jit import kernel
from qp.runtime.simd import raw

_RADIUS = 3  # tells a storage row from a balance; a wider view would make more steps near the ends look different


def vertex_kinds(problem: Problem, graph: Sparse, among: Mask) -> Ints:
    """A number for each column and then each row, which rises from the columns' kinds to the rows'.

    Only the vertices `among` are looked at, so an entry that is missing from any other changes nothing.
    """
    colour = np.append(np.ones(problem.shape[1], np.int64), 2 + (problem.row_lower == problem.row_upper)) * among
    for _ in range(_RADIUS):
        _refine(*index_arrays(graph), colour, colour := np.empty_like(colour))
    return numbered(colour)


@kernel
def _refine(starts: Ints, neighbours: Ints, colours: Ints, refined: Ints) -> None:
    """Hash each colour with the sum of its neighbours'. The colour 0 stays, and adds nothing."""
    start, neighbour, colour = raw(starts), raw(neighbours), raw(colours)
    for j in range(colours.size):
        total = 0
        for p in range(start[j], start[j + 1] if colour[j] else 0):
            total += colour[neighbour[p]] * (colour[neighbour[p]] + 977)
        total = (colour[j] * MIXER + total) * MIXER
        refined[j] = total ^ (total >> 29)
