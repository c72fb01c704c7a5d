import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from decomp.parallel.workers import Threads
from qp.linalg.ldl import LDL
from qp.linalg.ordering import choose_order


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
        ldl = LDL(K, sign, team, choose_order(K, sign, border.astype(int)), border=border)
        rows, columns = ldl.layout[:2]
        for _ in range(2):
            assert ldl.factor(K.data, diagonal)
            triangle = sp.coo_array((ldl.complement(), (rows, columns)), (width, width)).toarray()
            S = triangle + triangle.T - np.diag(triangle.diagonal())
            stored = np.isin(np.arange(width), rows[rows == columns])
            S += np.diag(diagonal[border] * ~stored)
            np.testing.assert_allclose(S, expected, atol=1e-10)
            np.testing.assert_allclose(whole @ ldl.expand(np.linalg.solve(S, ldl.reduce(rhs))), rhs, atol=1e-10)
    assert np.count_nonzero(triangle) == rows.size  # no fill of the border's own factor travels
