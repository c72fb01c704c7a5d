"""The KKT contract, for the backends that factor exactly, against a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from decomp.kkt.schur import Schur
from decomp.parallel.workers import Threads
from qp.ipm.kkt import Direct, KKTMatrix

TREES = {
    "two stages": [-1] + [0] * 21,
    "three stages": [-1, 0, 0, 0, 0, *np.repeat([1, 2, 3, 4], 5)],
    "lopsided": [-1, 0, 0, 0, 1, 1, 1, 1, 4, 4, 4, 4, 4, 8],
}


def tree_system(parent, patterns, same_values, seed, columns=22, rows=13):
    """Nodes with linking rows and columns to all their ancestors; a depth has `patterns` different patterns."""
    rng = np.random.default_rng(seed)
    size = columns + rows
    is_row = np.arange(size) >= columns
    K = np.zeros((len(parent), size, len(parent), size))
    for node in range(len(parent)):
        path = [node]
        while path[-1]:
            path.append(parent[path[-1]])
        shape = np.random.default_rng([seed, len(path), node % patterns])
        values = np.random.default_rng([seed, len(path)]) if same_values else rng
        for other in path:
            used = (shape.random((size, size)) < (0.3 if other == node else 0.03)) & (is_row != is_row[:, None])
            K[node, :, other] = used * values.normal(size=used.shape)
        curved = (shape.random((2, size)) < 0.1) * ~is_row * rng.normal(size=(2, size))
        K[node, :, node] -= (not same_values) * curved.T @ curved
    order = np.argsort(np.tile(is_row, len(parent)), kind="stable")
    K = K.reshape(order.size, order.size)
    return (K + K.T)[np.ix_(order, order)], columns * len(parent), (order // size).astype(np.int32)


@pytest.mark.parametrize("tree", TREES)
@pytest.mark.parametrize(("patterns", "same_values"), [(1, True), (1, False), (2, False), (99, False)])
@pytest.mark.parametrize("backend", ["direct", "schur"])
def test_factor_and_solve_again_and_again(backend, tree, patterns, same_values):
    parent, rng = np.array(TREES[tree]), np.random.default_rng(0)
    K, columns, labels = tree_system(parent, patterns, same_values, 1)
    with Threads(3) as team:
        system = KKTMatrix(sp.csr_array(K), columns, labels, team, lambda: None)
        kkt = Direct(system) if backend == "direct" else Schur(system, parent)
        if backend == "schur" and tree != "lopsided" and patterns != 2:  # both the lanes and the general path are met
            assert bool(kkt._levels) == (patterns == 1)
        for _ in range(2):
            diagonal = system.sign * 10.0 ** rng.uniform(-2, 2, labels.size)
            assert kkt.factor(diagonal)
            rhs, out = rng.normal(size=(2, labels.size)), np.empty(labels.size)
            for b, expected in zip(rhs.copy(), np.linalg.solve(K + np.diag(diagonal), rhs.T).T, strict=True):
                kkt.solve(b, out, 0.0)
                assert out == pytest.approx(expected, abs=1e-8)
                assert (b == rhs).all(axis=1).any()
