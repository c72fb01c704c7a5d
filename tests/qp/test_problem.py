import numpy as np
import pytest
import scipy.sparse as sp

import qp

A = [[1, 2, 0], [0, 1, 1]]
NAMES = {"row_names": ["supply", "demand"], "col_names": ["a", "b", "c"]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"c": [1, 2]}, "c has 2 entries, but A has 3 columns"),
        ({"c": [1, np.nan, 0]}, r"c is NaN at column 1 \(b\)"),
        ({"c": [1, 0, np.inf]}, r"c is infinite at column 2 \(c\)"),
        ({"c": ["one", 1, 1]}, "c must hold real numbers"),
        ({"A": [[1, 2, 0], [0, 1, np.nan]]}, r"A is NaN at row 1 \(demand\), column 2 \(c\)"),
        ({"A": np.ones((2, 3, 1))}, "A must be a matrix"),
        ({"A": sp.csr_array(np.ones((2, 3)) * 1j)}, "complex"),
        ({"row_lower": [1, 2, 3]}, r"row_lower has shape \(3,\), expected \(2,\)"),
        ({"row_upper": [np.nan, 1]}, r"row_upper is NaN at row 0 \(supply\)"),
        ({"lower": [0, 2, 0], "upper": 1}, r"column 1 \(b\) admits no value"),
        ({"row_lower": [0, np.inf]}, r"row 1 \(demand\) admits no value"),
        ({"Q": np.eye(2)}, r"Q has shape \(2, 2\)"),
        ({"Q": np.triu(np.ones((3, 3)))}, "not symmetric between column 0"),
        ({"Q": np.diag([1, -1, 1])}, r"not convex.*column 1 \(b\)"),
        ({"Q": [[1, 0, 0], [0, 1, 2], [0, 2, 1]]}, r"not convex.*column [12]"),
        ({"Q": np.eye(3), "maximize": True}, "negative semidefinite"),
        ({"offset": np.nan}, "offset"),
        ({"col_names": ["a"]}, "col_names has 1 entries"),
    ],
)
def test_bad_input_is_refused_with_its_place(changes, message):
    with pytest.raises(ValueError, match=message):
        qp.Problem(**{"c": [1, 1, 1], "A": A, **NAMES, **changes})


@pytest.mark.parametrize("seed", range(20))
def test_convexity_agrees_with_the_eigenvalues(seed):
    rng = np.random.default_rng(seed)
    factor, units = rng.normal(size=(3, 8)), 10.0 ** rng.integers(-3, 4, 8)
    Q = factor.T @ factor
    assert qp.Problem(np.zeros(8), Q=units * Q * units[:, None]).Q is not None
    for concave in (Q - 1e-3 * np.eye(8), Q - 1e-8 * np.eye(8), np.diag([1.0] * 7 + [-1e-16])):
        with pytest.raises(ValueError, match="not convex"):
            qp.Problem(np.zeros(8), Q=units * concave * units[:, None])


@pytest.mark.parametrize(
    "kind", [np.array, list, *(getattr(sp, f"{f}_matrix") for f in ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])]
)
def test_any_matrix_type_gives_the_same_problem(kind):
    p = qp.Problem([1, 1, 1], kind(A), Q=kind(np.eye(3, dtype=int).tolist()))
    assert p.A.dtype == float and np.array_equal(p.A.toarray(), A) and np.array_equal(p.Q.toarray(), np.eye(3))


def test_repeated_and_unsorted_entries_are_summed_in_a_copy():
    given = sp.csr_array((np.array([100, 1, 100], np.int8), [2, 0, 2], [0, 3]), shape=(1, 3))
    c, upper = np.array([1.0, 2.0, 1.0]), np.array([1e20, 1.0, 1e30])
    p = qp.Problem(c, given, 200, 200, upper=upper, maximize=True)
    assert p.A.toarray().tolist() == [[1, 0, 200]] and p.upper.tolist() == [np.inf, 1, np.inf]
    assert qp.solve(p).objective == pytest.approx(202)
    assert given.indices.tolist() == [2, 0, 2] and c.tolist() == [1, 2, 1] and upper[0] == 1e20
