"""Training: bounds and endings against the expanded tree, and what is refused."""

import json
from dataclasses import replace

import numpy as np
import pytest

import decomp
from decomp.cli import main
from decomp.sddp import evaluation, fallback, solver
from decomp.sddp.cuts import Cuts
from qp.problem import derive
from tests.files import EXAMPLES
from tests.stage_cases import nested_optimum, random_stages, reservoir
from tests.support import cases, highs, needs_data

INF = np.inf


def train(stages, *program, **options):
    return decomp.solve(decomp.stochastic_program(stages, *program, expand=False), "sddp", **{"n_jobs": 1} | options)


@pytest.fixture
def unwalkable(monkeypatch):
    """Makes a small tree end as a large one does, so that its optimum is still known."""
    monkeypatch.setattr(evaluation, "_MAX_NODES", 0)


def agrees_with_the_tree(seed):
    """Returns the tree's status."""
    stages, maximize = random_stages(seed, bounded=seed % 2 == 0, complete=seed % 4 == 3), seed % 3 == 0
    weight = (0, 0, 0, 0.4, 0.9 if seed % 2 else 1)[seed % 5]  # for a ray under a weight of 1, see below
    tree = decomp.stochastic_program(stages, 3.0, maximize)
    status, optimum = nested_optimum(tree, 0.7, weight) if weight else highs(tree.problem)
    result = train(stages, 3.0, maximize, cvar_alpha=0.7, cvar_weight=weight)
    if status != "optimal":
        feasible = highs(derive(tree.problem, c=0 * tree.problem.c))[0] == "optimal"
        assert result.status == ("unbounded" if feasible else "infeasible"), seed
        assert result.bound == result.objective == (-INF if feasible != maximize else INF)
        return result.status
    assert result.status == "converged", seed
    assert (result.bound, result.objective) == pytest.approx((optimum, optimum), rel=2e-6), seed
    beyond = (-1 if maximize else 1) * (np.array([record.objective for record in result.history]) - optimum)
    assert beyond.max() < 1e-8 * (1 + abs(optimum)), seed
    return status


def test_random_programs_agree_with_their_trees():
    assert {agrees_with_the_tree(seed) for seed in range(80)} == {"optimal", "infeasible", "unbounded"}


def test_highs_can_stand_in_for_every_solve(monkeypatch):
    monkeypatch.setattr(solver, "sweep", lambda *arguments: arguments[-2])
    assert {agrees_with_the_tree(seed) for seed in range(12)} == {"optimal", "infeasible", "unbounded"}


def test_a_false_ray_from_highs_is_not_believed(monkeypatch):
    """HiGHS has been seen to call a stage with steep cuts unbounded, with a ray that breaks its bounds."""

    class Hasty(fallback.Simplex):
        def __init__(self, c, A, row_bounds, bounds, tol):
            super().__init__(c, A, row_bounds, bounds, tol)
            self.false_ray = -c if tol < 1e-7 else None

        def solve(self, check_limits):
            if self.false_ray is None:
                return super().solve(check_limits)
            self.ray = self.false_ray
            return fallback.Outcome.UNBOUNDED

    monkeypatch.setattr(solver, "sweep", lambda *arguments: arguments[-2])
    monkeypatch.setattr(fallback, "Simplex", Hasty)
    result, optimum = train(reservoir(2)), highs(decomp.stochastic_program(reservoir(2)).problem)[1]
    assert (result.status, result.bound) == ("converged", pytest.approx(optimum))


def test_the_first_stage_is_the_trees():
    stages = reservoir()
    result, whole = train(stages), decomp.stochastic_program(stages).problem
    lower, upper = whole.lower.copy(), whole.upper.copy()
    lower[:4] = upper[:4] = result.x
    assert highs(derive(whole, lower=lower, upper=upper))[1] == pytest.approx(highs(whole)[1])
    assert result.value("hydro") + result.value("fuel") == pytest.approx(100)
    wetter = highs(decomp.stochastic_program(reservoir(start=100.01)).problem)[1]
    assert result.dual("water") == pytest.approx((wetter - highs(whole)[1]) / 0.01)
    assert result.interval == (result.objective, result.objective)


