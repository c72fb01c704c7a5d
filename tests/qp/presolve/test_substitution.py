"""Rows in terms of new columns, against dense products."""

import numpy as np
import pytest
import scipy.sparse as sp

import qp
from qp.presolve.substitution import substituted_rows


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("columns", [12, 300])  # rows that are sorted by insertion, and longer ones
def test_the_rows_are_the_product_with_the_mapping(seed, columns):
    rng = np.random.default_rng(seed)
    A = sp.random_array((20, columns), density=0.3, rng=rng)
    mapping = sp.random_array((columns, columns // 2), density=3 / columns, rng=rng, format="csr")
    p, origin, rows = qp.Problem(np.ones(columns), A, -np.inf, 5), rng.normal(size=columns), np.arange(1, 20, 2)
    lower, upper = p.row_lower[rows], p.row_upper[rows]
    new = substituted_rows(p, rows, origin, mapping, lower, upper, 20 * mapping.nnz)
    assert new.has_canonical_format
    assert new.toarray() == pytest.approx(A.toarray()[rows] @ mapping.toarray())
    assert upper == pytest.approx(5 - (A @ origin)[rows]) and np.isneginf(lower).all()


def test_what_cancels_is_a_stored_zero():
    p, bounds = qp.Problem(np.ones(3), [[0.1, 0.2, -0.3]]), np.zeros((2, 1))
    new = substituted_rows(p, np.arange(1), np.ones(3), sp.csr_array(np.ones((3, 1))), *bounds)
    assert new.data.tolist() == [0] and not bounds.any()
