import pickle

import numpy as np
import pytest

import decomp
import qp
from decomp.drivers.benders import Options, recourse, solve
from decomp.models import capacity_expansion
from decomp.parallel.workers import Threads
from qp.run import Run
from qp.settings import Settings
from tests.block_cases import SHAPES, random_blocks
from tests.support import assert_optimal, cases, highs, needs_data


def benders(P, **options):
    return decomp.solve(P, method="benders", **{"n_jobs": 1, **options})


def changed(P, **data):
    p = P.problem
    given = {name: getattr(p, name) for name in ("c", "A", "row_lower", "row_upper", "lower", "upper", "maximize")}
    return decomp.BlockProblem(qp.Problem(**{**given, **data}), P.row_block, P.col_block, P.parent, P.probability)


def without_linking_rows(shape, seed):
    """The rows of the root lose their entries in the blocks, and their bounds move with them."""
    P = random_blocks(shape, seed)
    p, x = P.problem, decomp.solve(P, method="direct").x
    cut = p.A.toarray() * np.outer(P.row_block == 0, P.col_block > 0)
    slack = 1e-3 * (P.row_block == 0)
    return changed(P, A=p.A - cut, row_lower=p.row_lower - cut @ x - slack, row_upper=p.row_upper - cut @ x + slack)


def newsvendor(demand, probability, price=3.0, salvage=None):
    """Buy x at 1, and sell at most x and at most the demand. With `salvage`, the rest is sold at that price."""
    count = len(demand)
    A = np.hstack([-np.ones((count, 1)), np.kron(np.eye(count), [1.0, 1.0])])
    cost = np.append(1.0, np.kron(probability, [-price, -(salvage or 0.0)]))
    upper = np.append(np.inf, np.column_stack([demand, np.full(count, np.inf)]))
    nodes = np.arange(1, count + 1)
    problem = qp.Problem(cost, A, 0.0, 0.0, upper=upper)
    return decomp.BlockProblem(problem, nodes, np.append(0, nodes.repeat(2)), None, np.append(1.0, probability))


@pytest.fixture(scope="module")
def capacity():
    P = capacity_expansion(24, regions=2, periods=4, emission_cap=None)
    return P, highs(P.problem)[1]


@pytest.mark.parametrize("shape", sorted(set(SHAPES) - {"flat"}))
def test_every_status_agrees_with_highs(shape):
    for seed in range(12):
        P, rng = without_linking_rows(shape, seed), np.random.default_rng(seed)
        p = P.problem
        if seed % 3 == 1:
            P = changed(P, c=rng.normal(size=p.c.size))
        elif seed % 3 == 2:
            shift = rng.normal(size=p.shape[0])
            P = changed(P, row_lower=p.row_lower + shift, row_upper=p.row_upper + shift)
        result, (status, optimum) = benders(P, tol=1e-8), highs(P.problem)
        if status == "optimal":
            assert_optimal(P.problem, result, optimum, 1e-8)
        else:
            assert result.status in status and result.ray is not None


@pytest.mark.parametrize("options", [{}, {"groups": 1}, {"groups": 5}, {"sample": 0}, {"sample": 10}, {"radius": 1e-6}])
def test_options_change_the_way_but_not_the_answer(capacity, options):
    P, optimum = capacity
    result = benders(P, tol=1e-8, **options)
    assert_optimal(P.problem, result, optimum, 1e-8)
    assert ("sample_rounds" in result.info) == (options.get("sample") != 0)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_of_costs_and_rows_do_not_matter(capacity, scale):
    P, optimum = capacity
    p = P.problem
    result = benders(changed(P, c=scale * p.c))
    assert result.status == "optimal" and result.objective == pytest.approx(scale * (optimum - p.offset), rel=2e-6)
    result = benders(changed(P, A=scale * p.A, row_lower=scale * p.row_lower, row_upper=scale * p.row_upper))
    assert result.status == "optimal" and result.objective == pytest.approx(optimum - p.offset, rel=2e-6)


def test_a_maximisation_has_its_own_signs(capacity):
    P = changed(capacity[0], c=-capacity[0].problem.c, maximize=True)
    assert_optimal(P.problem, benders(P), highs(P.problem)[1])


