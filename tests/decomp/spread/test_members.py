"""Solves in parts, with threads for the members, against HiGHS and the ordinary check."""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import decomp
import qp
from decomp.kkt.schur.distributed import DistributedSchur
from decomp.models import capacity_expansion
from decomp.parallel.lockstep import Hub, Seat
from decomp.parallel.workers import Threads
from decomp.spread.parts import cut
from qp.check.joint import JointVerifier
from qp.check.residuals import Verifier
from qp.ipm import model, strategy
from qp.presolve.part import presolve_part
from qp.runtime.team import ALONE
from tests.block_cases import SHAPES, planted_blocks
from tests.energy_cases import expansion, near_optimal, with_unmet_demand
from tests.scenario_cases import random_program, whole
from tests.support import assert_infeasible, assert_optimal, assert_unbounded, highs

METHODS = ["schur", "benders", "partial-inverse"]


class ThreadCluster(Threads):
    @property
    def processes(self):
        return self.size

    def place_with_teams(self, make, arguments):
        return self.place(make, [(ALONE, *own) for own in arguments])

    def stay(self):
        pass


@pytest.fixture
def three(monkeypatch):
    """Stands in for the client of three workers."""
    cluster = pytest.importorskip("decomp.parallel.cluster")
    with ThreadCluster(3) as workers:
        monkeypatch.setattr(cluster, "surviving", lambda client, run, attempt: attempt(workers))
        yield workers


@pytest.fixture
def in_turns(three):
    """Has the members work one after another, which spares a test of many meetings their fight for the GIL."""
    three.each = lambda task, count: [task(rank) for rank in range(count)]


class Measured:
    def __init__(self, member, workers, part, x, y):
        shared = (int((labels == 0).sum()) for labels in (part.blocks.row_block, part.blocks.col_block))
        self._point = JointVerifier(part.blocks.problem, *shared, member).measure(x[part.columns], y[part.rows])

    def point(self):
        return self._point


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("quadratic", [False, True])
def test_the_check_from_partial_sums_is_as_strict_as_the_whole(three, shape, quadratic):
    ratios = []
    for seed in range(4):
        blocks, rng = planted_blocks(shape, seed, quadratic=quadratic)[0], np.random.default_rng(seed)
        solved, parts = qp.solve(blocks.problem), cut(blocks, 3)
        x, y = (v + 10.0 ** -rng.integers(2, 8) * rng.normal(size=v.size) for v in (solved.x, solved.y))
        seats = three.place_with_teams(Seat, [(k, len(parts), Measured, part, x, y) for k, part in enumerate(parts)])
        Hub(seats, len(parts), print, lambda: None).lead()
        joint, alone = seats.run("call", "point"), Verifier(blocks.problem).measure(x, y)
        assert all(point[3:] == joint[0][3:] for point in joint)
        assert joint[0].objective == pytest.approx(alone.objective, rel=1e-12)
        assert all(ours >= 0.999 * whole for ours, whole in zip(joint[0][4:7], alone[4:7], strict=True))
        ratios.append(joint[0].error / alone.error)
    assert min(ratios) == pytest.approx(1, rel=1e-3)  # a member may find a finer unit, but mostly finds the same


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("correctors", ["lifting", "long-step"])
def test_block_problems(three, shape, correctors):
    for seed in range(2):
        blocks, optimum = planted_blocks(shape, seed, quadratic=bool(seed))
        result = decomp.solve(blocks, "schur", client=three, correctors=correctors)
        assert_optimal(blocks.problem, result, optimum)
    assert decomp.solve(blocks, "schur", client=three, warm_start=result).iterations < result.iterations


@pytest.mark.usefixtures("in_turns")
@pytest.mark.parametrize("shape", ["rows", "columns", "both", "tree", "trunk", "apart"])
def test_each_member_presolves_its_own_blocks(three, shape, monkeypatch):
    removed = []

    def counting(problem, *arguments):
        reduction = presolve_part(problem, *arguments)
        removed.append(sum(problem.shape) - sum(reduction.problem.shape))
        return reduction

    monkeypatch.setattr(strategy, "presolve_part", counting)
    for seed in range(8):
        blocks, optimum = planted_blocks(shape, seed, quadratic=seed % 4 == 3, density=0.3)
        result = decomp.solve(blocks, "schur", client=three)
        assert_optimal(blocks.problem, result, optimum)
        assert result.history[-1].objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    assert np.mean(removed) > 2


def gathered(program, result):
    """The result with all scenarios' values."""
    blocks = [result.block(node) for node in range(program.count + 1)]
    return [np.concatenate(vectors) for vectors in zip(*blocks, strict=True)]


