from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import psutil
import pytest
import scipy.sparse as sp

import qp
from decomp.models import multicommodity_flow, random_lp
from decomp.parallel.workers import Threads
from qp.check.certificates import farkas_vector, improving_ray
from qp.check.residuals import Verifier
from qp.simplex import highs as simplex
from qp.simplex.highs import Outcome, Simplex
from tests.support import highs


def model(p, **options):
    return Simplex(p.c, p.A, (p.row_lower, p.row_upper), (p.lower, p.upper), 1e-9, **options)


def solved(lp):
    return lp.solve(lambda: None)


@pytest.mark.parametrize("primal", [False, True])
def test_new_costs_are_solved_from_the_last_basis(primal):
    p = multicommodity_flow(4, 20).problem
    lp = model(p, primal=primal)
    assert solved(lp) is Outcome.OPTIMAL
    cold = lp.pivots
    changed = qp.Problem(p.c + 0.01 * np.abs(p.c[::-1]), p.A, p.row_lower, p.row_upper, p.lower, p.upper)
    lp.set_costs(changed.c)
    assert solved(lp) is Outcome.OPTIMAL
    point = Verifier(changed).measure(*lp.solution())
    assert point.error < 1e-8 and point.objective == pytest.approx(highs(changed)[1])
    assert lp.pivots - cold < cold / 2


def test_rows_come_and_go():
    lp = model(qp.Problem([-1.0, -2.0], upper=3.0))
    lp.add_rows(sp.csr_array([[1.0, 1.0], [0.0, 1.0]]), np.full(2, -np.inf), np.array([4.0, 1.5]))
    assert solved(lp) is Outcome.OPTIMAL
    assert np.concatenate(lp.solution()) == pytest.approx([2.5, 1.5, -1, -1])
    lp.delete_rows(np.array([1]))
    assert solved(lp) is Outcome.OPTIMAL
    assert lp.solution()[0] == pytest.approx([1, 3])
    assert [mask.tolist() for mask in lp.basic()] == [[True, False], [False]]


@pytest.mark.parametrize("primal", [False, True])
@pytest.mark.parametrize("A", [[[0.0, 0.0]], [[1.0, 0.0]]])
def test_rays_hold_even_for_a_matrix_without_entries(A, primal):
    infeasible = qp.Problem([1.0, -1.0], A, row_upper=-1.0)
    lp = model(infeasible, primal=primal)
    outcome = solved(lp)
    assert outcome is Outcome.INFEASIBLE and farkas_vector(Verifier(infeasible), lp.ray) is not None
    unbounded = qp.Problem([1.0, -1.0], A, row_upper=1.0)
    lp = model(unbounded, primal=primal)
    assert solved(lp) is Outcome.UNBOUNDED and improving_ray(Verifier(unbounded), lp.ray) is not None


def test_a_long_solve_pauses_and_goes_on(monkeypatch):
    monkeypatch.setattr(simplex, "_SLICE", 1)
    monkeypatch.setattr(simplex, "_LEAST_PIVOTS", 10)
    p, pauses = multicommodity_flow(4, 20).problem, []
    lp = model(p)
    assert lp.solve(lambda: pauses.append(1)) is Outcome.OPTIMAL
    assert len(pauses) >= 2 and p.objective(lp.solution()[0]) == pytest.approx(highs(p)[1])


@pytest.mark.parametrize("demand", [1.0, 100.0])
def test_after_a_failure_the_least_violation_gives_a_basis_or_a_proof(demand, monkeypatch):
    p = multicommodity_flow(4, 20).problem
    balance = np.where(p.row_lower == p.row_upper, demand, 1.0)
    p = p.replace(row_lower=balance * p.row_lower, row_upper=balance * p.row_upper)
    pivot, strategies = Simplex._pivot, []

    def failing_once(self, strategy, *other):
        strategies.append(strategy)
        return (yield from pivot(self, strategy, *other)) if len(strategies) > 1 else Outcome.FAILED

    monkeypatch.setattr(Simplex, "_pivot", failing_once)
    lp = model(p, slice_pivots=10)
    if demand > 1:
        assert solved(lp) is Outcome.INFEASIBLE and farkas_vector(Verifier(p), lp.ray) is not None
        assert strategies == [simplex._DUAL] * 2
    else:
        assert solved(lp) is Outcome.OPTIMAL and Verifier(p).measure(*lp.solution()).error < 1e-8
        assert strategies == [simplex._DUAL, simplex._DUAL, simplex._PRIMAL]


def test_a_vast_entry_is_not_dropped():
    lp = model(qp.Problem([1.0], [[1.0]], 1))
    lp.add_rows(sp.csr_array([[1e16]]), np.zeros(1), np.full(1, np.inf))
    solved(lp)
    assert lp.solution()[1].size == 2


def test_models_in_separate_threads_do_not_disturb_each_other():
    problems = [random_lp(40, 80, seed=seed) for seed in range(8)]
    models = [model(p) for p in problems]
    with Threads(2) as threads:
        threads.each(lambda rank: [solved(lp) for lp in models[rank::2]])
    for p, lp in zip(problems, models, strict=True):
        assert p.objective(lp.solution()[0]) == pytest.approx(highs(p)[1])


def users_run(threads):
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("threads", threads)
    solver.addVars(1, np.zeros(1), np.ones(1))
    return solver.run() == highspy.HighsStatus.kOk


@pytest.mark.parametrize("before", [None, 1, 3])
def test_the_users_own_highs_runs_before_and_after_ours_and_ours_start_no_thread(before):
    problems = {
        Outcome.OPTIMAL: qp.Problem([1.0], [[1.0]], 1),
        Outcome.INFEASIBLE: qp.Problem([1.0], [[1.0]], 2, upper=1),
        Outcome.UNBOUNDED: qp.Problem([-1.0], [[1.0]], 1),
    }

    def session():
        assert before is None or users_run(before)
        threads = {thread.id for thread in psutil.Process().threads()}
        for outcome, problem in problems.items():
            assert solved(model(problem)) is outcome
        assert {thread.id for thread in psutil.Process().threads()} <= threads
        assert users_run(before or 4)
        highspy.Highs.resetGlobalScheduler(True)

    with ThreadPoolExecutor(1) as fresh:  # HiGHS keeps a pool for each thread
        fresh.submit(session).result()


def test_ours_run_in_a_pool_of_one():
    def refused():
        with simplex._no_thread_pool():
            return not users_run(2)

    with ThreadPoolExecutor(1) as fresh:
        assert fresh.submit(refused).result()
