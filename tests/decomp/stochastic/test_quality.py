"""EVPI, VSS, CVaR and confidence bounds, against textbook values and separate HiGHS solves of each scenario."""

import re

import numpy as np
import pytest

import decomp
import qp
from decomp import Stage, stochastic
from tests.files import EXAMPLES
from tests.support import cases, highs, needs_data

YIELDS = np.array([[3, 3.6, 24], [2.5, 3, 20], [2, 2.4, 16]])


def farmer(maximize=False, yields=YIELDS, probability=None, offset=0.0):
    """Birge and Louveaux's farmer: plant wheat, corn and beets; then buy, sell, and sell beets beyond the quota."""
    sense = -1 if maximize else 1
    plant = Stage(sense * np.array([150, 230, 260]), [[1, 1, 1]], row_upper=500, col_names=["wheat", "corn", "beets"])
    trade = Stage(
        sense * np.array([238, 210, -170, -150, -36, -10]),
        [[1, 0, -1, 0, 0, 0], [0, 1, 0, -1, 0, 0], [0, 0, 0, 0, -1, -1]],
        row_lower=[200, 240, 0],
        upper=[np.inf] * 4 + [6000, np.inf],
        T=np.array([np.diag(y) for y in yields]),
        probability=probability,
    )
    return decomp.stochastic_program([plant, trade], offset, maximize)


def newsvendor(demand, maximize=False, price=3.0):
    """Buy at 1, and sell up to the demand."""
    sense = -1 if maximize else 1
    sell = Stage([-sense * price], [[1]], row_upper=0, upper=np.reshape(demand, (-1, 1)), T=[[-1]])
    return decomp.stochastic_program([Stage([sense], col_names=["order"]), sell], maximize=maximize)


@pytest.mark.parametrize("maximize", [False, True])
def test_the_farmers_textbook_values(maximize):
    program, sense = farmer(maximize), -1 if maximize else 1
    result = decomp.solve(program)
    assert stochastic.first_stage(program, result) == pytest.approx({"wheat": 170, "corn": 80, "beets": 250}, abs=1e-3)
    costs = stochastic.scenario_costs(program, result)
    assert sense * costs.cost == pytest.approx([-167_000, -109_350, -48_820], abs=0.02)
    assert sense * costs.expected == pytest.approx(-108_390, abs=0.005)
    assert costs.node.tolist() == [1, 2, 3] and costs.probability == pytest.approx(1 / 3)
    assert stochastic.evpi(program) == pytest.approx(7015.56, abs=0.008)
    assert stochastic.vss(program, result) == pytest.approx(1150, abs=0.005)
    planned = stochastic.evaluate(program, {"beets": 300, "wheat": 120, "corn": 80})
    assert sense * planned.cost == pytest.approx([-148_000, -118_600, -55_120], abs=0.02)


@needs_data
def test_the_farmer_from_smps_files():
    program = decomp.read(cases("smps")["farmer_pysp"]["paths"][0])
    assert stochastic.evpi(program) == pytest.approx(7015.56, abs=0.008)
    assert stochastic.vss(program) == pytest.approx(1150, abs=0.005)


