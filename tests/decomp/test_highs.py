"""The method `highs` on an LP where HiGHS itself gives no answer."""

import numpy as np
import pytest

import decomp
import qp
from qp.simplex.highs import Outcome, Simplex


@pytest.mark.parametrize("seed", [1, 2])
def test_an_infeasible_lp_gets_its_certificate(seed):
    blocks = decomp.models.multicommodity_flow(commodities=3)
    A = blocks.problem.A.copy()
    A.data *= np.random.default_rng(seed).uniform(0.99, 1.01, A.nnz)
    result = decomp.solve(blocks.replace(A=A), "highs")
    assert result.status == "infeasible" and "cannot be met together" in result.message


@pytest.mark.parametrize(("cost", "status"), [(-1, "unbounded"), (1, "numerical_error")])
def test_a_failure_of_highs_is_told_and_only_a_proof_is_taken_from_elsewhere(monkeypatch, cost, status):
    monkeypatch.setattr(Simplex, "advance", lambda _: Outcome.FAILED)
    monkeypatch.setattr(Simplex, "solution", lambda _: (np.zeros(2), np.zeros(1)))
    result = decomp.solve(qp.Problem([cost, 2], [[1, 1]], 1), "highs")
    assert result.status == status and "HiGHS gave neither" in result.message
