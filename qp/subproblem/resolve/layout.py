"""Scaling, ordering and laying out a batch of blocks for the re-solver. No block's numbers depend on its neighbours."""

from collections.abc import Callable, Generator, MutableMapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Sparse, as_sparse, entry_rows, fingerprint
from qp.linalg.etree import Tree, elimination_tree
from qp.linalg.ldl import LDL
from qp.linalg.ordering import choose_order
from qp.linalg.scaling import equilibrate, geometric_means, typical_values
from qp.problem import Problem
from qp.subproblem.contract import Analyses
from qp.subproblem.resolve.active import KINK
from qp.subproblem.resolve.factor import analyse
from qp.subproblem.resolve.kernels import Exchange, State
from qp.subproblem.resolve.state import (
    BARRIER,
    BLOCK,
    COLUMN,
    FIXED,
    FREE,
    PENALTY,
    ROW,
    UNKNOWN,
    Matrix,
    Records,
    Vectors,
)

_HEAVY_FLOPS = 4e6  # from here on a supernodal factorisation beats the partial one, if the factor is also dense:
_HEAVY_DENSITY = 40  # flops for each of its entries
_SEARCH_FLOPS, _SEARCH_DENSITY = 3e5, 300  # what a search for an order costs, spread over a solve's factorisations


class HeavyBlock:
    """The linear algebra of a block with a large and dense factor."""

    def __init__(self, K: Sparse, sign: Ints, first: int, tree: Tree) -> None:
        self._span, self._values = slice(first, first + sign.size), -K.data
        self._ldl = LDL(K, sign, tree=tree)  # of -K, as it expects the columns' pivots to be the negative ones

    def solve(self, vectors: Vectors) -> None:
        span = self._span
        if vectors.stale[span].any():
            self._ldl.factor(self._values, -vectors.diagonal[span])
            vectors.stale[span] = False
        self._ldl.solve(-vectors.step[span], vectors.step[span])


HeavyBlocks = dict[int, HeavyBlock]
_Trees = MutableMapping[tuple[bytes, ...], Tree]


class _Order(NamedTuple):
    """The pivots' order, their parents and the lengths of their columns; and what that leaves out or rests on."""

    order: Ints
    parent: Ints
    counts: Ints
    heavy: dict[int, Callable[[], HeavyBlock]]
    trees: _Trees


class _Layout(NamedTuple):
    """All that the matrices alone decide. `source` has the caller's place of each pivot."""

    K: Sparse
    scale: Floats
    source: Ints
    order: _Order


def lay_out(
    problem: Problem, G: Sparse, block: Ints, orders: Sequence[Ints], known: Analyses | None
) -> Generator[None, None, tuple[State, HeavyBlocks]]:
    """The state of a batch whose unknowns, in the caller's order, belong to the blocks `block`. Yields to pause."""
    (m, n), start = problem.shape, np.append(0, np.cumsum(np.bincount(block)))
    kind = np.repeat([COLUMN, ROW, PENALTY], [n, m, G.shape[0]])
    arranging = _arrange(problem, G, block, start, orders, {} if known is None else known.trees)
    if known is None:
        layout = yield from arranging
    else:
        key = fingerprint(problem.A, problem.Q, G, block)
        layout = known.layouts[key] = known.layouts.get(key) or (yield from arranging)
        known.trees.update(layout.order.trees)
    K, scale, source, (_, parent, counts, heavy, _) = layout
    unknowns = _unknowns(problem, kind, scale)[source]
    yield
    matrix = Matrix(K.indptr.astype(np.int64), K.indices.astype(np.int32), K.data)
    blocks = _blocks(unknowns, block[source], K.diagonal(), np.append(problem.c, np.zeros(kind.size - n))[source])
    blocks["first"], blocks["end"] = start[:-1], start[1:]
    blocks["heavy"][list(heavy)] = True
    diagonal, step, trial, image, mass, term, weight, centre, value, multiplier = np.zeros((10, kind.size))
    state = State(
        blocks,
        unknowns,
        np.zeros(kind.size, BARRIER),
        np.zeros(np.diff(start).max(), KINK),
        matrix,
        analyse(matrix, parent, counts),
        Vectors(diagonal, np.ones(kind.size, np.uint8), step, trial, image, mass),
        Exchange(source, term, weight, centre, value, multiplier),
    )
    return state, {k: make() for k, make in heavy.items()}


