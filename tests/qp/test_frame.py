"""Every method reaches the same verdict, and the same optimum, in other units and from another origin."""

import numpy as np
import pytest

import decomp
import qp
from qp.check.origin import implied_origin
from qp.frame import _units, choose_frame
from qp.result.memo import Memo
from tests.hard_cases import ALL_METHODS, INF, KINDS, LINEAR, WITHOUT_LINKING_ROWS, Draft, solve
from tests.support import assert_infeasible, assert_unbounded

CHANGES = {
    "rows": lambda d: d.scale(rows=10 ** d.rng.uniform(-8, 8, d.row_block.size)),
    "columns": lambda d: d.scale(columns=10 ** d.rng.uniform(-7, 7, d.x.size)),
    "costs": lambda d: d.scale(objective=1e-9),
    "small bounds": lambda d: d.scale(1e-8, 1e8, 1e-8),
    "large bounds": lambda d: d.scale(1e8, 1e-8, 1e8),
    "origin": lambda d: d.shift(1e6 * d.rng.normal(size=d.x.size)),
}


def small_draft(method, seed):
    links = 0 if method in WITHOUT_LINKING_ROWS else 1
    return Draft(seed, 2, method not in LINEAR and seed % 2, links, shared=1 - links, height=2, width=7)


def loss(draft, x):
    step = x - draft.x
    return abs((draft.c + draft.Q @ (draft.x + step / 2)) @ step) / draft.unit


def with_all_changes(draft):
    for name in ("origin", "rows", "columns", "costs"):
        CHANGES[name](draft)
    return draft


@pytest.mark.parametrize("method", ALL_METHODS)
def test_columns_in_no_row_may_have_any_unit(method):
    for seed in (101, 104):
        draft = small_draft(method, seed)
        for node, cost in enumerate((1.0, -0.5, 2.0)):
            draft.add_column(np.zeros(draft.row_block.size), cost, 0, 3 if node else INF, node, 3 * (cost < 0))
        draft.scale(columns=np.append(np.ones(draft.x.size - 3), [1e-8, 1e-6, 1e8]))
        result = solve(draft.build(), method, n_jobs=1, max_iter=2000)
        assert result.status == "optimal" and loss(draft, result.x) <= 1e-4


@pytest.mark.parametrize(("method", "seed"), [("birge-tang", 109), ("birge-tang", 112), ("benders", 104)])
def test_all_changes_at_once(method, seed):
    draft = with_all_changes(small_draft(method, seed))
    result = solve(draft.build(), method, n_jobs=1)
    assert result.status == "optimal" and loss(draft, result.x) <= 1e-4


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_huge_multipliers_at_a_far_origin_excuse_no_gap(unit):
    """The first row holds x0 at its bound, so its multiplier can be anything. x1 is a hundredth above its optimum."""
    scale, far = np.array([unit, 1, 1 / unit]), np.array([1e6, 0, 0])
    p = qp.Problem(scale, np.diag(scale)[:2], [1e6, 1], [1e6, INF], far / scale, (far + 3) / scale)
    for price in (0, -1e9):
        assert qp.check(p, np.array([1e6, 1.01, 0]) / scale, [price, 1]).gap > 1e-3
        assert qp.check(p, np.array([1e6, 1, 0]) / scale, [price, 1]).error < 1e-12


@pytest.mark.parametrize(("cost", "origin"), [(1e-8, 1e6), (1e-4, 1e9), (1, 1e12)])
def test_nor_does_a_multiplier_that_no_cost_leads_to(cost, origin):
    p = qp.Problem([0, cost, cost], np.eye(3)[:2], [origin, 1], [origin, INF], [origin, 0, 0], [origin + 3, 3, 3])
    assert qp.check(p, [origin, 1.1, 0], [-100, cost]).gap > 0.05


