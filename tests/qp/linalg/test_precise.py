"""The factor with 32 digits, against elimination in fractions."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from qp.linalg.etree import elimination_tree
from qp.linalg.precise import PreciseLDL


def solve_exactly(K, diagonal, rhs):
    system = np.vectorize(Fraction, [object])(np.column_stack([K.toarray(), rhs]))
    system[np.diag_indices(rhs.size)] += [Fraction(entry) for entry in diagonal]
    for k in range(rhs.size):
        system[k] /= system[k, k]
        others = np.flatnonzero((system[:, k] != 0) & (np.arange(rhs.size) != k))
        system[others] -= np.outer(system[others, k], system[k])
    return system[:, -1].astype(float)


def factored(seed, least, quadratic=False):
    """A Newton system with half its diagonal at `least`, to be eliminated in a random order."""
    rng, (m, n) = np.random.default_rng(seed), (6, 14)
    A = sp.random_array((m, n), density=0.3, rng=rng) + sp.eye_array(m, n)
    G = sp.random_array((n, 3), density=0.3 * quadratic, rng=rng, data_sampler=lambda size: rng.integers(1, 4, size))
    K, sign = sp.block_array([[-G @ G.T, A.T], [A, sp.csr_array((m, m))]], format="csr"), np.repeat([-1, 1], [n, m])
    diagonal = sign * np.where(rng.random(m + n) < 0.5, least, 10 ** rng.uniform(-3, 8, m + n))
    return K, diagonal, PreciseLDL(K, sign, elimination_tree(K, rng.permutation(m + n)))


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_it_keeps_digits_where_doubles_would_lose_them_all(seed, quadratic, monkeypatch):
    monkeypatch.setattr("qp.linalg.precise._TICK_WORK", 20)
    K, diagonal, ldl = factored(seed, 1e-10, quadratic)
    rhs, out = np.random.default_rng(seed).normal(size=(2, diagonal.size))
    for each in (3 * diagonal, diagonal):
        assert ldl.factor(each)
        ldl.solve(rhs, out)
        expected = solve_exactly(K, each, rhs)
        assert out == pytest.approx(expected, abs=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("spoilt", [0.0, -1.0, np.nan])
def test_a_pivot_without_its_sign_is_reported_and_leaves_no_trace(spoilt):
    K, diagonal, ldl = factored(0, 1.0)
    assert not ldl.factor(spoilt * diagonal)
    assert ldl.factor(diagonal)
    ldl.solve(diagonal, out := np.empty(diagonal.size))
    assert out == pytest.approx(solve_exactly(K, diagonal, diagonal))


def test_it_ticks_by_the_work_and_not_by_the_rows(monkeypatch):
    monkeypatch.setattr("qp.linalg.precise._TICK_WORK", 1000)
    K, ticks = sp.block_diag([sp.eye_array(5000), np.ones((60, 60))], format="csr"), []
    ldl = PreciseLDL(K, np.ones(5060), elimination_tree(K, np.arange(5060)))
    assert ldl.factor(np.ones(5060), lambda: ticks.append(0)) and 20 < len(ticks) < 40