def _arrange(
    problem: Problem, G: Sparse, block: Ints, start: Ints, orders: Sequence[Ints], known: _Trees
) -> Generator[None, None, _Layout]:
    rows = sp.vstack([problem.A, G], format="csr") if G.shape[0] else problem.A
    K = _newton_matrix(problem.Q, rows)
    yield
    scale = equilibrate(rows)
    yield
    K.data *= scale[entry_rows(K)] * scale[K.indices]
    grouped = np.argsort(block, kind="stable")
    sign = np.where(grouped < problem.shape[1], -1, 1)
    order = yield from _order(K if start.size == 2 else _permuted(K, grouped), sign, start, orders, known)
    source = grouped[order.order]
    return _Layout(_permuted(K, source), scale, source, order)


def _newton_matrix(Q: Sparse | None, rows: Sparse) -> Sparse:
    i, j, size = rows.shape[1] + entry_rows(rows), rows.indices, sum(rows.shape)
    parts = [(rows.data, j, i), (rows.data, i, j)]
    if Q is not None:
        parts.insert(0, (Q.data, entry_rows(Q), Q.indices))
    values, *places = map(np.concatenate, zip(*parts, strict=True))
    return as_sparse(sp.csr_array((values, tuple(places)), (size, size)), "K")


def _permuted(K: Sparse, order: Ints) -> Sparse:
    position, moved = np.empty_like(K.indices, shape=order.size), K[order]
    position[order] = np.arange(order.size)
    return sp.csr_array((moved.data, position[moved.indices], moved.indptr), K.shape).sorted_indices()


def _order(K: Sparse, sign: Ints, start: Ints, orders: Sequence[Ints], known: _Trees) -> Generator[None, None, _Order]:
    """Blocks of one pattern share the analysis."""
    order, parent, counts = np.arange(sign.size), np.zeros(sign.size, np.int64), np.zeros(sign.size, np.int64)
    found, suggested = _Order(order, parent, counts, {}, {}), _suggested(K, orders)
    for k, (first, end) in enumerate(zip(start[:-1].tolist(), start[1:].tolist(), strict=True)):
        own, entries = slice(first, end), slice(K.indptr[first], K.indptr[end])
        indices, indptr = K.indices[entries] - first, K.indptr[first : end + 1] - entries.start
        key = indices.tobytes(), indptr.tobytes(), sign[own].tobytes()
        tree = known[key] = found.trees[key] = known.get(key) or suggested or choose_order(K[own, own], sign[own])
        if suggested is None and tree.flops > max(_HEAVY_FLOPS, _HEAVY_DENSITY * tree.counts.sum()):
            found.heavy[k] = partial(HeavyBlock, K[own, own], sign[own], first, tree)
        else:
            order[own], parent[own], counts[own] = first + tree.order, first + tree.parent, tree.counts - 1
        yield
    return found


def _suggested(K: Sparse, orders: Sequence[Ints]) -> Tree | None:
    """The best of `orders`, if it is so cheap that the search for a better one would not pay."""
    trees = (elimination_tree(K, order) for order in orders)
    return min(
        (tree for tree in trees if tree.flops < _SEARCH_FLOPS + _SEARCH_DENSITY * K.nnz),
        key=lambda t: t.flops,
        default=None,
    )


def _unknowns(p: Problem, kind: Ints, scale: Floats) -> Records:
    unknowns, free = np.zeros(kind.size, UNKNOWN), np.full(np.count_nonzero(kind == PENALTY), np.inf)
    unit = np.where(kind == COLUMN, 1 / scale, scale)
    unknowns["kind"], unknowns["scale"] = kind, scale
    unknowns["lower"] = np.concatenate([p.lower, p.row_lower, -free]) * unit
    unknowns["upper"] = np.concatenate([p.upper, p.row_upper, free]) * unit
    unknowns["side"] = np.where(unknowns["lower"] == unknowns["upper"], FIXED, FREE)
    return unknowns


def _blocks(unknowns: Records, block: Ints, hessian: Floats, cost: Floats) -> Records:
    blocks = np.zeros(block[-1] + 1, BLOCK)
    blocks["columns"] = np.maximum(np.bincount(block, unknowns["kind"] == COLUMN), 1)
    blocks["hessian"] = geometric_means(hessian, block, np.zeros(blocks.size))
    blocks["bias"] = 1.0
    blocks["typical"] = typical_values(unknowns["lower"], unknowns["upper"], block, blocks.size)
    blocks["cost_unit"] = geometric_means(cost * unknowns["scale"], block, np.full(blocks.size, np.inf))
    return blocks
