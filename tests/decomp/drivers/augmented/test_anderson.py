"""Anderson's combination of the blocks' answers, against dense least squares, and what it gains."""

import numpy as np
import pytest

import decomp
import qp
from decomp import models
from decomp.drivers.augmented.anderson import Anderson
from decomp.drivers.augmented.coupling import Coupling
from decomp.structure.splitting import split
from qp.check.residuals import Verifier
from qp.result.memo import Memo
from tests.support import assert_optimal, highs

DRIVERS = ["partial-inverse", "dqa"]


def coupling_of_every_kind(rng):
    """Three blocks that share two columns, an equation, a row that will bind and one that will not."""
    own = np.hstack([rng.uniform(1, 2, (3, 2)), np.kron(np.eye(3), np.ones(3))])
    links = np.hstack([np.zeros((3, 2)), np.tile(np.eye(3), 3)])
    p = qp.Problem(np.ones(11), np.vstack([own, links]), [1, 1, 1, 2, 50, -1e3], [1, 1, 1, 2, np.inf, 1e3])
    blocks = decomp.BlockProblem(p, row_block=[1, 2, 3, 0, 0, 0], col_block=np.repeat([0, 1, 2, 3], [2, 3, 3, 3]))
    return Coupling(split(blocks, Memo()), None, Verifier(p))


def misfit(coupling, outputs, prices):
    return np.sqrt(coupling.penalty) * (coupling.project(outputs - prices / coupling.penalty)[0] - outputs)


@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.parametrize(("seed", "answers"), [(0, 3), (1, 4), (2, 9)])
def test_the_combination_is_the_least_squares_one_after_a_change_of_penalty(linear, seed, answers):
    rng = np.random.default_rng(seed)
    coupling, memory = coupling_of_every_kind(rng), 3
    anderson, size = Anderson(coupling, memory, linear), coupling.group.size
    outputs, prices = rng.normal(size=(2, answers, size)) * 0.1
    outputs[-1] += 5 * (outputs[-1] - outputs[-2])
    outputs += 49 / 3 * (coupling.group == 1) + 2 / 3 * (coupling.group == 0)
    for k in range(answers):
        anderson.record(outputs[k], prices[k])
        if k == answers - 2:
            anderson.set_penalty(rng.uniform(1, 4, size))
    last = misfit(coupling, outputs[-1], prices[-1])
    assert anderson.residual == pytest.approx(np.linalg.norm(last))

    dw, dp = (np.diff(table[-memory - 1 :], axis=0) for table in (outputs, prices))
    if linear:
        dw, dp = np.vstack([dw, 0 * dw]), np.vstack([0 * dp, dp])
    slopes = [
        misfit(coupling, outputs[-1] + 1e-4 * w, prices[-1] + 1e-4 * p) - last for w, p in zip(dw, dp, strict=True)
    ]
    weights = np.linalg.lstsq(np.transpose(slopes) / 1e-4, -last)[0]
    mixed = anderson.extrapolate()
    assert mixed.outputs == pytest.approx(outputs[-1] + weights @ dw, abs=1e-5)
    assert mixed.prices == pytest.approx(prices[-1] + weights @ dp, abs=1e-5)
    assert mixed.allocations == pytest.approx(coupling.project(mixed.outputs - mixed.prices / coupling.penalty)[0])


@pytest.mark.parametrize("worse", [4.0, np.nan])
def test_an_extrapolation_that_fits_worse_ends_the_memory(worse):
    rng = np.random.default_rng(0)
    coupling = coupling_of_every_kind(rng)
    anderson, (w, p) = Anderson(coupling, 3, True), 100 * rng.normal(size=(2, coupling.group.size))
    for factor in (2, 3):
        anderson.record(factor * w, factor * p)
        assert not anderson.misled
    assert anderson.extrapolate() is not None
    anderson.record(worse * w, worse * p)
    assert anderson.misled
    anderson.record(w, p)
    assert not anderson.misled
    assert anderson.extrapolate() is None


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_memory_saves_rounds_after_a_change_of_one_capacity(driver):
    blocks = models.multicommodity_flow(10, 40)
    p, earlier = blocks.problem, decomp.solve(blocks, driver)
    dearest = np.argmin(np.where(blocks.row_block == 0, earlier.y * p.row_upper, 0))
    changed = blocks.replace(row_upper=p.row_upper * np.where(np.arange(p.shape[0]) == dearest, 1.02, 1))
    warm, plain = (decomp.solve(changed, driver, warm_start=earlier, memory=memory) for memory in (None, 0))
    assert_optimal(changed.problem, warm, highs(changed.problem)[1])
    assert warm.iterations < plain.iterations
    assert 2 * warm.iterations <= earlier.iterations
