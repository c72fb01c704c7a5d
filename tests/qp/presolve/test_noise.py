import numpy as np
import pytest
import scipy.sparse as sp

import qp
from qp.presolve import presolve
from qp.presolve.noise import without_noise
from tests.energy_cases import expansion
from tests.support import assert_optimal, highs


def test_the_sunshine_that_a_sine_leaves_at_dusk_counts_as_none():
    clean, noisy = (expansion(48, night=night)[0] for night in (0.0, 1e-16))
    assert noisy.A.nnz > clean.A.nnz
    assert presolve(noisy).problem.shape == presolve(clean).problem.shape
    assert_optimal(noisy, qp.solve(noisy), highs(clean)[1])


@pytest.mark.parametrize("tiny", [np.s_[0], np.s_[:, 0]])
def test_a_row_or_a_column_in_a_tiny_unit_is_no_noise(tiny):
    A = np.random.default_rng(0).uniform(1, 2, (20, 3))
    A[tiny] *= 1e-15
    assert without_noise(sp.csr_array(A)) is None


def test_an_entry_that_only_looks_like_noise_still_counts():
    """The second column reaches 1e15, and so covers a part of the first row."""
    problem = qp.Problem([1, 0, 0], [[1, 1e-15, 0], [0, 1, -1]], [3, 0], [np.inf, 0], upper=[9, np.inf, 1e15])
    result = qp.solve(problem)
    assert result.status == "optimal" and result.objective == pytest.approx(2)