def test_a_first_stage_that_is_unbounded_alone_is_held_by_the_blocks():
    P = newsvendor([1e6, 2e6, 3e6], [0.3, 0.3, 0.4])
    result = benders(P)
    assert_optimal(P.problem, result, highs(P.problem)[1])
    assert result.x[0] == pytest.approx(3e6)


def test_a_direction_of_the_first_stage_is_proved_unbounded():
    result = benders(newsvendor([1.0, 2.0], [0.5, 0.5], salvage=1.5))
    assert result.status == "unbounded" and result.ray[0] > 0


def test_a_scenario_of_probability_zero_still_constrains():
    P = newsvendor(np.arange(1.0, 21.0), np.append(np.full(19, 1 / 19), 0.0))
    lower = P.problem.lower.copy()
    lower[-2] = 18.5
    P = changed(P, lower=lower)
    result = benders(P, tol=1e-8)
    assert_optimal(P.problem, result, highs(P.problem)[1], 1e-8)
    assert result.x[0] == pytest.approx(18.5)


def test_an_infeasible_block_is_named():
    problem = qp.Problem([1, 1, 1], [[1, 1, 0], [0, 0, 1]], [1, 5], upper=3.0)
    result = benders(decomp.BlockProblem(problem, [1, 2], [0, 1, 2]))
    assert result.status == "infeasible" and result.message.startswith("block 2 is infeasible; row ")


def test_blocks_that_disagree_on_the_first_stage_are_infeasible():
    problem = qp.Problem([1, 1, 1], [[1, 1, 0], [1, 0, 1]], [5, 1], [6, 2], upper=[9, 1, 1])
    result = benders(decomp.BlockProblem(problem, [1, 2], [0, 1, 2]))
    assert result.status == "infeasible" and "first-stage" in result.message and result.ray.all()


def test_a_warm_start_saves_rounds(capacity):
    P, _ = capacity
    first = benders(P)
    assert benders(P, warm_start=first).iterations == 0
    P = changed(P, c=P.problem.c * np.where(P.col_block == 0, 1.01, 1.0))
    warm, cold = benders(P, warm_start=first), benders(P, sample=0)
    assert_optimal(P.problem, warm, cold.objective, 2e-6)
    assert warm.iterations < cold.iterations


