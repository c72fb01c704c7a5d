"""What a policy costs: along given paths, or exactly if the tree can be walked."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from decomp.sddp.kernels import Answers, Jobs
from decomp.sddp.passes import Passes
from qp.arrays import Floats, Ints
from qp.simplex.pivoting import OPTIMAL

_MAX_NODES = 200_000  # with distinct states, of a tree that is walked
_WEAK_STATES = 16  # of each stage, at which a walk proposes new cuts


class Step(NamedTuple):
    """One stage of the paths that are still feasible: their numbers, the states that they bring, and the answers."""

    stage: int
    paths: Ints
    states: Floats
    answers: Answers


class Cost(NamedTuple):
    """A scaled cost, with states for a backward pass at which the cuts proved weak. `paths` is empty if it is exact."""

    value: float
    paths: Floats
    weak: list[Floats]


def follow(solve: Callable[[int, Jobs], Answers], first: Answers, outcomes: Ints) -> Iterator[Step]:
    """The stages after the first, along paths whose `outcomes` have a row for each stage."""
    paths = np.arange(outcomes.shape[1])
    states = first.outgoing.repeat(paths.size, axis=0)
    for t in range(1, len(outcomes)):
        if not paths.size:
            return
        answers = solve(t, Jobs(states, outcomes[t, paths], 1.0))
        yield Step(t, paths, states, answers)
        paths, states = paths[answers.verdict == OPTIMAL], answers.outgoing[answers.verdict == OPTIMAL]


def sampled_cost(passes: Passes, first: Answers, outcomes: Ints) -> Cost:
    """The weak states are those of one path that is infeasible, if there is any."""
    costs, steps = np.full(outcomes.shape[1], first.cost[0]), []
    for t, paths, states, answers in follow(passes.solve, first, outcomes):
        costs[paths] += np.where(answers.verdict == OPTIMAL, passes.model.mass[t] * answers.cost, np.inf)
        steps.append((paths, states))
    worst = costs.argmax()
    weak = [states[paths == worst] for paths, states in steps if worst in paths] if costs[worst] == np.inf else []
    return Cost(float(costs.mean()), costs, weak)


def exact_cost(passes: Passes, first: Answers) -> Cost | None:
    """The policy's cost by the model's measure of risk, or None if there are too many nodes.

    Nodes of a stage that receive the same state have the same future, and count as one.
    """
    model, states, nodes = passes.model, first.outgoing, 0
    levels: list[tuple[Any, ...]] = []
    for t, tour in enumerate(model.tours[1:], 1):
        if (nodes := nodes + len(states) * tour.size) > _MAX_NODES:
            return None
        answers = passes.solve(t, passes.all_outcomes(t, states))
        feasible = (answers.verdict == OPTIMAL).reshape(-1, tour.size).all(axis=1)
        if not feasible.all():
            weak = [level[0][:_WEAK_STATES] for level in levels]
            return Cost(np.inf, np.zeros(0), [*weak, states[~feasible][:_WEAK_STATES]])
        distinct, child = _distinct(answers.outgoing)
        levels.append((states, *(part.reshape(-1, tour.size) for part in (answers.cost, answers.value, child))))
        states = distinct
    future, weak = np.zeros(len(states)), []
    for t, (states, cost, value, child) in reversed(list(enumerate(levels, 1))):
        future, promised = ((model.weights(t, v) * v).sum(axis=1) for v in (cost + future[child], value))
        weak.append(_weakest(passes, t, states, promised, future))
    return Cost(float(first.cost[0] + future[0]), np.zeros(0), weak[::-1])


def interval(costs: Floats, confidence: float) -> tuple[float, float]:
    """A confidence interval for the mean, by the normal approximation with Student's correction."""
    from scipy.special import stdtrit

    mean = float(costs.mean())
    if not np.isfinite(mean):
        return mean, mean
    if costs.size < 2:
        return -np.inf, np.inf
    margin = float(stdtrit(costs.size - 1, (1 + confidence) / 2) * costs.std(ddof=1) / np.sqrt(costs.size))
    return mean - margin, mean + margin


def _distinct(states: Floats) -> tuple[Floats, Ints]:
    """The states that differ by more than rounding, and the place of each given one among them."""
    keys = np.c_[np.round(states, 11), np.zeros(len(states))] + 0.0  # adding zero removes the sign of -0.0
    _, chosen, place = np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True, return_inverse=True)
    return states[chosen], place


def _weakest(passes: Passes, t: int, states: Floats, promised: Floats, true: Floats) -> Floats:
    """The states at which the cuts on stage t fall furthest short of its LPs, and of the policy's true cost."""
    table = passes.model.cuts[t - 1].table
    known = np.full(len(states), -np.inf)
    for cut in table.T[table[-1] > 0]:
        np.maximum(known, states @ cut[:-2] + cut[-2], out=known)
    return states[np.concatenate([np.argsort(known - better)[: _WEAK_STATES // 2] for better in (promised, true)])]
