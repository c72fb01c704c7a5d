import numpy as np
import pytest
import scipy.sparse as sp

import qp
from qp.presolve.noise import without_noise
from tests.energy_cases import expansion
from tests.support import assert_optimal, highs


def test_the_sunshine_that_a_sine_leaves_at_dusk_counts_as_none():
    clean, noisy = (expansion(48, night=night)[0] for night in (0.0, 1e-16))
    assert noisy.A.nnz > clean.A.nnz
    assert (without_noise(noisy.A) != clean.A).nnz == 0
    result = qp.solve(noisy)
    assert_optimal(noisy, result, highs(clean)[1])
    assert result.info["factor_flops"] == qp.solve(clean).info["factor_flops"]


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


@pytest.mark.parametrize("capacity", [1e9, 1e15])
def test_a_tiny_entry_of_a_long_column_is_restored_if_the_optimum_depends_on_it(capacity):
    A = sp.hstack([sp.eye_array(20), -np.r_[[1e-14] * 3, np.ones(17)][:, None]])
    upper = np.r_[np.full(20, np.inf), capacity]
    result = qp.solve(qp.Problem(1e6 * (np.arange(21) == 0), A, -np.inf, 0, upper=upper, maximize=True))
    assert result.status == "optimal" and result.objective == pytest.approx(1e-8 * capacity)