@pytest.mark.parametrize("method", ALL_METHODS)
def test_the_optimum_stays(method):
    for seed, (name, change) in enumerate(CHANGES.items()):
        change(draft := small_draft(method, seed))
        blocks = draft.build()
        result = solve(blocks, method, n_jobs=1, max_iter=2000)
        assert result.status == "optimal" and loss(draft, result.x) <= 1e-4, name
        assert qp.check(blocks.problem, result.x, result.y, result.z).error <= 1e-6, name
        assert result.activity == pytest.approx(draft.A @ result.x), name


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("kind", ["infeasible", "unbounded"])
def test_a_problem_without_a_solution_stays_so(method, kind):
    for seed, name in enumerate(("columns", "small bounds", "origin")):
        draft = small_draft(method, 2 * seed)
        if kind == "unbounded":
            KINDS["unbounded_in_free_columns"](draft)
        else:
            draft.add_row(draft.A[-1] + draft.A[-2], draft.row_upper[-2:].sum() + 0.1, INF, 2)
        CHANGES[name](draft)
        blocks = draft.build()
        result = solve(blocks, method, n_jobs=1, max_iter=2000)
        (assert_unbounded if kind == "unbounded" else assert_infeasible)(blocks.problem, result)


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_job_in_unix_time(method):
    for duration, status in ((70, "infeasible"), (50, "optimal")):
        job = qp.Problem([0, 1], [[-1, 1]], duration, INF, 1.7e9, [INF, 1.7e9 + 60])
        result = solve(decomp.BlockProblem(job, [1], [0, 1]), method, n_jobs=1)
        assert result.status == status
    assert result.x - 1.7e9 == pytest.approx([0, 50], abs=1e-3)


@pytest.mark.parametrize("method", ["carpenter-shanno", "goldfarb-liu", "cvxopt", "partial-inverse"])
def test_a_distant_origin_costs_no_more_than_its_last_digits(method):
    draft = small_draft(method, 2)
    near, before = solve(draft.build(), "direct").x, draft.x.copy()
    draft.shift(np.round(1e11 * draft.rng.normal(size=draft.x.size)))
    far = solve(draft.build(), method, n_jobs=1)
    assert far.status == "optimal" and far.x - (draft.x - before) == pytest.approx(near, abs=1.2e-4)


def job_in_a_minute(form, duration, start):
    """The objective is the time from the first column to the last."""
    if form == "mirrored":
        return qp.Problem([1, -1], [[1, -1]], duration, INF, [-INF, -start - 60], [-start, INF])
    if form == "chain":
        steps = np.diff(np.eye(6), axis=0)
        return qp.Problem(steps.sum(axis=0), steps, duration / 5, INF, [start] + [0] * 5, [INF] * 5 + [start + 60])
    rows = [[-1, 1], [1, 0], [0, 1]], [duration, start, -INF], [INF, INF, start + 60]
    return qp.Problem([-1, 1], *rows, -INF if form == "free" else 0)


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("form", ["rows", "free", "chain", "mirrored"])
def test_unix_times_that_only_the_rows_imply(method, form):
    for duration, status in ((70, "infeasible"), (60.1, "infeasible"), (50, "optimal")):
        job = job_in_a_minute(form, duration, 1.7e9)
        result = solve(decomp.BlockProblem(job, 1, np.arange(job.shape[1]).clip(0, 1)), method, n_jobs=1)
        assert result.status == status
    assert result.objective == pytest.approx(50, abs=1e-3)


@pytest.mark.parametrize("form", ["rows", "chain"])
def test_a_contradiction_near_the_rounding_of_unix_times_is_named(form):
    result = qp.solve(job_in_a_minute(form, 60.0001, 1.7e9))
    assert result.status == "inaccurate" and "row 0" in result.message and "cannot be met" in result.message


def test_an_implied_origin_hides_no_miss():
    x = 1.7e9 + np.array([0, 60])
    assert qp.check(job_in_a_minute("rows", 60.001, 1.7e9), x, [1, 0, 0]).primal_residual > 1e-6
    assert qp.check(job_in_a_minute("rows", 60, 1.7e9), x, [1, 0, 0]).error == 0