def test_a_ray_that_a_much_later_stage_stops():
    borrow = decomp.Stage([-1.0])
    wait = decomp.Stage([0.0], [[1]], 0, 0, T=[[-1]])
    repay = decomp.Stage([[2.0], [4.0]], [[1]], row_lower=-7, T=[[-1]])
    result = train([borrow, *[wait] * 30, repay])
    assert (result.status, result.bound, result.x[0]) == ("converged", pytest.approx(-7), pytest.approx(7))


def test_a_sampled_ending_has_an_interval_about_the_optimum(unwalkable):
    stages = reservoir(5)
    result, optimum = train(stages, confidence=0.999), highs(decomp.stochastic_program(stages).problem)[1]
    low, high = result.interval
    assert result.status == "converged" and result.bound == pytest.approx(optimum)
    assert low < optimum < high < 1.05 * optimum and result.objective == pytest.approx((low + high) / 2)
    assert result.info["simulations"] == 2000


def test_a_rare_infeasible_path_is_found_and_repaired(unwalkable):
    stock = decomp.Stage([1.0])
    use = decomp.Stage([0.0], [[1]], [0, -5], [0, -5], T=[[-1]], probability=[0.95, 0.05])
    result = train([stock, use, use, use])
    assert (result.status, result.bound) == ("converged", pytest.approx(15))


def test_unboundedness_is_not_claimed_without_feasibility(unwalkable):
    result = train([*reservoir(), decomp.Stage([-1.0])])
    assert result.status == "inaccurate" and "not proved" in result.message and result.bound == -INF


@pytest.mark.parametrize(("chance", "status"), [(0.8, "unbounded"), (0.6, "inaccurate")])
def test_a_ray_proves_nothing_unless_it_reaches_the_tail(chance, status):
    stages = [decomp.Stage([1.0]), decomp.Stage([[-1.0], [1.0]], probability=[chance, 1 - chance])]
    result = train(stages, cvar_alpha=0.7, cvar_weight=1)
    assert (result.status, result.bound) == (status, -INF)


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iter": 3}, "iteration_limit"), ({"callback": lambda record: True}, "interrupted")]
)
def test_a_limit_leaves_a_bound_and_a_policy(limit, status):
    result = train(reservoir(8), simulations=100, **limit)
    assert result.status == status and result.bound < result.interval[1] and result.policy.simulate(5).mean > 0


def test_training_ends_when_no_cut_can_close_the_gap(monkeypatch):
    monkeypatch.setattr("decomp.sddp.cuts._PROGRESS", 0.05)
    result, optimum = train(reservoir(5)), highs(decomp.stochastic_program(reservoir(5)).problem)[1]
    assert result.status == "inaccurate" and result.iterations < 100 and result.bound < optimum <= result.objective


def test_a_state_just_outside_a_feasibility_cut_is_taken():
    """The stage before may miss a cut by four times `TOL`, and would never move if that counted as infeasible."""
    stages = [decomp.Stage([1.0]), decomp.Stage([0.0], [[1]], 1, upper=0, T=[[1]])]
    assert train(stages).policy.decide(1, [1 - 5e-8]).cost == 0


def test_no_time_leaves_no_bound():
    result = train(reservoir(), time_limit=0)
    assert (result.status, result.bound, result.policy) == ("time_limit", -INF, None)


def test_a_seed_gives_the_same_digits_on_any_workers(monkeypatch):
    monkeypatch.setattr(solver, "_PIECE", 40)
    stages, options = reservoir(6, np.linspace(5, 95, 17)), {"max_iter": 12, "paths": 2, "simulations": 40}
    one, three, other = (train(stages, n_jobs=n, seed=seed, **options) for n, seed in ((1, 4), (3, 4), (1, 5)))
    assert (one.bound, one.interval, *one.path_costs) == (three.bound, three.interval, *three.path_costs)
    assert one.interval != other.interval


def test_selection_drops_cuts_and_keeps_the_bound():
    stages = reservoir(10, np.linspace(5, 95, 8) ** 1.01)
    few, every = (train(stages, max_iter=90, tol=1e-9, simulations=2, cut_selection=on) for on in (True, False))
    assert few.info["cuts"] < 0.8 * every.info["cuts"] and few.bound == pytest.approx(every.bound, rel=1e-3)