@pytest.mark.parametrize("workers", [(1, 2), (2, 1)])
def test_a_warm_start_resumes_each_block_from_its_own_basis(capacity, workers, monkeypatch):
    monkeypatch.setattr(recourse, "_LEAST_SHARD", 1)
    P, p = capacity[0], capacity[0].problem
    first = decomp.solve(P, "benders", n_jobs=workers[0])
    factor = np.where(p.row_lower == p.row_upper, 1.01, 1.0)
    busier = P.replace(row_lower=factor * p.row_lower, row_upper=factor * p.row_upper, c=1.001 * p.c)
    resumed, forgetful = (
        decomp.solve(busier, "benders", n_jobs=workers[1], warm_start=start)
        for start in (first, pickle.loads(pickle.dumps(first)))
    )
    assert_optimal(busier.problem, resumed, forgetful.objective, 2e-6)
    assert resumed.info["pivots"] < 0.7 * forgetful.info["pivots"]

    A = p.A.copy()
    A.data *= np.random.default_rng(0).uniform(0.5, 2, A.nnz)
    other = P.replace(A=A, upper=np.inf)
    assert_optimal(other.problem, decomp.solve(other, "benders", warm_start=first), highs(other.problem)[1], 2e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_chain_of_what_ifs_keeps_valid_cuts(seed, monkeypatch):
    monkeypatch.setattr(recourse, "_LEAST_SHARD", 1)
    rng = np.random.default_rng(seed)
    P = capacity_expansion(12, 2, 3, emission_cap=None, seed=seed) if seed % 2 else without_linking_rows("tree", seed)
    result, p = benders(P), P.problem
    for n_jobs in (2, 1, 2):
        up, down = rng.uniform(0, 0.02, (2, p.shape[0]))
        if seed % 2:
            P = P.replace(row_lower=(1 + up - down) * p.row_lower, row_upper=(1 + up - down) * p.row_upper)
        else:
            P = P.replace(row_lower=p.row_lower - down, row_upper=p.row_upper + up)
        result = benders(P, warm_start=result, n_jobs=n_jobs)
        status, optimum = highs(P.problem)
        assert result.status == status == ("unbounded" if seed == 4 else "optimal")
        if status == "optimal":
            assert_optimal(P.problem, result, optimum, 2e-6)


@pytest.mark.parametrize("refining", [0, 100])  # so many further rounds outlast the search
def test_kept_cuts_save_rounds_but_only_for_the_same_costs(capacity, monkeypatch, refining):
    P, p = capacity[0], capacity[0].problem
    with monkeypatch.context() as patch:
        patch.setattr(Run, "_worth_refining", lambda *_: refining)
        first, factor = benders(P), np.random.default_rng(0).uniform(0.98, 1.02, p.shape[0])
    moved = P.replace(row_lower=factor * p.row_lower, row_upper=factor * p.row_upper)
    resumed, forgetful = (benders(moved, warm_start=start) for start in (first, pickle.loads(pickle.dumps(first))))
    assert_optimal(moved.problem, resumed, highs(moved.problem)[1], 2e-6)
    assert resumed.iterations < forgetful.iterations

    monkeypatch.setattr(recourse.Recourse, "take_multipliers", lambda *_: pytest.fail("stale cuts were taken"))
    cheaper = P.replace(c=np.where(P.col_block > 0, 0.5, 1) * p.c)
    assert_optimal(cheaper.problem, benders(cheaper, warm_start=first), highs(cheaper.problem)[1], 2e-6)


def test_limits_return_the_best_feasible_point(capacity):
    P, optimum = capacity
    result = benders(P, max_iter=2)
    assert (result.status, result.iterations) == ("iteration_limit", 2)
    assert result.primal_residual < 1e-8 and optimum < result.objective < 1.2 * optimum
    assert benders(P, callback=lambda record: True).status == "interrupted"
    assert benders(P, time_limit=0).status == "time_limit"


class Apart(Threads):
    """Workers that pass everything through pickle, as those in other processes would."""

    def place(self, make, arguments):
        shards = super().place(make, pickle.loads(pickle.dumps(arguments)))
        direct = shards.run_each
        shards.run_each = lambda step, own: pickle.loads(pickle.dumps(direct(step, pickle.loads(pickle.dumps(own)))))
        return shards


def test_workers_without_shared_memory_reach_the_same_bits(capacity, monkeypatch):
    monkeypatch.setattr(recourse, "_LEAST_SHARD", 1)
    monkeypatch.setattr("decomp.parallel.pausable._SLICE", 0.0)
    P, _ = capacity
    alone, run = benders(P), Run(P.problem, "benders", Settings(1e-6, 100))
    with Apart(3) as workers:
        together = run.execute(lambda: solve(run, P, workers, Options()))
    assert together.status == "optimal"
    assert np.array_equal(alone.x, together.x) and np.array_equal(alone.y, together.y)


def test_what_does_not_apply_is_refused():
    with pytest.raises(ValueError, match=r"row \d+ links the blocks' columns.*schur"):
        benders(random_blocks("both", 0))
    with pytest.raises(ValueError, match=r"no blocks.*direct"):
        benders(random_blocks("flat", 0))
    with pytest.raises(ValueError, match="linear programs only"):
        benders(random_blocks("columns", 0, quadratic=True))
    for name, value in (("groups", 0), ("sample", -1), ("radius", 0.0)):
        with pytest.raises(ValueError, match=name):
            benders(random_blocks("columns", 0), **{name: value})


@needs_data
@pytest.mark.filterwarnings("ignore::decomp.io.text.FileWarning")
@pytest.mark.parametrize(
    "name", ["stormG2_27", "fxm2_16", "pltexpA3_6", "lands_3stage_indep", "4node_16", "baa99", "sgpf5y3", "chem"]
)
def test_public_problems_reach_their_optima(name):
    case = cases("smps")[name]
    P = decomp.read(case["paths"][0])
    assert_optimal(P.problem, benders(P, tol=1e-8), float(case["optimum"]), 1e-8)