def random_stages(seed, quadratic):
    """Three stages with random costs, demands and T. Returns a function from outcomes to a program, and their odds."""
    rng = np.random.default_rng(seed)
    data = [
        {
            "c": rng.uniform(1, 3, (count, 3)),
            "row_lower": rng.uniform(1, 6, (count, 2)),
            "T": rng.uniform(0, 1, (count, 2, 3)),
        }
        for count in (2, 3)
    ]
    odds = [rng.dirichlet(np.ones(count)) for count in (2, 3)]
    A, Q = rng.uniform(0.1, 1, (2, 3)), np.eye(3) + 0.5 if quadratic else None

    def program(pick=None, first=(0, np.inf)):
        stages = [Stage([0.7, 0.9, 0.5], [[1, 1, 1]], row_upper=6, lower=first[0], upper=first[1], Q=Q)]
        for t, random in enumerate(data):
            own = {**random, "probability": odds[t]} if pick is None else {k: pick(t, v) for k, v in random.items()}
            stages.append(Stage(A=A, Q=Q, **own))
        return decomp.stochastic_program(stages, offset=2.5)

    return program, odds


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_three_stages_against_separate_solves(seed, quadratic):
    make, odds = random_stages(seed, quadratic)
    program = make()
    optimum, result = highs(program.problem)[1], decomp.solve(program)
    alone = [
        odds[0][path[0]] * odds[1][path[1]] * highs(make(lambda t, values, path=path: values[path[t]]).problem)[1]
        for path in np.ndindex(2, 3)
    ]
    assert stochastic.evpi(program, result) == pytest.approx(optimum - sum(alone), abs=1e-5)
    x = qp.solve(make(lambda t, values: np.tensordot(odds[t], values, 1)).problem).x[:3]
    assert stochastic.vss(program, result) == pytest.approx(highs(make(first=(x, x)).problem)[1] - optimum, abs=1e-5)
    costs = stochastic.scenario_costs(program, result)
    assert costs.probability @ costs.cost == pytest.approx(optimum, abs=1e-5)


def test_the_order_of_rows_and_columns_does_not_matter():
    program = farmer()
    p, rng = program.problem, np.random.default_rng(0)
    i, j = rng.permutation(p.shape[0]), rng.permutation(p.shape[1])
    mixed = qp.Problem(p.c[j], p.A[i][:, j], p.row_lower[i], p.row_upper[i], p.lower[j], p.upper[j])
    mixed = decomp.BlockProblem(mixed, program.row_block[i], program.col_block[j], None, program.probability)
    assert stochastic.evpi(mixed) == pytest.approx(7015.56, abs=0.008)
    assert sorted(stochastic.first_stage(mixed, decomp.solve(mixed)).values()) == pytest.approx(
        [80, 170, 250], abs=1e-3
    )


def test_costs_that_join_two_stages():
    """Minimise E (x - y)^2 + x^2 with y fixed at 0 or 4: x = 1 costs 2 or 10, and x = y / 2 costs 0 or 8."""
    Q = [[4, -1, -1], [-1, 1, 0], [-1, 0, 1]]
    problem = qp.Problem(np.zeros(3), lower=[-9, 0, 4], upper=[9, 0, 4], Q=Q)
    program = decomp.BlockProblem(problem, 0, [0, 1, 2], None, [1, 0.5, 0.5])
    assert stochastic.scenario_costs(program, decomp.solve(program)).cost == pytest.approx([2, 10], abs=1e-4)
    assert stochastic.evaluate(program, [2]).cost == pytest.approx([8, 8])
    assert stochastic.evpi(program) == pytest.approx(2, abs=1e-6)


def test_a_row_on_an_expectation_stays():
    """Cover a need of 1 or 3 by x at 2 or y at 1, with E y <= 0.5: x = 2 now, or E x = 1.5 with foresight."""
    A = [[1, 1, 0], [1, 0, 1], [0, 0.5, 0.5]]
    problem = qp.Problem([2, 0.5, 0.5], A, [1, 3, -np.inf], [np.inf, np.inf, 0.5])
    program = decomp.BlockProblem(problem, [1, 2, 0], [0, 1, 2], None, [1, 0.5, 0.5])
    assert stochastic.evpi(program) == pytest.approx(4.5 - 3.5, abs=1e-6)
    assert stochastic.vss(program) == np.inf
    with pytest.raises(ValueError, match="row 2 links them"):
        stochastic.confidence_bounds(lambda scenarios, seed: program, 2)