def test_selection_keeps_the_highest_cut_at_each_witness():
    cuts = Cuts.none(1).with_cut(np.array([1.0, -9.0]), 0.0, np.array([10.0, 1.0]), lasting=True)
    for slope, level, state in ((0, 1, 0), (-1, 3, 0), (1, 0, 5)):
        cuts = cuts.with_cut(np.array([slope, level], float), 1.0, np.array([state, 1.0]), lasting=False)
    assert cuts.selected().table.T.tolist() == [[1, -9, 0], [-1, 3, 1], [1, 0, 1]]


def test_smps_stages_agree_with_their_tree():
    unexpanded, tree = (decomp.read(EXAMPLES / "bakery", expand=expand) for expand in (False, True))
    assert decomp.solve(unexpanded).bound == pytest.approx(highs(tree.problem)[1])
    assert decomp.read(EXAMPLES / "bakery", scenarios=2, expand=False).outcomes == [1, 2]


@needs_data
@pytest.mark.filterwarnings("ignore:.*probabilities")
@pytest.mark.parametrize(("folder", "name"), [("multistage", "brazil_3"), ("smps", "pltexpA3_16"), ("smps", "fxm3_6")])
def test_public_programs(folder, name):
    case = cases(folder)[name]
    result = decomp.solve(decomp.read(case["paths"][0], expand=False), "sddp")
    assert result.status == "converged" and result.bound == pytest.approx(float(case["optimum"]), rel=2e-6)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"Q": np.eye(4)}, "stage 1: its cost is quadratic"),
        ({"parent": [0, 0, 0]}, "stage 1: parent"),
        ({"c": [0, np.nan, 0, 0]}, "stage 1: the cost of column fuel is NaN"),
        ({"lower": [[0] * 4, [0] * 4, [0, 0, 0, 300]]}, "stage 1: column level admits no value in outcome 2"),
    ],
)
def test_stages_are_refused_by_name(change, fault):
    first, second = reservoir(2)
    with pytest.raises(ValueError, match=fault):
        train([first, replace(second, **change)])


@pytest.mark.parametrize("option", [{"cvar_alpha": 1}, {"cvar_weight": [1, 1]}, {"paths": 0}, {"subsolver": "barnes"}])
def test_bad_options_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        train(reservoir(), **option)


def test_each_form_names_the_other(tmp_path):
    with pytest.raises(ValueError, match="expand=False"):
        decomp.solve(decomp.stochastic_program(reservoir()), "sddp")
    with pytest.raises(ValueError, match="use sddp"):
        decomp.solve(decomp.stochastic_program(reservoir(), expand=False), "schur")
    with pytest.raises(ValueError, match="expand=False and solve them by sddp"):
        decomp.stochastic_program(reservoir(40))
    with pytest.raises(ValueError, match="--method sddp"):
        decomp.read(EXAMPLES / "bakery", limits=decomp.Limits(max_scenarios=2))
    with pytest.raises(ValueError, match="only a stochastic program"):
        decomp.read(EXAMPLES / "workshops.mps", expand=False)


@needs_data
def test_a_thin_sample_names_sddp():
    with pytest.warns(UserWarning, match="too few outcomes.*--method sddp"):
        decomp.read(cases("multistage")["hydro_12"]["paths"][0], scenarios=20)


def test_the_command(tmp_path, capsys):
    policy, table, figure = (tmp_path / name for name in ("bakery.policy", "bakery.csv", "bakery.png"))
    command = ["solve", str(EXAMPLES / "bakery"), "--method", "sddp", "--json", "--quiet"]
    assert main([*command, "--max-iter", "1", "--save-policy", str(policy)]) == 1
    assert json.loads(capsys.readouterr().out)["status"] == "iteration_limit"
    assert main([*command, "--load-policy", str(policy), "--solution", str(table), "--plot", str(figure)]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert facts["bound"] == pytest.approx(highs(decomp.read(EXAMPLES / "bakery").problem)[1])
    assert facts["status"] == "converged" and "column," in table.read_text() and figure.stat().st_size > 10_000
    assert main([*command[:2], "--cvar-alpha", "0.9"]) == 2 and "needs --method sddp" in capsys.readouterr().err
