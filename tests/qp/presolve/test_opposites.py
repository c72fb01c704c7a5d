"""Columns that undo each other are netted, and points and rays cross that pass."""

import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from experiments.measuring.checks import kkt_error
from qp.check.residuals import Verifier
from qp.presolve import Structure
from qp.presolve.opposites import net_opposites
from qp.presolve.reduction import Reduction
from tests.block_cases import random_blocks
from tests.qp.presolve.test_presolve import assert_restores, interior_solution, planted
from tests.support import assert_infeasible, assert_optimal, assert_unbounded, highs

INF = np.inf


def split(p):
    """Each linear column that may have either sign as the difference of two, and the indices of those columns."""
    linear = True if p.Q is None else p.Q.diagonal() == 0
    j = np.flatnonzero((p.lower < 0) & (p.upper > 0) & linear)
    lower = np.append(np.where(np.isin(np.arange(p.shape[1]), j), 0, p.lower), np.zeros(j.size))
    Q = None if p.Q is None else sp.block_diag([p.Q, sp.csr_array((j.size, j.size))])
    c, A, upper = np.append(p.c, -p.c[j]), sp.hstack([p.A, -p.A[:, j]]), np.append(p.upper, -p.lower[j])
    return p.replace(c=c, A=A, lower=lower, upper=upper, Q=Q), j


def store(efficiency=1.0, cost=0.0, hours=200):
    """Purchases, and the charge, discharge and level of a cyclic store that holds 3."""
    rng, one = np.random.default_rng(0), sp.eye_array(hours)
    change = one - sp.eye_array(hours, k=-1) - sp.eye_array(hours, k=hours - 1)
    A = sp.block_array([[one, -one, one, None], [None, -efficiency * one, one, change]])
    c, demand = np.append(rng.uniform(1, 9, hours), np.repeat([cost, 0, 0], hours)), np.repeat([1, 0], hours)
    return qp.Problem(c, A, demand, demand, upper=np.repeat([4, INF, INF, 3], hours))


@pytest.mark.parametrize("quadratic", [False, True])
def test_points_cross_both_ways(quadratic):
    pairs = 0
    for seed in range(150):
        whole, (x, y, z) = planted(seed, quadratic)
        problem, j = split(whole)
        if (netted := net_opposites(problem, None, 0)) is None:
            continue
        reduction, pairs = Reduction(problem, netted[0], [netted[1]]), pairs + netted[1].goes.size
        x = np.append(x, np.maximum(-x[j], 0))
        x[j] = np.maximum(x[j], 0)
        restricted = Verifier(netted[0]).measure(*reduction.restrict(x, y, np.append(z, -z[j])))
        assert kkt_error(netted[0], *restricted[:3]) < 1e-12
        point = assert_restores(problem, reduction, restricted[:3] if quadratic else interior_solution(netted[0]))
        assert not (point.x[netted[1].stays] * point.x[netted[1].goes]).any()
    assert pairs > 150


@pytest.mark.parametrize("method", ["direct", "schur", "partial-inverse"])
def test_a_store_without_losses_does_not_charge_and_discharge_at_once(method):
    p = store(hours=600)
    result = decomp.solve(p if method == "direct" else decomp.detect(p), method)
    assert_optimal(p, result, highs(p)[1], 2e-6)
    assert result.x.max() <= 4 + 1e-4


@pytest.mark.parametrize("problem", [store(efficiency=1 - 1e-12), store(cost=1e-12), store().replace(lower=0.1)])
def test_near_opposites_stay(problem):
    assert net_opposites(problem, None, 0) is None


def test_blocks_classes_and_held_columns_are_respected():
    p, rows, columns = store(hours=4), np.arange(8), np.arange(16)
    plain = Structure(0 * rows, 0 * columns, rows, columns)
    for structure, goes in [
        (plain._replace(col_label=1 * (columns == 9)), [8, 10, 11]),
        (plain._replace(col_class=np.where(columns == 10, 0, columns)), [8, 9, 11]),
        (plain._replace(held=(rows < 0, columns == 4)), [9, 10, 11]),
    ]:
        assert sorted(net_opposites(p, structure, 0)[1].goes) == goes


def test_a_warm_start_notices_that_a_pair_has_come_apart():
    first = decomp.solve(store(), "direct")
    for changed in (store().replace(upper=1.02 * store().upper), store(cost=0.5), store().replace(lower=0.1)):
        assert_optimal(changed, decomp.solve(changed, "direct", warm_start=first), highs(changed)[1])


@pytest.mark.parametrize("seed", range(10))
def test_certificates(seed):
    p = random_blocks("both", seed).problem
    loose = split(p.replace(lower=-INF, upper=INF, row_lower=-INF))[0]
    assert highs(loose)[0] == "unbounded"
    assert_unbounded(loose, decomp.solve(loose, "direct"))
    short = store(hours=20 + seed)
    short = short.replace(upper=np.where(short.upper == 4, 0.9, short.upper))
    assert_infeasible(short, decomp.solve(short, "direct"))
