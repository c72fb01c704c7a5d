"""Presolve against HiGHS and the shared checks, on problems with planted reductions and on public ones."""

import highspy
import numpy as np
import pytest
import scipy.sparse as sp

import decomp
import qp
from decomp.structure import equal_blocks
from experiments.measuring.checks import kkt_error
from qp.check.certificates import farkas_vector, improving_ray
from qp.check.residuals import Verifier
from qp.presolve import Structure, presolve
from qp.presolve.aggregation import Aggregation, aggregate
from qp.problem import as_minimisation, derive
from tests.support import cases, highs, needs_data

INF = np.inf


def interior_solution(p):
    """x, y, z of a linear program by HiGHS's interior-point method, without presolve or crossover."""
    if not p.shape[1]:
        return np.zeros(0), np.zeros(p.shape[0]), np.zeros(0)
    solver = highspy.Highs()
    options = {"output_flag": False, "solver": "ipx", "presolve": "off", "run_crossover": "off"}
    options |= dict.fromkeys(["primal_feasibility_tolerance", "dual_feasibility_tolerance"], 1e-10)
    for option in (options | {"ipm_optimality_tolerance": 1e-10, "time_limit": 10.0}).items():
        solver.setOptionValue(*option)
    bounded = np.isfinite(p.row_lower) | np.isfinite(p.row_upper)  # without its presolve, IPX can fail on a free row
    lp, A = highspy.HighsLp(), sp.csc_array(p.A[bounded])
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = p.c, p.lower, p.upper
    lp.row_lower_, lp.row_upper_ = p.row_lower[bounded], p.row_upper[bounded]
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    solver.passModel(lp)
    solver.run()
    found, y = solver.getSolution(), np.zeros(bounded.size)
    y[bounded] = found.row_dual
    return np.array(found.col_value), y, np.array(found.col_dual)


def bounds_around(value, rng):
    """Bounds and multipliers that make `value` optimal, often degenerately."""
    below, above = rng.choice([0, 0, 1, 2.5, INF, INF], (2, value.size))
    multiplier = rng.integers(0, 3, value.size) * (below == 0) - rng.integers(0, 3, value.size) * (above == 0)
    return value - below, value + above, multiplier.astype(float)