@pytest.mark.usefixtures("in_turns")
@pytest.mark.parametrize("method", METHODS)
def test_every_status_agrees_with_highs(three, method):
    verdicts = []
    for seed in range(18):
        program = random_program(seed, quadratic=method != "benders" and seed % 4 == 3)
        problem, tol = whole(program).problem, 1e-8 if method == "schur" else 1e-6
        status, optimum = highs(problem)[:2]
        result = decomp.solve(program, method, client=three)
        verdicts.append(result.status)
        assert result.status == status, seed
        if status == "optimal":
            assert result.objective == pytest.approx(optimum, rel=100 * tol, abs=100 * tol)
            assert qp.check(problem, *gathered(program, result)).error <= tol
            assert result.x.size == program.first.shape[1]
    assert set(verdicts) == {"optimal", "infeasible", "unbounded"}


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("clashes", [strategy.TUNING.most_clashes, 0])  # with 0, violations are minimised at once
def test_certificates_hold_on_the_whole_problem(three, seed, clashes, monkeypatch):
    monkeypatch.setattr(strategy, "TUNING", replace(strategy.TUNING, most_clashes=clashes))
    blocks = whole(random_program(seed))
    status, optimum = highs(blocks.problem)[:2]
    check = {"infeasible": assert_infeasible, "unbounded": assert_unbounded}.get(status)
    (check or partial(assert_optimal, optimum=optimum))(blocks.problem, decomp.solve(blocks, "schur", client=three))


def test_the_members_go_on_after_a_false_alarm_of_infeasibility(three, monkeypatch):
    blocks = capacity_expansion(6, 2, 4)
    calm = decomp.solve(blocks, "schur", client=three)
    monkeypatch.setattr(strategy, "TUNING", replace(strategy.TUNING, most_clashes=0, brief_search=3))
    assert_optimal(blocks.problem, alarmed := decomp.solve(blocks, "schur", client=three), calm.objective)
    assert calm.iterations < alarmed.iterations <= calm.iterations + 3


def test_a_member_without_costs_takes_its_units_from_the_others(three):
    def make(k):
        return decomp.Stage([(0.0, 1e-6, -1e-6)[k]], [[1.0]], 1.0, 1.0, lower=-np.inf, T=[[1.0]])

    blocks = decomp.Scenarios(decomp.Stage([0.0]), make, 3).part(range(3))
    x, y = np.array([2.0, -1, -1, -1]), np.array([1e-14, 1e-6, -1e-6]) / 3
    seats = three.place_with_teams(Seat, [(k, 3, Measured, part, x, y) for k, part in enumerate(cut(blocks, 3))])
    Hub(seats, 3, print, lambda: None).lead()
    joint, alone = seats.run("call", "point")[0], Verifier(blocks.problem).measure(x, y)
    assert joint.dual_residual >= 0.999 * alone.dual_residual > 1e-8


def test_a_proof_names_rows_without_the_numbers_that_they_have_in_a_part(three):
    result = decomp.solve(random_program(4), "benders", client=three)
    assert result.message.endswith("row r0@5 and row r0 cannot be met together within the bounds")


def test_one_member_s_error_reaches_the_caller(three, monkeypatch):
    factor, calls = DistributedSchur.factor, []

    def short_of_memory(self, diagonal):
        calls.append(self._member.rank)
        if self._member.rank == 1 and calls.count(1) == 3:
            raise MemoryError
        return factor(self, diagonal)

    monkeypatch.setattr(DistributedSchur, "factor", short_of_memory)
    with pytest.raises(MemoryError, match="schur ran out of memory"):
        decomp.solve(random_program(1), client=three)


@pytest.mark.parametrize("method", METHODS)
def test_limits_leave_a_point(three, method):
    program = random_program(0, count=30)
    for settings, status in (({"max_iter": 1}, "iteration_limit"), ({"callback": lambda _: True}, "interrupted")):
        result = decomp.solve(program, method, client=three, **settings)
        assert (result.status, result.iterations) == (status, 1) and result.block(30).x.size
    result = decomp.solve(program, method, client=three, time_limit=0)
    assert result.status == "time_limit" and np.isnan(result.objective)
    with pytest.raises(ValueError, match="before it had any values"):
        result.write_scenarios("unused")


def job_after_a_release(form, start, durations, window, first_stage):
    """Each scenario has a job that must end within the window. The first stage buys speed, at 2 for each second."""
    inf = np.inf
    first = decomp.Stage([2.0, 0.0], upper=[first_stage, inf])

    def make(k):
        A, T = [[1, 0], [-1, 1], [0, 1]], [[0, 0], [1, 0], [0, 0]]
        lower, upper = [start, durations[k], -inf], [inf, inf, start + window]
        if form == "bound":
            return decomp.Stage([0.0, 0.0], A[1:], lower[1:], upper[1:], lower=start, T=T[1:])
        if form == "passed on":  # only the last scenario knows the time, and holds the first stage to it
            A, T = [*A, [0, 0]], [[0, -1], *T[1:], [0, 1]]
            lower, upper = [0, *lower[1:], start * (k == len(durations) - 1)], [*upper, inf]
        return decomp.Stage([0.0, 0.0], A, lower, upper, T=T)

    return decomp.Scenarios(first, make, len(durations))


