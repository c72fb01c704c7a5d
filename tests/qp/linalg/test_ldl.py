import cvxopt.amd
import numpy as np
import pytest
import scipy.sparse as sp

from decomp.parallel.workers import Threads
from qp.arrays import entry_rows
from qp.linalg import ordering
from qp.linalg.etree import elimination_tree
from qp.linalg.ldl import LDL, factor_in_kernel, solve_in_kernel
from qp.linalg.ordering import choose_order


def quasi_definite(seed, n, m, density, quadratic=False):
    rng = np.random.default_rng(seed)
    A = sp.random_array((m, n), density=density, rng=rng)
    G = sp.random_array((n, n), density=density / 3 * quadratic, rng=rng)
    K = sp.block_array([[-G @ G.T, A.T], [A, sp.csr_array((m, m))]], format="csr")
    sign = np.repeat([-1, 1], [n, m])
    return K, sign, sign * rng.uniform(0.1, 2, n + m), rng.normal(size=n + m)


@pytest.mark.parametrize("seed", range(10))
def test_column_counts_match_a_dense_cholesky(seed):
    K, *_ = quasi_definite(seed, 25, 15, 0.08, True)
    tree = elimination_tree(K, np.random.default_rng(seed).permutation(40))
    dense = 100 * np.eye(40) - abs(K).toarray()[np.ix_(tree.order, tree.order)]
    assert np.array_equal(tree.counts, (np.linalg.cholesky(dense) != 0).sum(axis=0))


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize(
    ("n", "m", "density"), [(1, 0, 1), (3, 2, 1), (40, 25, 0.1), (300, 200, 0.02), (200, 150, 0.4)]
)
def test_solves_like_numpy(n, m, density, quadratic):
    K, sign, diagonal, rhs = quasi_definite(n, n, m, density, quadratic)
    expected = np.linalg.solve(K.toarray() + np.diag(diagonal), rhs)
    ldl = LDL(K, sign)
    assert ldl.factor(K.data, diagonal) and ldl.raised == 0
    assert ldl.solve(rhs) == pytest.approx(expected, abs=1e-9)
    out = np.empty_like(rhs)
    factor_in_kernel(ldl.handle, 2 * K.data, 2 * diagonal)
    solve_in_kernel(ldl.handle, rhs, out)
    assert out == pytest.approx(expected / 2, abs=1e-9)


def test_an_empty_matrix():
    ldl = LDL(sp.csr_array((0, 0)), np.zeros(0, int))
    assert ldl.factor(np.zeros(0)) and ldl.solve(np.zeros(0)).size == 0


def test_every_team_gets_the_same_digits():
    K, sign, diagonal, rhs = quasi_definite(0, 3000, 1200, 0.003)
    solutions = []
    for size in (1, 2, 5):
        with Threads(size) as team:
            ldl = LDL(K, sign, team)
            ldl.factor(K.data, diagonal)
            solutions.append(ldl.solve(rhs))
    assert K @ solutions[0] + diagonal * solutions[0] == pytest.approx(rhs, abs=1e-9)
    assert all(np.array_equal(solutions[0], other) for other in solutions)


def test_an_error_between_tasks_releases_the_team():
    K, sign, diagonal, _ = quasi_definite(0, 3000, 1200, 0.003)
    ticks = iter(range(5))
    with Threads(3) as team, pytest.raises(StopIteration):
        LDL(K, sign, team).factor(K.data, diagonal, lambda: next(ticks))


@pytest.mark.parametrize("size", [5, 60])
def test_a_singular_consistent_system_is_solved(size):
    rng = np.random.default_rng(1)
    B = rng.normal(size=(size, size // 2))
    K = sp.csr_array(B @ B.T)
    ldl = LDL(K, np.ones(size, int))
    rhs = K @ rng.normal(size=size)
    assert ldl.factor(K.data) and ldl.raised > 0
    assert K @ ldl.solve(rhs) == pytest.approx(rhs, abs=1e-6)


def test_a_dense_column_does_not_fill_the_factor():
    A = sp.hstack([sp.eye_array(500), np.ones((500, 1))])
    K = sp.block_array([[None, A.T], [A, None]], format="csr")
    assert choose_order(K, np.repeat([-1, 1], [501, 500])).counts.sum() < 2500


def test_normal_equations_that_cannot_win_are_not_ordered(monkeypatch):
    """Each of 10 capacities limits 450 rows of its own, which a random graph joins."""
    rng, sizes, order = np.random.default_rng(0), [], ordering.minimum_degree
    ends = rng.integers(4500, size=(2, 7000))
    flows = sp.csr_array((np.ones(ends.size), (ends.ravel(), np.tile(np.arange(7000), 2))), (4500, 7000))
    A = sp.hstack([flows, sp.kron(sp.eye_array(10), np.ones((450, 1)))])
    monkeypatch.setattr(ordering, "minimum_degree", lambda graph: sizes.append(graph.nnz) or order(graph))
    tree = choose_order(sp.block_array([[None, A.T], [A, None]], format="csr"), np.repeat([-1, 1], A.shape[::-1]))
    assert tree.flops > 450**3 / 2 and max(sizes) < 450**2


def test_ranks_that_need_not_hold_are_given_up_before_a_dissection(monkeypatch):
    """Eliminating the hub first, as its rank asks, fills the whole factor."""
    K = sp.block_array([[None, np.ones((1, 400))], [np.ones((400, 1)), None]], format="csr")
    rank = np.minimum(np.arange(401), 1)
    assert choose_order(K, np.ones(401), rank).flops > 400**3 / 3
    monkeypatch.setattr(ordering, "nested_dissection", lambda _: pytest.fail("dissected"))
    assert choose_order(K, np.ones(401), rank, strict=False).flops < 2000


@pytest.mark.parametrize("seed", range(10))
def test_no_order_is_cheaper_than_the_bound_that_rules_it_out(seed):
    rng = np.random.default_rng(seed)
    A = sp.random_array((200, 20), density=rng.uniform(0.05, 0.9), rng=rng)
    K, early = sp.block_array([[None, A.T], [A, None]], format="csr"), np.arange(220) < 20
    rest = 20 + ordering.minimum_degree(ordering._after_elimination(K, early))
    bound = ordering._flops_of_cliques(K, entry_rows(K), np.diff(K.indptr) * early.astype(float))
    assert 0 < bound <= elimination_tree(K, np.append(np.arange(20), rest)).flops


@pytest.mark.parametrize(("n", "density"), [(7, 0.5), (301, 0.02), (301, 0.6), (1000, 0.1)])
def test_a_pattern_that_is_built_in_pieces_keeps_its_entries(n, density):
    pattern = np.random.default_rng(n).random((n, n)) < density
    assert np.array_equal(cvxopt.matrix(ordering._for_cvxopt(*np.nonzero(pattern), n)), pattern)


def test_ordering_works_while_another_thread_finishes_importing_its_library(monkeypatch):
    """Python lists a module as imported before it makes it an attribute of its package."""
    K, sign, *_ = quasi_definite(0, 60, 40, 0.05)
    expected = choose_order(K, sign).flops
    monkeypatch.delattr(cvxopt, "amd")
    assert choose_order(K, sign).flops == expected
