"""What one start hands on to the next."""

from functools import cache

import numpy as np
import pytest

import decomp
from qp.ipm import start, strategy
from qp.ipm.newton import NewtonSystem
from qp.ipm.path import Path, Steps
from qp.ipm.tuning import TUNING
from tests.energy_cases import with_more_demand
from tests.support import assert_optimal


@cache
def what_if():
    model = decomp.models.capacity_expansion(4, 2, 6, seed=2)
    return with_more_demand(model, 0), decomp.solve(model, "schur")


def solve_warm(monkeypatch, trial_step, jams=True):
    """Solves with a given length of the trial step, and returns the mu of each warm attempt."""
    changed, earlier = what_if()
    centred, pursued, centre, predict, pursue = [], [], start._centre, Path.predict, strategy.pursue_to_the_end

    def trial(path):
        monkeypatch.setattr(Path, "predict", predict)
        path._regularisation.increase()
        return predict(path)._replace(steps=Steps(trial_step, trial_step))

    def attempt(engine, attempt, tried=None):
        path = attempt.path
        if path.warm:
            pursued.append((centred[-1], path._regularisation.usual))
        if path.warm and jams:
            path.system.hasty = True
        else:
            assert not path.system.hasty
            pursue(engine, attempt, tried)

    monkeypatch.setattr(start, "_centre", lambda path, mu: (centred.append(mu), centre(path, mu)))
    monkeypatch.setattr(Path, "predict", trial)
    monkeypatch.setattr(strategy, "pursue_to_the_end", attempt)
    assert_optimal(changed.problem, decomp.solve(changed, "schur", warm_start=earlier, presolve=False))
    return pursued


@pytest.mark.parametrize(("trial_step", "attempts"), [(0.3, 2), (0.008, 2), (0.001, 1), (0.0, 1)])
def test_a_second_warm_start_is_deeper_or_left_out(monkeypatch, trial_step, attempts):
    depths = [mu for mu, _ in solve_warm(monkeypatch, trial_step)]
    assert len(depths) == attempts and depths == sorted(set(depths))


def test_a_discarded_trial_leaves_no_regularisation_behind(monkeypatch):
    assert solve_warm(monkeypatch, 0.001, jams=False)[0][1]


def test_nor_does_a_rejected_start_from_a_reduced_tree(monkeypatch):
    usual, predict, cold_start = [], Path.predict, strategy.cold_start

    def breaks_down_when_warm(path):
        if not path.warm:
            return predict(path)
        usual.append(path._regularisation.increase())
        return None

    monkeypatch.setattr(Path, "predict", breaks_down_when_warm)
    monkeypatch.setattr(strategy, "cold_start", lambda p: (usual.append(p._regularisation.usual), cold_start(p)))
    assert_optimal(what_if()[0].problem, decomp.solve(what_if()[0], "schur", reduced_tree=2))
    assert usual == [True, True]


def test_a_mended_solve_does_not_hide_whose_equations_have_failed(monkeypatch):
    systems, factor = [], NewtonSystem.factor
    monkeypatch.setattr(NewtonSystem, "factor", lambda self, *args: systems.append(self) or factor(self, *args))
    decomp.solve(what_if()[0], "schur")
    system = systems[-1]
    assert system.factor(1e-9, 1e-9, 1.0)
    for errors, refined in (([2.0, 1e9], 10 * TUNING.failed_solve), ([5.0, 2.0], 0.5)):
        system._errors = np.array(errors)
        monkeypatch.setattr(system, "_measure", lambda _, errors=errors: max(errors))
        monkeypatch.setattr(system, "_refine", lambda *_, refined=refined: refined)
        system.solve(np.empty(system.arrays.rhs.size))
    assert system.missed == 1
