"""`partial-inverse` and `dqa`: the thesis' recurrences against a dense transcription, and their options."""

import numpy as np
import pytest

import decomp
import qp
from decomp import models
from decomp.drivers.augmented.penalty import AdaptivePenalty, Position
from qp.check.residuals import Point
from tests.support import assert_optimal, highs

LINKS, COUNT = 2, 3
PROBLEM = models.thesis_blocks(COUNT, LINKS, independent_cost=True)
A, C = PROBLEM.problem.A.toarray(), PROBLEM.problem.c
B, DEMAND = np.split(A[-LINKS:], COUNT, axis=1), PROBLEM.problem.row_lower[-LINKS:]


def block_solution(i, prices, penalty, target):
    """The x that minimises (c - B'prices)'x + penalty |Bx - target|^2 / 2 in block i."""
    own = A[5 * i : 5 * i + 5, 10 * i : 10 * i + 10]
    c = C[10 * i : 10 * i + 10] - B[i].T @ (prices + penalty * target)
    return qp.solve(qp.Problem(c, own, own.sum(axis=1), own.sum(axis=1), Q=penalty * B[i].T @ B[i]), tol=1e-11).x


def objectives(driver, **options):
    return [step.objective for step in decomp.solve(PROBLEM, driver, recurrence="paper", max_iter=5, **options).history]


def test_partial_inverse_follows_algorithm_6_2():
    u, v, expected = np.zeros(LINKS), np.zeros((COUNT, LINKS)), []
    for _ in range(5):
        x = [block_solution(i, -u, 0.01, DEMAND / COUNT - v[i]) for i in range(COUNT)]
        left = np.array([DEMAND / COUNT - B[i] @ x[i] for i in range(COUNT)])
        u, v = (u + 0.01 * (v - left)).mean(axis=0), left - left.mean(axis=0)
        expected.append(C @ np.concatenate(x))
    assert objectives("partial-inverse", penalty=0.01) == pytest.approx(expected, rel=1e-5)


def test_dqa_follows_algorithm_6_1():
    prices, w, expected = np.zeros(LINKS), np.tile(DEMAND / COUNT, (COUNT, 1)), []
    for k in range(5):
        x = [block_solution(i, prices, 0.01, DEMAND - w.sum(axis=0) + w[i]) for i in range(COUNT)]
        change = np.array([B[i] @ x[i] for i in range(COUNT)]) - w
        w = w + change * (1 / COUNT if k else 1)
        if np.abs(change).max() <= 40:
            prices = prices + 0.01 * (DEMAND - w.sum(axis=0))
        expected.append(C @ np.concatenate(x))
    assert prices.any()
    assert objectives("dqa", penalty=0.01, epsilon=40) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("driver", ["partial-inverse", "dqa"])
def test_the_paper_converges_with_a_suitable_penalty_but_more_slowly(driver):
    paper = decomp.solve(PROBLEM, driver, recurrence="paper", penalty=0.01)
    assert_optimal(PROBLEM.problem, paper, highs(PROBLEM.problem)[1])
    assert decomp.solve(PROBLEM, driver).iterations < paper.iterations


@pytest.mark.parametrize("driver", ["partial-inverse", "dqa"])
def test_whitening_pays_on_dense_equations(driver):
    blocks = models.thesis_blocks(4, 20, independent_cost=True)
    whitened = decomp.solve(blocks, driver)
    assert decomp.solve(blocks, driver, whiten=False, max_iter=2 * whitened.iterations).status == "iteration_limit"


@pytest.mark.parametrize(
    ("driver", "option"),
    [
        ("dqa", {"step": 1.5}),
        ("dqa", {"epsilon": 0}),
        ("dqa", {"recurrence": "thesis"}),
        ("dqa", {"subsolver": "barnes"}),
        ("dqa", {"memory": 1.5}),
        ("partial-inverse", {"memory": -1}),
        ("partial-inverse", {"penalty": 0}),
        ("partial-inverse", {"whiten": "yes"}),
    ],
)
def test_bad_options_are_named(driver, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        decomp.solve(PROBLEM, driver, **option)


def test_the_penalty_may_fall_when_only_the_gap_shows_wrong_prices():
    adaptive, zeros = AdaptivePenalty(np.ones(2)), np.zeros(2)
    checked = Point(zeros, zeros, zeros, 0.0, primal_residual=1e-6, dual_residual=0.0, gap=0.1)
    adaptive.restart(5, Position(zeros, zeros, zeros, zeros), checked)
    drifted = Position(zeros + 4, zeros + 1, zeros + 4, zeros + 1)
    assert adaptive.restart(10, drifted, checked) == pytest.approx(0.5)