def test_a_large_demand_is_no_origin():
    assert implied_origin(qp.Problem([1, 2], [[1, 0], [1, 1]], [2e6, 9e6], INF, upper=[8e6, INF])) is None


@pytest.mark.parametrize("method", ALL_METHODS)
@pytest.mark.parametrize("unit", [1e-6, 1e-9])
def test_a_column_in_a_tiny_unit(method, unit):
    result = solve(decomp.BlockProblem(qp.Problem([-unit, 1], [[unit, -1]], -INF, 3), [1], [0, 1]), method, n_jobs=1)
    assert result.status == "optimal" and result.objective == pytest.approx(-3, rel=1e-5)


def test_a_tiny_cost_is_not_overlooked():
    assert qp.solve(qp.Problem([-1e-9, 1], [[1, 1]], 1, INF)).status == "unbounded"
    curved = qp.solve(qp.Problem([-1e-9, 1], [[1, 1]], 1, INF, Q=np.diag([1e-18, 0])))
    assert curved.status == "optimal" and curved.objective == pytest.approx(-0.5)
    rare = decomp.Stage([[5], [-1]], [[1]], 3, INF, T=[[1]], probability=[1 - 1e-12, 1e-12])
    assert decomp.solve(decomp.stochastic_program([decomp.Stage([2]), rare]), n_jobs=1).status == "unbounded"


@pytest.mark.parametrize("method", ALL_METHODS)
def test_a_rounded_zero_in_no_row_gets_no_unit(method):
    p = qp.Problem([-1e-17, 1], [[0, 1]], 1, INF)
    assert choose_frame(p, rescale=True) is None
    assert solve(decomp.BlockProblem(p, 1, 1), method, n_jobs=1).objective == pytest.approx(1, abs=1e-5)


def test_a_warm_start_enters_the_frame():
    draft = Draft(0)
    CHANGES["origin"](draft)
    CHANGES["columns"](draft)
    problem = draft.build().problem
    again = qp.solve(problem, "barnes", warm_start=qp.solve(problem))
    assert (again.status, again.iterations) == ("optimal", 0)


@pytest.mark.parametrize("kind", ["zero_rows", "penalties", "bounds_of_1e15", "tiny_objective", "scaled_rows"])
def test_ordinary_problems_keep_their_frame(kind):
    KINDS[kind](draft := Draft(0))
    assert choose_frame(draft.build().problem, rescale=True) is None


@pytest.mark.parametrize(
    ("field", "factor", "searches"), [("rows", 1.02, 0), ("rows", 1e9, 1), ("rows", 1e-9, 1), ("c", 1.02, 1)]
)
def test_a_warm_start_looks_for_units_again_unless_only_rows_have_moved_a_little(field, factor, searches, monkeypatch):
    p = qp.Problem([1, 2], [[1, 1], [1, -1]], [4, -INF], [INF, 1])
    earlier, searched = qp.solve(p, "barnes"), []
    monkeypatch.setattr("qp.frame._units", lambda p: searched.append(0) or _units(p))
    for values in (p.row_lower, p.row_upper) if field == "rows" else (p.c,):
        values *= factor
    again = qp.solve(p, "barnes", warm_start=earlier)
    assert again.status == "optimal" and again.objective == pytest.approx(5.5 * factor, rel=1e-5)
    assert len(searched) == searches


def test_a_small_change_of_a_row_can_still_call_for_a_far_origin():
    def problem(share):
        return qp.Problem([1, 2], [[1, 1]], 4 - share * 3.4e9, INF, lower=-1.7e9)

    assert choose_frame(problem(0.8), True, memo := Memo()) is None
    assert choose_frame(problem(1.0), True, memo).origin.tolist() == [-1.7e9] * 2