@pytest.mark.usefixtures("in_turns")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["bound", "row", "passed on"])
@pytest.mark.parametrize("start", [1e7, 1.7e9, 1.7e12])
def test_unix_times_in_scenarios(three, method, form, start):
    result = decomp.solve(job_after_a_release(form, start, [5, 6, 7, 8], 4, 20), method, client=three)
    assert result.status == "optimal" and result.objective == pytest.approx(8, rel=1e-4)
    assert result.block(4).x - start == pytest.approx([0, 4], abs=1e-2)
    late = job_after_a_release(form, start, [50, 70, 50], 60, 1)
    assert decomp.solve(late, method, client=three).status == "infeasible"


@pytest.mark.parametrize("driver", ["partial-inverse", "dqa"])
@pytest.mark.parametrize("form", ["bound", "row"])
def test_a_driver_does_not_stop_where_its_error_could_pass_for_rounding(driver, form):
    result = decomp.solve(job_after_a_release(form, 1.7e12, [5, 6, 7, 8], 4, 20), driver)
    assert result.status == "optimal" and result.objective == pytest.approx(8, rel=1e-5)


@pytest.mark.parametrize("method", ["schur", "partial-inverse"])
def test_a_far_origin_keeps_a_quadratic_objective(three, method):
    def make(k):
        return decomp.Stage([-2e6 - k], [[1.0]], 1.0, lower=2e6, T=[[-1.0]], Q=[[1.0]])

    program = decomp.Scenarios(decomp.Stage([-2e6 - 3], lower=2e6, Q=[[1.0]]), make, 4)
    ours, expected = decomp.solve(program, method, client=three), decomp.solve(program, "direct")
    assert ours.status == "optimal" and ours.objective == pytest.approx(expected.objective, abs=1e-2)
    assert ours.x == pytest.approx(expected.x, abs=1e-2)


def test_an_exit_in_make_ends_the_solve(three):
    with pytest.raises(RuntimeError, match=r"SystemExit\('no data'\)"):
        decomp.solve(decomp.Scenarios(decomp.Stage([1.0]), lambda k: sys.exit("no data"), 4), client=three)


def test_a_worker_with_only_an_empty_scenario(three):
    def make(k):
        return decomp.Stage([6.0], [[1.0]], k, T=[[1.0]]) if k else decomp.Stage([])

    program = decomp.Scenarios(decomp.Stage([1.0]), make, 3)
    assert decomp.solve(program, "schur", client=three).objective == pytest.approx(2)
    with pytest.raises(ValueError, match="only empty scenarios"):
        decomp.solve(program, "benders", client=three)


@pytest.mark.usefixtures("in_turns")
def test_members_agree_to_rescale_when_only_one_has_tiny_columns(three, monkeypatch):
    p, step = expansion(30, 2, 3, seed=0)
    best, first = decomp.solve(p), np.count_nonzero(step < 0)
    lower, upper = (np.where(step < 0, (1 - 5e-9) * best.x, bound) for bound in (p.lower, p.upper))
    upper[first + 60 * 3 * 4 + np.arange(3)] = 1e-7
    columns = np.r_[np.zeros(first, int), np.tile(np.repeat([1, 2, 3], 60), 7)]
    rows = np.maximum.reduceat(columns[p.A.indices], p.A.indptr[:-1])
    blocks = decomp.BlockProblem(p.replace(lower=lower, upper=upper), rows, columns)
    fitted, fit = [], model.fit_tiny_columns
    monkeypatch.setattr(model, "fit_tiny_columns", lambda *given: fitted.append(fit(*given)))
    result = decomp.solve(blocks, "schur", client=three, time_limit=30)
    assert fitted and len(fitted) % 3 == 0
    assert result.objective == pytest.approx(highs(blocks.problem)[1], rel=1e-6)


@pytest.mark.usefixtures("in_turns")
def test_members_agree_on_a_new_unit_of_the_costs_and_on_the_scale_of_a_budget(three):
    plain = expansion(30, 2, 3)[0]
    optimum = highs(plain)[1]
    penalised = with_unmet_demand(plain, 1e12)
    scenario = np.repeat([1, 2, 3], 60)
    columns = np.r_[np.zeros(10, int), np.tile(scenario, 9)]
    rows = np.maximum.reduceat(columns[penalised.A.indices], penalised.A.indptr[:-1])
    result = decomp.solve(decomp.BlockProblem(penalised, rows, columns), "schur", client=three, time_limit=30)
    assert result.status == "optimal" and result.objective == pytest.approx(optimum, rel=1e-7)
    blocks = decomp.BlockProblem(near_optimal(with_unmet_demand(plain, 1e7), 1.01 * optimum), np.r_[rows, 0], columns)
    result = decomp.solve(blocks, "schur", client=three, time_limit=30)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(highs(near_optimal(plain, 1.01 * optimum))[1], rel=1e-6)
