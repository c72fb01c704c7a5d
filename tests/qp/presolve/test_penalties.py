import numpy as np
import scipy.sparse as sp

import qp
from qp.presolve import presolve


def test_a_penalty_does_not_pass_to_columns_without_a_cost():
    """Each balance may be missed either way at one price, so its row shows no lower cost to compare with."""
    flows = sp.diags_array([1.0, -1.0, 0.5], offsets=[0, 1, 2], shape=(20, 22))
    supply = sp.csr_array(np.random.default_rng(0).uniform(1, 2, (3, 25)))
    misses = sp.vstack([sp.hstack([sp.eye_array(20), -sp.eye_array(20)]), sp.csr_array((3, 40))])
    A = sp.hstack([sp.vstack([sp.hstack([flows, sp.csr_array((20, 3))]), supply]), misses])
    c = np.concatenate([np.zeros(22), np.ones(3), np.full(40, 1e6)])
    reduced = presolve(qp.Problem(c, A, 1, np.append(np.ones(20), [50] * 3), 0, np.append([5] * 25, [np.inf] * 40)))
    assert not reduced.problem.c[reduced.columns < 22].any()