def planted(seed, quadratic=False):
    """A problem full of short rows, short columns, repeated rows and stored zeros, and a solution of it."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 16), rng.integers(4, 20)
    A = np.zeros((m, n))
    for row in A:
        columns = rng.choice(n, rng.choice([0, 1, 2, 2, 2, 3, 3, 4, 4]), replace=False)
        row[columns] = rng.choice([-3, -1, -1, 0.1, 0.7, 1, 1, 2], columns.size)
    A = rng.permutation(np.vstack([A, A[rng.integers(0, m, 3)] * rng.choice([-2, 1, 0.3], (3, 1))]))
    x = rng.integers(-3, 4, n) / 3
    lower, upper, z = bounds_around(x, rng)
    row_lower, row_upper, y = bounds_around(A @ x, rng)
    equation = rng.random(len(A)) < 0.3
    row_lower[equation] = row_upper[equation] = (A @ x)[equation]
    factor = rng.integers(-2, 3, (3, n)) * (rng.random(n) < 0.3 * quadratic)
    Q = factor.T @ factor
    stored = np.nonzero((A != 0) | (rng.random(A.shape) < 0.05))
    matrix = sp.coo_array((A[stored], stored), shape=A.shape)
    cost = np.round(A.T @ y + z - Q @ x, 14)
    return qp.Problem(cost, matrix, row_lower, row_upper, lower, upper, Q, offset=2.0), (x, y, z)


def random_classes(problem, seed):
    """One block, with classes that leave many free rows and fixed columns behind."""
    rng = np.random.default_rng(seed)
    rows, columns = (np.where(rng.random(k) < 0.3, k, np.arange(k)) for k in problem.shape)
    return Structure(0 * rows, 0 * columns, rows, columns)


def assert_restores(problem, reduction, point, floor=1e-12):
    """The restored point is about as good as the reduced one. Returns it."""
    before = Verifier(reduction.problem).measure(*point)
    after = Verifier(problem).measure(*reduction.restore(before.x, before.y, before.z))
    assert kkt_error(problem, *after[:3]) <= 100 * kkt_error(reduction.problem, *before[:3]) + floor
    assert after.objective == pytest.approx(before.objective, rel=1e-7, abs=1e-7)
    return after


def assert_well_formed(reduction):
    p = reduction.problem
    assert p.shape == (reduction.rows.size, reduction.columns.size)
    assert (np.diff(reduction.rows) > 0).all() and (np.diff(reduction.columns) > 0).all()
    assert (p.lower <= p.upper).all() and (p.row_lower <= p.row_upper).all()
    for matrix in (p.A,) if p.Q is None else (p.A, p.Q):
        assert matrix.indices.dtype == matrix.indptr.dtype == np.int32
        assert sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape).has_canonical_format


@pytest.mark.parametrize("classes", [False, True])
def test_interior_solutions_are_restored(classes):
    for seed in range(300):
        problem, (x, _, _) = planted(seed)
        reduction = presolve(problem, random_classes(problem, seed) if classes else None)
        assert_well_formed(reduction)
        point = assert_restores(problem, reduction, interior_solution(reduction.problem))
        assert point.objective == pytest.approx(problem.objective(x), abs=1e-7), seed


@pytest.mark.parametrize("quadratic", [False, True])
def test_points_near_a_solution_cross_both_ways(quadratic):
    for seed in range(300):
        problem, solution = planted(seed, quadratic)
        reduction = presolve(problem, random_classes(problem, seed) if seed % 2 else None)
        assert_well_formed(reduction)
        restricted = Verifier(reduction.problem).measure(*reduction.restrict(*solution))
        assert kkt_error(reduction.problem, *restricted[:3]) < 1e-12
        assert restricted.objective == pytest.approx(problem.objective(solution[0]), abs=1e-10)
        rng = np.random.default_rng(seed)
        near = [part + 1e-10 * rng.normal(size=part.size) for part in restricted[:3]]
        assert kkt_error(problem, *assert_restores(problem, reduction, near, floor=1e-8)[:3]) < 1e-7


def elastic_duals(p):
    """The multipliers of the least total violation."""
    m, n = p.shape
    A = sp.hstack([p.A, sp.eye_array(m), -sp.eye_array(m)])
    lower, upper = np.r_[p.lower, np.zeros(2 * m)], np.r_[p.upper, np.full(2 * m, INF)]
    return interior_solution(qp.Problem(np.r_[np.zeros(n), np.ones(2 * m)], A, p.row_lower, p.row_upper, lower, upper))[
        1
    ]


def steepest_ray(p):
    rows = (np.where(np.isfinite(bound), 0, bound) for bound in (p.row_lower, p.row_upper))
    return interior_solution(qp.Problem(p.c, p.A, *rows, -1.0 * np.isinf(p.lower), 1.0 * np.isinf(p.upper)))[0]


def test_certificates_are_restored():
    verdicts = []
    for seed in range(300):
        problem, _ = planted(seed)
        rng = np.random.default_rng(seed)
        shift = 3.0 * (rng.random(problem.shape[0]) < 0.1 * (seed % 2))
        cost = problem.c + rng.integers(-1, 2, problem.shape[1]) * (1 - seed % 2)
        problem = derive(problem, c=cost, row_lower=problem.row_lower + shift, row_upper=problem.row_upper + shift)
        reduction = presolve(problem, random_classes(problem, seed) if seed % 3 == 0 else None)
        assert_well_formed(reduction)
        verdicts.append(highs(problem)[0])
        reduced, verifier = Verifier(reduction.problem), Verifier(problem)
        if verdicts[-1] == "infeasible" and seed % 2:
            y = farkas_vector(reduced, elastic_duals(reduction.problem))
            assert farkas_vector(verifier, reduction.restore_farkas(y)) is not None, seed
        elif verdicts[-1] == "unbounded":
            d = improving_ray(reduced, steepest_ray(reduction.problem))
            assert improving_ray(verifier, reduction.restore_ray(d)) is not None, seed
    assert min(verdicts.count("infeasible"), verdicts.count("unbounded")) > 40


CORE = np.array([[1.0, 2, 3, 1], [2, -1, 1, 1], [1, 1, -2, 3]])


def with_core(rows=(), lower=(), upper=(), column=None, cost=0.0, bounds=(0, INF)):
    """Three equations in four columns that admit no reduction, with further rows and perhaps a fifth column."""
    A = np.vstack([CORE, *rows])
    data = [[1.0, 2, 3, 4], A, [7, 3, 3, *lower], [7, 3, 3, *upper], [0] * 4, [5] * 4]
    if column is not None:
        data[0], data[1] = [*data[0], cost], np.c_[A, column]
        data[4], data[5] = [*data[4], bounds[0]], [*data[5], bounds[1]]
    return qp.Problem(*data)


@pytest.mark.parametrize(
    ("problem", "shape"),
    [
        pytest.param(with_core([[0, 0, 0, 0]], [-1], [0]), (3, 4), id="empty row"),
        pytest.param(with_core([[0, 0, 0, 0]], [1e-11], [1]), (3, 4), id="empty row, barely violated"),
        pytest.param(with_core([[1, 1, 1, 1]], [-INF], [INF]), (3, 4), id="free row"),
        pytest.param(with_core([[-2, 0, 0, 0]], [-2.1], [-1.9]), (3, 4), id="singleton row"),
        pytest.param(with_core([[1, 1, 1, 1]], [0], [20]), (3, 4), id="redundant row"),
        pytest.param(with_core([-3 * CORE[1]], [-9], [-9]), (3, 4), id="repeated equation"),
        pytest.param(with_core([[1, 1, 1, 1], [-2] * 4], [3.9, -8.2], [INF, 0]), (4, 4), id="two halves of a range"),
        pytest.param(with_core(column=[1, 1, 1], cost=2, bounds=(0.1, 0.1)), (3, 4), id="fixed column"),
        pytest.param(with_core(column=[0, 0, 0], cost=-2, bounds=(0, 4)), (3, 4), id="empty column"),
        pytest.param(with_core([[1, 1, 1, 1]], [-INF], [4], [0, 0, 0, 1], 1), (4, 4), id="dominated column"),
        pytest.param(with_core(column=[0, 2, 0], cost=0.5), (3, 4), id="slack"),
        pytest.param(with_core([[1, 1, 1, 1]], [30], [INF], [0, 0, 0, 1], 1), (3, 4), id="implied free column"),
        pytest.param(with_core([[1, 0, 0, 0]], [1], [1], [1, 2, 1, 2], 1, (-0.1, 0.1)), (3, 4), id="doubleton"),
        pytest.param(qp.Problem([1, -1, 2], [[1, 2, -1]], -INF, -3, 0, 3), (0, 0), id="forcing row"),
        pytest.param(qp.Problem([1, -1], upper=2), (0, 0), id="no rows"),
    ],
)
def test_each_reduction(problem, shape):
    reduction = presolve(problem)
    assert reduction.problem.shape == shape
    point = assert_restores(problem, reduction, interior_solution(reduction.problem), floor=1e-10)
    assert point.objective == pytest.approx(highs(problem)[1])


def flows(seed, depots=3, days=6):
    """Two commodities wait in depots from day to day, until they are sent to one of four markets.

    Many capacities follow from the day before, or from a row that both commodities share.
    """
    rng = np.random.default_rng(seed)
    nodes = depots * days
    waiting = np.eye(nodes) - np.eye(nodes, k=depots)
    arcs = np.block([[waiting, -np.eye(nodes)], [np.zeros((4, nodes)), np.eye(4)[:, rng.integers(0, 4, nodes)]]])
    capacity = np.r_[rng.choice([4.0, 4.0, 6.0], nodes), np.full(nodes, INF)]
    shared = np.tile(np.eye(nodes, 2 * nodes)[::2], 2)
    row_lower = np.r_[np.tile(np.r_[np.zeros(nodes), np.ones(4) * -INF], 2), np.full(len(shared), -INF)]
    row_upper = np.r_[np.tile(np.r_[np.zeros(nodes), np.full(4, 2.0)], 2), capacity[:nodes:2]]
    cost = rng.random(4 * nodes) * np.tile(np.repeat([0.3, -4], nodes), 2)
    A = sp.vstack([sp.block_diag([sp.csr_array(arcs)] * 2), shared])
    return qp.Problem(cost, A, row_lower, row_upper, 0, np.tile(capacity, 2))


def test_a_network_is_contracted():
    contracted = 0
    for seed in range(25):
        problem = flows(seed)
        reduction = presolve(problem)
        assert_well_formed(reduction)
        contracted += any(isinstance(stage, Aggregation) for stage in reduction._stages)
        point = assert_restores(problem, reduction, interior_solution(reduction.problem), floor=1e-10)
        assert point.objective == pytest.approx(highs(problem)[1])
        restricted = Verifier(reduction.problem).measure(*reduction.restrict(*interior_solution(problem)))
        assert kkt_error(reduction.problem, *restricted[:3]) < 1e-7
    assert contracted >= 15


@pytest.mark.parametrize("may_fill", [False, True])
def test_a_structure_can_forbid_substitutions_that_add_entries(may_fill):
    problem = flows(0)
    rows, columns = map(np.arange, problem.shape)
    stages = presolve(problem, Structure(0 * rows, 0 * columns, rows, columns, may_fill))._stages
    assert any(isinstance(stage, Aggregation) for stage in stages) == may_fill


@pytest.mark.parametrize("far", [1e12, 1e17])
def test_a_bound_that_stands_for_infinity_implies_nothing(far):
    """Beside it, the other terms of a row are lost in rounding."""
    compared = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        A = rng.choice([-1, 1, 2], (5, 9)) * (rng.random((5, 9)) < 0.35)
        x, slack = rng.integers(0, 2, 9), rng.choice([0, 0, INF], 5)
        sign = rng.choice([-1, 1], 9)  # each cost draws its column to a near bound
        near, other = x - sign, x + sign * rng.choice([1, far], 9)
        problem = qp.Problem(sign * rng.random(9), A, A @ x - slack, A @ x, *np.sort([near, other], axis=0))
        if aggregated := aggregate(problem, None, 0):
            assert highs(aggregated[0]) == ("optimal", pytest.approx(highs(problem)[1])), seed
            compared += 1
    assert compared >= 10


def with_rounded_copy(seed):
    """Some equations, and an inequality that is a multiple of the first, rounded to eight digits."""
    rng = np.random.default_rng(seed)
    A, factor = rng.uniform(0.1, 3, (3, 8)), rng.uniform(0.1, 10)
    b, cost = A @ rng.uniform(0, 3, 8), rng.uniform(0.1, 1, 8)
    *row, bound = (float(f"{factor * value:.7e}") for value in (*A[0], b[0]))
    return qp.Problem(cost, np.vstack([row, A]), [-INF, *b], [bound, *b])


def test_a_rounded_multiple_of_an_equation_is_another_row():
    for seed in range(40):
        problem = with_rounded_copy(seed)
        assert presolve(problem).rows.tolist() == [0, 1, 2, 3]


def test_rows_that_differ_in_the_sixth_digit_both_stay():
    problem = with_core([CORE[0] * [1, 1, 1 + 1e-6, 1]], [7], [INF])
    assert presolve(problem).problem is problem


def test_an_irreducible_problem_comes_back_itself():
    problem = with_core()
    reduction = presolve(problem)
    assert reduction.problem is problem
    assert (reduction.rows.tolist(), reduction.columns.tolist()) == ([0, 1, 2], [0, 1, 2, 3])


def test_a_small_gain_keeps_the_matrix():
    A = sp.vstack([sp.block_diag([CORE] * 20), sp.eye_array(1, 80)])
    problem = qp.Problem(np.arange(80), A, [7, 3, 3] * 20 + [1], [7, 3, 3] * 20 + [2], 0, 5)
    reduction = presolve(problem)
    assert reduction.problem.A is problem.A
    assert reduction.problem.lower[0] == 1
    assert assert_restores(problem, reduction, interior_solution(reduction.problem)).error < 1e-8


def test_the_callers_arrays_are_untouched():
    problem, solution = planted(5, quadratic=True)
    arrays = [problem.c, problem.lower, problem.upper, problem.row_lower, problem.row_upper, problem.A.data, *solution]
    copies = [array.copy() for array in arrays]
    reduction = presolve(problem)
    reduction.restore(*reduction.restrict(*solution))
    assert all(map(np.array_equal, arrays, copies))


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="minimisation"):
        presolve(qp.Problem([1], maximize=True))
    with pytest.raises(ValueError, match="does not fit"):
        presolve(with_core(), random_classes(qp.Problem([1]), 0))


@needs_data
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "case",
    [f"netlib/{name}" for name in ["agg", "bore3d", "brandy", "ganges", "seba", "shell", "standata", "vtp.base"]]
    + ["dec/ken-07", "dec/pds-02", "smps/fxm2_6", "smps/pltexpA2_6", "smps/sgpf3y3", "smps/env_aggr"],
)
def test_public_problems(case):
    folder, name = case.split("/")
    entry = cases(folder)[name]
    path = entry["paths"][0]
    blocks = decomp.read(path if folder == "netlib" else path.parent)
    problem = as_minimisation(blocks.problem)
    reduction = presolve(problem, equal_blocks.structure(blocks, equal_blocks.classes_of(blocks)))
    assert_well_formed(reduction)
    assert sum(reduction.problem.shape) < 0.9 * sum(problem.shape)
    point = assert_restores(problem, reduction, interior_solution(reduction.problem), floor=1e-11)
    assert point.objective == pytest.approx(float(entry["optimum"]), rel=1e-7)
