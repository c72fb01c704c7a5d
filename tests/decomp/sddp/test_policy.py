"""Using a policy, and its file. `version-1.policy` is a file that users have, so it is never written anew."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import decomp
from tests.stage_cases import reservoir
from tests.support import highs

SAMPLE = Path(__file__).with_name("version-1.policy")
ALL_PATHS = [None, *np.indices((3, 3, 3)).reshape(3, -1)]


def program(stages=None, **options):
    return decomp.stochastic_program(stages or reservoir(), expand=False, **options)


def optimum(stages):
    return highs(decomp.stochastic_program(stages).problem)[1]


@pytest.fixture(scope="module")
def result():
    return decomp.solve(program(), "sddp", n_jobs=1)


def test_the_runs_keep_the_rows_and_cost_the_optimum(result):
    runs = result.policy.simulate(history=ALL_PATHS)
    level, inflow = runs.value("level"), np.array([20, 50, 80])[runs.outcomes[:, 1:]]
    assert np.diff(level) == pytest.approx(inflow - (runs.value("hydro") + runs.value("sp*"))[:, 1:])
    assert runs.costs == pytest.approx(runs.value("fuel") @ [50, 60, 70, 80])
    assert runs.mean == pytest.approx(optimum(reservoir())) and (runs.x[0] == result.x).all()


def test_a_seed_repeats_its_paths(result):
    runs, again, other = (result.policy.simulate(500, seed=seed) for seed in (1, 1, 2))
    assert (runs.costs == again.costs).all() and (runs.costs != other.costs).any()
    low, high = runs.interval(0.999)
    assert low < result.bound < high


def test_a_history_may_have_values_that_were_never_trained(result):
    inflows = np.array([[33.0, 0.0], [41.0, 0.0], [250.0, 0.0]])
    by_name = result.policy.simulate(history=[None, *({"water": row} for row in inflows)])
    by_stage = result.policy.simulate(history=[None, *(reservoir(4, row)[t] for t, row in enumerate(inflows, 1))])
    used = by_name.value("hydro") + by_name.value("spill")
    assert np.diff(by_name.value("level")) + used[:, 1:] == pytest.approx(inflows.T)
    assert by_stage.costs == pytest.approx(by_name.costs) and (by_name.outcomes[:, 1:] == -1).all()


def test_an_infeasible_path_costs_infinitely_much(result):
    runs = result.policy.simulate(history=[None, 0, {"water": [20, -900]}, 0])
    assert np.isinf(runs.costs).tolist() == [False, True]
    assert np.isnan(runs.value("level")[1]).tolist() == [False, False, True, True]


def test_decisions_follow_a_run(result):
    state, cost = None, 0.0
    for stage, outcome in enumerate([None, 0, 2, 1]):
        decision = result.policy.decide(stage, state, outcome)
        state, cost = decision.state, cost + decision.cost
    assert cost == pytest.approx(result.policy.simulate(history=[None, 0, 2, 1]).mean)
    last = result.policy.decide(3, {"level": 12}, {"water": 30})
    assert (last.value("fuel"), last.dual("demand"), last.future_cost) == pytest.approx((58, 80, 0))


@pytest.mark.parametrize("sense", [1, -1])
def test_the_marginal_value_is_the_slope_of_the_expected_cost(sense):
    stages = [replace(stage, c=sense * np.array(stage.c)) for stage in reservoir()]
    policy = decomp.solve(program(stages, maximize=sense < 0)).policy
    assert policy.marginal_value(3, [30]) == {"level": pytest.approx(-80 * sense * 2 / 3)}


def test_a_lagged_column_is_named_with_its_stage():
    first, second, third = reservoir(3)
    policy = decomp.solve(program([first, second, replace(third, T={0: third.T, 1: third.T})])).policy
    assert policy.state_names(2) == ["level@0", "level"]
    assert policy.decide(1, [7], 0).state["level@0"] == 7


def test_tables(result):
    pytest.importorskip("pandas")
    runs = result.policy.simulate(3)
    table = runs.to_frame().query("name == 'level'").pivot(index="path", columns="stage", values="value")
    assert (table.to_numpy() == runs.value("level")).all()
    assert runs.to_frame("costs").groupby("path")["cost"].sum().tolist() == pytest.approx(runs.costs)
    assert runs.to_frame("rows").query("name == 'water'")["dual"].tolist() == runs.dual("water").ravel().tolist()


def test_figures(result):
    runs = result.policy.simulate(50)
    assert decomp.plot.fan(runs, "level").axes[0].lines[0].get_ydata() == pytest.approx(
        np.median(runs.value("level"), 0)
    )
    assert decomp.plot.training(result).axes[0].lines[2].get_ydata()[-1] == result.bound


@pytest.mark.parametrize(
    ("use", "fault"),
    [
        (lambda policy: policy.decide(4), "stage must be"),
        (lambda policy: policy.decide(1, {"volume": 1}, 0), r"consists of \['level'\]"),
        (lambda policy: policy.decide(1, [5]), "say which one"),
        (lambda policy: policy.decide(1, [5], 3), "no outcome 3"),
        (lambda policy: policy.decide(1, [5], 0.5), "whole number"),
        (lambda policy: policy.decide(1, [5], {"demand": 3}), "'water' is random too"),
        (lambda policy: policy.decide(1, [-500], 0), "no decision"),
        (lambda policy: policy.decide(1, [5], decomp.Stage([1])), "0 rows and 1 columns"),
        (lambda policy: policy.simulate(history=[0, 0]), "each of the 4 stages"),
        (lambda policy: policy.simulate(history=[0, [0, 1], [0, 1, 2], 0]), "2 paths and with 3"),
        (lambda policy: policy.simulate(0), "count"),
        (lambda policy: policy.simulate(2).value("*l"), "matches both"),
    ],
)
def test_bad_uses_are_refused(result, use, fault):
    with pytest.raises(ValueError, match=fault):
        use(result.policy)


def test_a_saved_policy_runs_and_trains_as_the_original(tmp_path):
    early = decomp.solve(program(reservoir(6)), max_iter=2, cvar_alpha=0.5, cvar_weight=0.5, simulations=2)
    early.policy.save(tmp_path / "p")
    loaded = decomp.Policy.load(tmp_path / "p")
    before = loaded.simulate(20).costs
    later, again = (decomp.solve(loaded.program, warm_start=start) for start in (loaded, early))
    assert (before == early.policy.simulate(20).costs).all() and (before == loaded.simulate(20).costs).all()
    assert early.bound <= later.history[0].objective and later.bound == again.bound
    assert later.bound == pytest.approx(decomp.solve(loaded.program, cvar_alpha=0.5, cvar_weight=0.5).bound)


def test_cuts_serve_another_first_stage_and_nothing_else(result):
    fuller = reservoir(start=1800.0)
    assert decomp.solve(program(fuller), warm_start=result).bound == pytest.approx(optimum(fuller))
    with pytest.raises(ValueError, match="stage 1 differs in row_lower"):
        decomp.solve(program(reservoir(inflows=(20, 50, 90))), warm_start=result)
    with pytest.raises(ValueError, match="another cvar_alpha"):
        decomp.solve(program(), warm_start=result, cvar_weight=0.5)


def test_the_sample_of_version_1_still_loads():
    policy = decomp.Policy.load(SAMPLE)
    assert policy.simulate(history=ALL_PATHS).mean == pytest.approx(optimum(reservoir()))
    assert decomp.solve(program(), warm_start=policy, max_iter=1).bound == pytest.approx(optimum(reservoir()))


def test_a_failed_save_leaves_the_old_file(result, tmp_path, monkeypatch):
    def fill_the_disk(stream, **arrays):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    (path := tmp_path / "p").write_bytes(b"old")
    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    with pytest.raises(ValueError, match="no space left"):
        result.policy.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        (
            {"header": np.frombuffer(json.dumps({"format": "blockdecomp policy", "version": 2}).encode(), "u1")},
            "version 2",
        ),
        ({"1/cuts": np.array([{}], object)}, "damaged"),
        ({"1/cuts": np.ones((4, 2))}, "damaged"),
        ({"1/row_col": np.full(6, 99)}, "damaged"),
        ({"2/upper": np.ones((2, 4))}, "damaged"),
    ],
)
def test_a_changed_file_is_refused(tmp_path, changes, fault):
    with np.load(SAMPLE) as arrays:
        np.savez(tmp_path / "p.npz", **dict(arrays) | changes)
    with pytest.raises(ValueError, match=fault):
        decomp.Policy.load(tmp_path / "p.npz")


@pytest.mark.parametrize("length", [0, 100, -30])
def test_a_truncated_file_is_refused(tmp_path, length):
    (tmp_path / "p").write_bytes(SAMPLE.read_bytes()[:length])
    with pytest.raises(ValueError, match="no policy file, or is damaged"):
        decomp.Policy.load(tmp_path / "p")
