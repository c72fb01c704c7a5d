"""The order of pivots for a quasi-definite matrix.

Eliminating the columns of an LP before its rows is the normal equations: a Cholesky factorisation, stable for any
diagonal. So the candidates begin with the negative pivots that touch no other, and order the rest by minimum
degree. Long columns would fill the normal equations; leaving them to that second phase is the augmented system.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Mask, Sparse, entry_rows
from qp.linalg.etree import Tree, elimination_tree, index_arrays, inverse
from qp.linalg.scaling import group_maxima
from qp.runtime import clock
from qp.runtime.jit import lean_kernel
from qp.runtime.team import Tick, no_limit

_LONG_COLUMNS = (1000, 100, 25)  # the lengths from which a column is tried as a dense one
_SPARSE_FILL = 8  # times the entries of the matrix; denser normal equations take long even to order,
_ORDERING_FLOPS = 16  # as long as this many more flops for each of their entries would in 30 factorisations
_WORTH_A_RETRY = 40  # flops per entry of the matrix, below which a better order could save little
_OUTNUMBERED = 1.8  # leading pivots for each negative one, from which the search begins with those instead
_WORTH_A_RIVAL = 1200  # flops per entry, above which such an order is likely to be beaten
_WORTH_DISSECTING = 3000  # flops per edge of the graph, above which 30 factorisations cost more than METIS does
_HUB = 2000  # neighbours
_PIECE = 16  # entries in a piece of a column, on average
_MOST_RESHAPED = 2**15  # vertices; CVXOPT counts a matrix's elements in 32 bits when it changes its shape
_WORTH_WAITING = 2.5  # times the flops, at most, for an order in which equations wait for their columns
_CLEAR_GAIN = 0.7  # a less stable candidate must cut the flops to this fraction


def choose_order(
    pattern: Sparse,
    sign: Ints,
    rank: Ints | None = None,
    strict: bool = True,
    tick: Tick = no_limit,
    precedence: Ints | None = None,
) -> Tree:
    """The cheapest of a few orders. With `rank`, a vertex is eliminated before its neighbours of higher rank.

    Unless that is `strict`, it is given up for a large factor if doing so clearly saves work. `tick` is called
    between the steps, and may raise to abandon the search. The pivots of `precedence` 1 go first, where `rank` allows,
    unless they are most of the pivots and that turns out costly. Those of -1 have next to no diagonal, and each waits
    until a neighbour has given it one, unless that is costly.
    """
    graph = sp.csr_array((np.ones(pattern.indices.size, np.float32), pattern.indices, pattern.indptr), pattern.shape)
    precedence = np.zeros(sign.size, np.int8) if precedence is None else precedence
    leading, waiting = precedence > 0, precedence < 0
    if waiting.any():
        waiting &= graph.diagonal() == 0  # any other has its pivot from an earlier elimination
    assemble = partial(_assemble, graph, leading, waiting)
    if rank is not None and leading.any():
        rows = entry_rows(graph)
        leading[rows[rank[graph.indices] < rank[rows]]] = False
    if np.count_nonzero(leading) > _OUTNUMBERED * np.count_nonzero(sign < 0):
        tree = assemble(leading, minimum_degree(_after_elimination(graph, leading)), rank)
        if tree.flops <= _WORTH_A_RIVAL * graph.nnz:
            return tree
        leading[:] = False
    best: tuple[Tree, Mask, Sparse, Ints] | None = None
    for early, least_flops in _early_sets(graph, sign, rank):
        if best is not None and least_flops >= _CLEAR_GAIN * best[0].flops:
            continue
        rest = _after_elimination(graph, early)
        tick()
        tree = assemble(early, by_degree := minimum_degree(rest), rank)
        tick()
        if best is None or tree.flops < _CLEAR_GAIN * best[0].flops:
            best = tree, early, rest, by_degree
        if best[0].flops < _WORTH_A_RETRY * graph.nnz:
            break
    assert best is not None
    tree, early, rest, by_degree = best
    if tree.flops > (large := _WORTH_DISSECTING * rest.nnz) > 0:
        if not strict and (free := assemble(early, by_degree, None)).flops < _CLEAR_GAIN * large:
            return free
        dissection = nested_dissection(rest)
        tick()
        tree = min(tree, assemble(early, dissection, rank), key=lambda t: t.flops)
        if not strict and (free := assemble(early, dissection, None)).flops < _CLEAR_GAIN * tree.flops:
            tree = free
    return tree


def minimum_degree(graph: Sparse) -> Ints:
    """Approximate minimum degree, by CVXOPT."""
    with clock.paused():
        from cvxopt.amd import order  # not as an attribute, which is set late if another thread is importing it

    n = graph.shape[0]
    # With the hubs numbered last, they have no long columns in the lower triangle.
    vertices = np.argsort(np.diff(graph.indptr) > _HUB, kind="stable")
    place = np.empty(n, np.int32)
    place[vertices] = np.arange(n)
    rows, columns = place[entry_rows(graph)], place[graph.indices]
    below = columns > rows
    if np.count_nonzero(below) in (0, n * (n - 1) // 2):
        return np.arange(n)
    return vertices[np.array(order(_for_cvxopt(columns[below], rows[below], n))).ravel()]


def _for_cvxopt(rows: Ints, columns: Ints, n: int) -> Any:
    """A square pattern. CVXOPT takes quadratic time to build a column, so long ones are built in pieces and joined."""
    import cvxopt

    pieces = max(1, rows.size // (_PIECE * n)) if n <= _MOST_RESHAPED else 1
    height = -(-n // pieces)
    i, j = (cvxopt.matrix(index.astype(np.int64)) for index in (rows % height, columns * pieces + rows // height))
    pattern = cvxopt.spmatrix(1.0, i, j, (height, pieces * n))
    if pieces == 1:
        return pattern
    pattern.size = pieces * height, n
    return pattern[:n, :]


def nested_dissection(graph: Sparse) -> Ints:
    """Nested dissection, by METIS."""
    with clock.paused():
        import pymetis

    edges = sp.csr_array(sp.triu(graph, 1) + sp.tril(graph, -1))
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(edges.indptr, edges.indices))
    return np.asarray(order)


def _early_sets(graph: Sparse, sign: Ints, rank: Ints | None) -> list[tuple[Mask, float]]:
    """Sets of mutually independent negative pivots to begin with, each with the least flops that it could cost.

    The largest set is the most stable and comes first, unless its normal equations are much denser than the matrix.
    """
    rows = entry_rows(graph)
    blocking = (sign[graph.indices] < 0) & (graph.indices != rows)
    if rank is not None:
        blocking |= rank[graph.indices] < rank[rows]
    free = sign < 0
    free[rows[blocking]] = False
    length = np.diff(graph.indptr).astype(float)
    count = -1
    sparse: list[tuple[Mask, float]] = []
    dense: list[tuple[Mask, float]] = []
    for limit in _LONG_COLUMNS:
        early = free & (length <= limit)
        lengths = length[early]
        fill = lengths @ lengths
        if fill <= 1e7 + 50 * graph.nnz and count != (count := lengths.size):
            least = max(fill, lengths.max(initial=0) ** 3 / 3)
            if fill <= _SPARSE_FILL * graph.nnz:
                sparse.append((early, least))
            else:
                least = max(least, _flops_of_cliques(graph, rows, length * early))
                dense.append((early, least + _ORDERING_FLOPS * fill))
    return sparse + dense


def _flops_of_cliques(graph: Sparse, rows: Ints, sizes: Floats) -> float:
    """A lower bound for the neighbours of the pivots that have `sizes`, which their elimination joins into cliques.

    The largest clique of each vertex bounds its edges, and a factor is cheapest if its entries are spread evenly.
    """
    edges = group_maxima(sizes[graph.indices], rows, sizes.size)[sizes == 0] - 1
    return float((edges.sum() / 2) ** 2 / max(np.count_nonzero(edges), 1))


def _after_elimination(graph: Sparse, early: Mask) -> Sparse:
    if not early.any():
        return graph
    rest = np.flatnonzero(~early)
    rows = graph[rest]
    across = rows[:, np.flatnonzero(early)]
    return sp.csr_array(rows[:, rest] + across @ across.T)


def _assemble(graph: Sparse, leading: Mask, waiting: Mask, early: Mask, order_of_rest: Ints, rank: Ints | None) -> Tree:
    rest = np.flatnonzero(~early)[order_of_rest]
    if rank is not None:
        rest = rest[np.argsort(rank[rest], kind="stable")]
    order = np.concatenate([np.flatnonzero(early), rest])
    order = np.concatenate([np.flatnonzero(leading), order[~leading[order]]])
    tree = elimination_tree(graph, order)
    if waiting.any() and (bare := waiting & (graph @ (early & ~leading) == 0)).any():
        place = inverse(order).astype(float)
        rank = np.zeros(order.size, np.int64) if rank is None else rank.astype(np.int64)
        _delay(*index_arrays(graph), order[bare[order]].astype(np.int64), rank, np.zeros(order.size, np.bool_), place)
        if (sound := elimination_tree(graph, np.argsort(place, kind="stable"))).flops < _WORTH_WAITING * tree.flops:
            return sound
    return tree


@lean_kernel
def _delay(starts: Ints, neighbours: Ints, bare: Ints, rank: Ints, taken: Mask, place: Floats) -> None:
    """Put each `bare` pivot after a neighbour of its own or, if all are taken, after all that `rank` allows.

    An equation that went before its columns would have the regularisation for its pivot, and lose nine digits.
    """
    for i in bare:
        own, last = -1, place[i]
        for p in range(starts[i], starts[i + 1]):
            j = neighbours[p]
            if rank[j] <= rank[i]:
                last = place[j] + 0.5 if place[j] > last else last
                own = j if not taken[j] and (own < 0 or place[j] < place[own]) else own
        if own < 0:
            place[i] = last
        else:
            taken[own], place[i] = True, place[own] + 0.5 if place[own] > place[i] else place[i]
