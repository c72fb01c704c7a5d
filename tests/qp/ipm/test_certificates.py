import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from tests.block_cases import random_blocks
from tests.support import assert_infeasible, assert_unbounded, cases, needs_data


def rebuilt(p, **changes):
    names = ("c", "A", "row_lower", "row_upper", "lower", "upper", "Q")
    return qp.Problem(**{name: getattr(p, name) for name in names} | changes)


def contradicted(p, rng, margin):
    """One more row, which asks `margin` more of a combination of rows than their upper bounds allow."""
    weights = rng.random(p.shape[0]) * np.isfinite(p.row_upper)
    most = weights[weights > 0] @ p.row_upper[weights > 0]
    A = sp.vstack([p.A, sp.csr_array((weights @ p.A)[None])])
    return rebuilt(p, A=A, row_lower=[*p.row_lower, most + margin], row_upper=[*p.row_upper, np.inf])


def opened(p, rng):
    """Two more free columns, whose sum no row sees and the objective rewards."""
    column = rng.normal(size=(p.shape[0], 1))
    Q = None if p.Q is None else sp.block_diag([p.Q, np.zeros((2, 2))])
    bounds = {"lower": [*p.lower, -np.inf, -np.inf], "upper": [*p.upper, np.inf, np.inf]}
    return rebuilt(p, c=[*p.c, 1, -1.01], A=sp.hstack([p.A, column, -column]), Q=Q, **bounds)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_planted_certificates(seed, quadratic):
    rng, p = np.random.default_rng(seed), random_blocks("both", seed, quadratic).problem
    for margin in (1.0, 1e-3):
        assert_infeasible(bad := contradicted(p, rng, margin), qp.solve(bad))
    assert_unbounded(loose := opened(p, rng), qp.solve(loose))
    assert_infeasible(both := contradicted(loose, rng, 0.1), qp.solve(both))


@needs_data
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", cases("infeasible"))
def test_public_problems(name):
    case = cases("infeasible")[name]
    p = decomp.read(case["paths"][0]).problem
    (assert_infeasible if case["status"] == "infeasible" else assert_unbounded)(p, qp.solve(p))
