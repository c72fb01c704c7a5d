"""The graph of a problem: a vertex for each column and then for each row, and an edge for each entry of A or Q."""

import numpy as np
import scipy.sparse as sp

from qp.arrays import Sparse
from qp.problem import Problem


def problem_graph(problem: Problem) -> Sparse:
    """The pattern of [Q A'; A 0] without its diagonal. Stored zeros count, as they do in a factorisation."""
    m, n = problem.shape
    A = _pattern(problem.A)
    by_column = A.tocsc()
    starts = np.concatenate([by_column.indptr, A.nnz + A.indptr[1:]], dtype=np.int32)
    neighbours = np.concatenate([by_column.indices + n, A.indices], dtype=np.int32)
    graph = sp.csr_array((np.ones(neighbours.size, np.bool_), neighbours, starts), shape=(n + m, n + m))
    if problem.Q is None:
        return graph
    above = sp.triu(_pattern(problem.Q), 1, format="csr")
    above.resize(graph.shape)
    return sp.csr_array(graph + (above + above.T))


def _pattern(matrix: Sparse) -> Sparse:
    return sp.csr_array((np.ones(matrix.nnz, np.bool_), matrix.indices, matrix.indptr), shape=matrix.shape)