@pytest.mark.parametrize("maximize", [False, True])
def test_infeasible_decisions_are_infinitely_bad(maximize):
    sense = -1 if maximize else 1
    cover = Stage([sense], [[1]], row_lower=[[1], [5]], upper=1, T=[[1]])
    program = decomp.stochastic_program([Stage([sense / 2], upper=9), cover], maximize=maximize)
    assert stochastic.vss(program) == np.inf
    for decision in ([3.9], [10]):
        costs = stochastic.evaluate(program, decision)
        assert costs.expected == sense * np.inf and np.isnan(costs.cost).all()
    for decision in ([4], [4 - 1e-6]):
        assert stochastic.evaluate(program, decision).expected == pytest.approx(sense * 2.5, abs=1e-5)
    assert stochastic.evaluate(farmer(maximize), [200, 200, 200]).expected == sense * np.inf


@needs_data
@pytest.mark.filterwarnings("ignore:.*the probabilities")
@pytest.mark.parametrize("name", ["4node_16", "fxm3_6"])
def test_an_optimal_decision_on_the_edge_of_feasibility_costs_the_optimum(name):
    case = cases("smps")[name]
    program = decomp.read(case["paths"][0])
    decision = stochastic.first_stage(program, decomp.solve(program))
    assert stochastic.evaluate(program, decision).expected == pytest.approx(float(case["optimum"]), rel=1e-6)


def test_foresight_can_be_worth_any_amount():
    sell = Stage([[-1.5], [0]], [[1]], row_upper=0, T=[[-1]])
    assert stochastic.evpi(decomp.stochastic_program([Stage([1]), sell])) == np.inf


def test_a_scenario_of_probability_zero():
    program = farmer(yields=[*YIELDS, YIELDS[0]], probability=[1 / 3, 1 / 3, 1 / 3, 0])
    result = decomp.solve(program)
    assert np.isnan(stochastic.scenario_costs(program, result).cost).tolist() == [False, False, False, True]
    assert stochastic.evpi(program, result) == pytest.approx(7015.56, abs=0.008)
    assert stochastic.vss(program, result) == pytest.approx(1150, abs=0.005)


def test_one_stage_has_nothing_to_learn():
    program = decomp.stochastic_program([Stage([1, 2], [[1, 1]], row_lower=1)])
    assert (stochastic.evpi(program), stochastic.vss(program)) == pytest.approx((0, 0), abs=1e-6)


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(("alpha", "weight"), [(0.75, 1), (0.5, 0.3), (0.9, 0)])
def test_cvar_against_a_search_over_all_orders(alpha, weight, maximize):
    demand = np.random.default_rng(1).uniform(10, 100, 20)
    program = newsvendor(demand, maximize)
    program.problem.offset = -7.0 if maximize else 7.0
    costs = np.sort(7 + demand[:, None] - 3 * np.minimum(demand[:, None], demand), axis=1)  # a row per order
    measure = (1 - weight) * costs.mean(axis=1) + weight * costs[:, round(20 * alpha) :].mean(axis=1)
    averse = stochastic.cvar(program, alpha, weight)
    result = decomp.solve(averse)
    assert result.objective == pytest.approx(-measure.min() if maximize else measure.min(), abs=1e-5)
    assert stochastic.first_stage(program, result) == pytest.approx({"order": demand[measure.argmin()]}, abs=1e-3)
    assert np.array_equal(averse.parent, program.parent) and not (averse.row_block == 0).any()


def test_cvar_over_three_stages():
    program = random_stages(0, False)[0]()
    averse = stochastic.cvar(program, 0.6, 0.8)
    result = decomp.solve(averse)
    costs = stochastic.scenario_costs(program, result)
    tail = min(v + costs.probability @ np.maximum(costs.cost - v, 0) / 0.4 for v in costs.cost)
    assert result.objective == pytest.approx(0.2 * costs.expected + 0.8 * tail, abs=1e-6)
    assert result.objective == pytest.approx(highs(averse.problem)[1], abs=1e-6)


@pytest.mark.parametrize("maximize", [False, True])
def test_bounds_hold_a_known_optimum(maximize):
    """With demand uniform on [0, 90], the best order is 60 and earns 60."""

    def sample(scenarios, seed):
        return newsvendor(np.random.default_rng(seed).uniform(0, 90, scenarios), maximize)

    bounds = stochastic.confidence_bounds(sample, 400, 6, confidence=0.99, n_jobs=3)
    low, high = bounds.interval
    assert low < (60 if maximize else -60) < high < low + 20
    assert bounds.decision == pytest.approx({"order": 60}, abs=3)
    assert bounds == stochastic.confidence_bounds(sample, 400, 6, confidence=0.99, n_jobs=1)


