"""The distributed backend's algebra, on local workers. tests/decomp/test_cluster.py runs it on a cluster."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from decomp.kkt.schur.distributed import DistributedSchur, deal
from decomp.parallel.workers import Threads
from qp.ipm.kkt import KKTMatrix
from qp.linalg.ordering import choose_order
from qp.linalg.partial_ldl import PartialLDL
from qp.runtime.team import ALONE
from tests.decomp.kkt.test_backends import TREES, tree_system


class InProcess(Threads):
    @property
    def processes(self):
        return self.size

    def place_with_teams(self, make, arguments):
        return self.place(make, [(ALONE, *own) for own in arguments])


@pytest.mark.parametrize("tree", TREES)
@pytest.mark.parametrize(("patterns", "same_values"), [(1, True), (1, False), (2, False), (99, False)])
def test_the_kkt_contract_on_any_number_of_workers(tree, patterns, same_values):
    parent, rng = np.array(TREES[tree]), np.random.default_rng(0)
    K, columns, labels = tree_system(parent, patterns, same_values, 1)
    system = KKTMatrix(sp.csr_array(K), columns, labels, ALONE, lambda: None)
    diagonals = system.sign * 10.0 ** rng.uniform(-2, 2, (2, labels.size))
    rhs, out = rng.normal(size=(2, labels.size)), np.empty(labels.size)
    solutions = [np.linalg.solve(K + np.diag(diagonal), rhs.T).T for diagonal in diagonals]
    for count in (1, 2, 7, 40):
        with InProcess(count) as workers:
            kkt = DistributedSchur(system, parent, workers)
            for diagonal, both in zip(diagonals, solutions, strict=True):
                assert kkt.factor(diagonal)
                for b, expected in zip(rhs, both, strict=True):
                    kkt.solve(b, out, 0.0)
                    assert out == pytest.approx(expected, abs=1e-8)
            assert not kkt.factor(np.where(labels == labels.max(), np.nan, diagonal))


@pytest.mark.parametrize(
    ("blocks", "size", "width", "density"), [(3, 6, 0, 0.3), (1, 30, 9, 0.9), (40, 5, 200, 0.002), (12, 400, 300, 0.01)]
)
def test_a_partial_factor_gives_the_schur_complement(blocks, size, width, density):
    rng, inner = np.random.default_rng(size), blocks * size

    def random(*shape):
        return sp.random_array(shape, density=density, rng=rng)

    lower = sp.block_array(
        [
            [sp.block_diag([random(size, size) for _ in range(blocks)]), None],
            [random(width, inner), random(width, width)],
        ]
    )
    order = rng.permutation(inner + width)
    K, border = sp.csr_array(sp.csr_array(lower + lower.T)[order][:, order]), order >= inner
    K.sort_indices()
    sign, rhs = rng.choice(np.array([-1, 1], np.int8), order.size), rng.normal(size=order.size)
    diagonal = sign * (1 + K.sum(axis=1))
    whole = sp.csr_array(K + sp.diags_array(diagonal))
    across = whole[~border][:, border].toarray()
    expected = whole[border][:, border] - across.T @ splu(whole[~border][:, ~border].tocsc()).solve(across)
    with Threads(3) as team:
        ldl = PartialLDL(K, sign, team, choose_order(K, sign, border.astype(int)), border)
        for _ in range(2):
            triangle = sp.coo_array((ldl.complement(K.data, diagonal), ldl.pattern), (width, width)).toarray()
            S = triangle + triangle.T - np.diag(triangle.diagonal())
            stored = np.isin(np.arange(width), ldl.pattern[0][ldl.pattern[0] == ldl.pattern[1]])
            S += np.diag(diagonal[border] * ~stored)
            np.testing.assert_allclose(S, expected, atol=1e-10)
            np.testing.assert_allclose(whole @ ldl.expand(np.linalg.solve(S, ldl.reduce(rhs))), rhs, atol=1e-10)
    assert np.count_nonzero(triangle) == ldl.pattern[0].size  # no fill of the border's own factor travels


def test_subtrees_stay_whole_unless_they_are_too_heavy():
    parent, costs = np.array([-1, 0, 0, 1, 1, 2, 2]), np.ones(7)
    assert deal(parent, costs, 1).tolist() == [-1, 0, 0, 0, 0, 0, 0]
    assert deal(parent, costs, 2).tolist() == [-1, 0, 1, 0, 0, 1, 1]
    assert deal(parent, costs, 9).tolist() == [-1, -1, -1, 0, 1, 2, 3]
    assert deal(np.array([-1, 0, 1, 1]), np.ones(4), 2).tolist() == [-1, -1, 0, 1]
    assert deal(np.array([-1, 0, 0, 0]), np.array([1.0, 0, 5, 0]), 3).tolist() == [-1, -1, 0, -1]