def test_the_margin_is_students():
    """One certain demand d earns 2d. With two degrees of freedom, t at 97.5% is 4.3027."""
    drawn = {}

    def sample(scenarios, seed):
        drawn[scenarios, seed] = seed % 10
        return newsvendor([seed % 10])

    bounds = stochastic.confidence_bounds(sample, 1, 3, evaluation_scenarios=2)
    optima = [-2 * demand for (scenarios, _), demand in drawn.items() if scenarios == 1]
    assert len({seed for _, seed in drawn}) == 6
    assert bounds.lower == pytest.approx((np.mean(optima), 4.3027 * np.std(optima, ddof=1) / 3**0.5), rel=1e-4)


@needs_data
@pytest.mark.parametrize(("name", "scenarios", "width"), [("20term", 40, 0.03), ("ssn", 64, 1.2)])
def test_bounds_agree_with_the_published_ones(name, scenarios, width):
    case = cases("smps")[name]
    lower, lower_margin, upper, upper_margin = map(float, re.findall(r"[\d.]+", case["published"]))
    low, high = stochastic.confidence_bounds(case["paths"][0], scenarios, 5).interval
    assert low <= lower - lower_margin and upper + upper_margin <= high
    assert high - low <= width * upper


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_failed_replication_stops_the_rest(error):
    calls = []

    def sample(scenarios, seed):
        calls.append(seed)
        if len(calls) == 3:
            raise error
        return newsvendor([1, 2, 3])

    with pytest.raises(error):
        stochastic.confidence_bounds(sample, 3, 1000, n_jobs=2)
    assert len(calls) < 100


def test_bad_input():
    program = farmer()
    result = decomp.solve(program)
    impossible = decomp.stochastic_program([Stage([1], [[1]], row_upper=-1), Stage([[1], [2]])])
    uneven = decomp.BlockProblem(qp.Problem([1, 1, 1, 1]), 0, [0, 1, 2, 2], None, [1, 0.5, 0.5])
    for message, call in {
        "needs a stochastic program": lambda: stochastic.evpi(decomp.models.multicommodity_flow(2, 4)),
        "stochastic program is infeasible": lambda: stochastic.vss(impossible),
        "holds no solution": lambda: stochastic.first_stage(impossible, decomp.solve(impossible)),
        "has 21 columns": lambda: stochastic.scenario_costs(impossible, result),
        "must be optimal": lambda: stochastic.evpi(program, decomp.solve(program, max_iter=1)),
        "solve of this program": lambda: stochastic.evpi(impossible, result),
        "no mean scenario": lambda: stochastic.vss(uneven),
        "lacks a value for 'beets'": lambda: stochastic.evaluate(program, {"wheat": 1, "corn": 1}),
        "called 'rye'": lambda: stochastic.evaluate(program, {"wheat": 1, "corn": 1, "beets": 1, "rye": 1}),
        "decision has shape": lambda: stochastic.evaluate(program, [1, 2]),
        "alpha": lambda: stochastic.cvar(program, 1),
        "weight": lambda: stochastic.cvar(program, 0.9, 2),
        "linear objective": lambda: stochastic.cvar(random_stages(0, True)[0]()),
        "two stages, not 3": lambda: stochastic.confidence_bounds(lambda n, seed: random_stages(0, False)[0](), 6),
        "replications": lambda: stochastic.confidence_bounds(EXAMPLES / "bakery", 5, 1),
        "nothing to sample": lambda: stochastic.confidence_bounds(EXAMPLES / "workshops.mps", 5),
        "source must be": lambda: stochastic.confidence_bounds(program, 5),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(RuntimeError, match="iteration_limit"):
        stochastic.evpi(program, max_iter=1)
