"""A trained policy: the rule that gives each stage's decision from its state and its outcome."""

import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from decomp.parallel.workers import Threads
from decomp.scenarios.stagewise import StagewiseProgram, stage_difference
from decomp.sddp import storage
from decomp.sddp.evaluation import follow
from decomp.sddp.kernels import Answers, Jobs
from decomp.sddp.layout import StageLP
from decomp.sddp.model import Model
from decomp.sddp.observed import observed
from decomp.sddp.passes import Passes, Unbounded, Unsolved, is_settled
from decomp.sddp.risk import Risk
from decomp.sddp.solutions import Decision, Simulation, unscaled
from decomp.sddp.solver import Solver
from qp.arrays import Floats, Ints, as_vector
from qp.runtime.memory import require_memory
from qp.settings import require_count
from qp.simplex.pivoting import INFEASIBLE

State = Mapping[str, float] | ArrayLike | None


class Policy:
    """What `sddp` has learnt: a program's stages, each with cuts that value the state that it hands on.

    A policy comes from `result.policy` or from `Policy.load`. To train it further, pass it to `solve` as
    `warm_start`. Stages count from 0. Using a policy never changes it.
    """

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def program(self) -> StagewiseProgram:
        """The program on which the policy was trained."""
        return self._model.program

    def state_names(self, stage: int) -> list[str]:
        """The earlier columns that make up the state that `stage` receives."""
        return self._model.layout.state_names(self._checked(stage))

    def simulate(
        self,
        count: int | None = None,
        seed: int = 0,
        *,
        history: Sequence[Any] | None = None,
        n_jobs: int | None = None,
    ) -> Simulation:
        """Run the policy on `count` sampled paths (by default 1000), or on a `history` with an entry for each stage.

        An entry is an outcome as for `decide`. It may hold a value for each of several paths in place of each number.
        """
        model = self._model
        if history is None:
            require_count("count", count := 1000 if count is None else count, 1)
            require_count("seed", seed)
            self._require_room(count)
            return self._simulate(model.stages, model.sample(count, np.random.default_rng(seed)), n_jobs, model.mass)
        if count is not None:
            raise ValueError("give either a count of paths to sample, or a history")
        stages = len(model.stages)
        if not isinstance(history, Sequence | np.ndarray) or len(history) != stages:
            raise ValueError(f"history must be a list with an entry for each of the {stages} stages; the first is None")
        seen = [observed(model, t, given) for t, given in enumerate(history)]
        sizes = {entry.outcomes.size for entry in seen} - {1}
        if len(sizes) > 1:
            raise ValueError(f"history has stages with {min(sizes)} paths and with {max(sizes)}")
        if seen[0].outcomes.any():
            raise ValueError("stage 0: the first stage must be the same on all paths")
        self._require_room(count := max(sizes, default=1))
        outcomes = np.array([np.broadcast_to(entry.outcomes, count) for entry in seen])
        runs = self._simulate([entry.lp for entry in seen], outcomes, n_jobs, np.ones(stages))
        runs.outcomes[:, [not entry.listed for entry in seen]] = -1
        return runs

    def decide(self, stage: int, state: State = None, outcome: Any = None) -> Decision:
        """The decision of `stage` in a `state`, which is a dict by `state_names` or a vector in their order.

        `outcome` is the number of one of the stage's outcomes, a dict from rows' names to their right-hand sides, or
        a `Stage` with all the data. A stage that is certain needs none.
        """
        model, t = self._model, self._checked(stage)
        lp, outcomes, _ = observed(model, t, outcome)
        if outcomes.size > 1:
            raise ValueError(f"decide takes one outcome, not {outcomes.size}")
        answers = self._solve_in(t, lp, state, outcomes)
        x, y, _, cost, future, outgoing, _ = (part[0] for part in unscaled(model, t, answers))
        handed_on = dict(zip(model.layout.state_names(t + 1), outgoing.tolist(), strict=True))
        data = model.program.stages[t]
        return Decision(x, y, float(cost), float(future), handed_on, data.col_names, data.row_names)

    def marginal_value(self, stage: int, state: State = None) -> dict[str, float]:
        """The change in the expected objective of `stage` and all after it, per unit of each part of `state`."""
        model, t = self._model, self._checked(stage)
        answers = self._solve_in(t, model.stages[t], state, model.tours[t])
        slopes = model.weights(t, answers.value) @ unscaled(model, t, answers).slopes
        return dict(zip(self.state_names(t), slopes.tolist(), strict=True))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the program and its cuts to one file, whole or not at all."""
        storage.save(self._model, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Policy":
        """Read a file that `save` wrote."""
        return cls(storage.load(path))

    def __repr__(self) -> str:
        model = self._model
        cuts = sum(cuts.size for cuts in model.cuts[:-1])
        return f"<Policy: {len(model.stages)} stages, {cuts:,} cuts from {model.iterations:,} iterations>"

    def _checked(self, stage: int) -> int:
        if not (isinstance(stage, Integral) and 0 <= stage < len(self._model.stages)):
            raise ValueError(f"stage must be a whole number from 0 to {len(self._model.stages) - 1}, not {stage!r}")
        return int(stage)

    def _require_room(self, count: int) -> None:
        sizes = [sum(lp.shape) for lp in self._model.stages]
        require_memory(8 * count * (sum(sizes) + 6 * max(sizes)), f"a simulation of {count:,} paths", "use fewer paths")

    def _solve_in(self, t: int, lp: StageLP, state: State, outcomes: Ints) -> Answers:
        names, stages = self.state_names(t), self._model.stages
        if state is None or isinstance(state, Mapping):
            if set(state or ()) != set(names):
                raise ValueError(f"the state of stage {t} consists of {names}, not {list(state or ())}")
            state = [state[name] for name in names] if state else []
        vector = as_vector(state, len(names), "state")
        if np.isinf(vector).any():
            raise ValueError("state must be finite")
        states = np.tile(vector / self._model.layout.state_unit(t), (outcomes.size, 1))
        user = _User(self._model, [*stages[:t], lp, *stages[t + 1 :]], Threads(1))
        answers = user.solve(t, Jobs(states, outcomes, 1.0))
        if INFEASIBLE in answers.verdict:
            raise ValueError(f"in this state, stage {t} has no decision that keeps it and the later stages feasible")
        return answers

    def _simulate(self, stages: list[StageLP], outcomes: Ints, n_jobs: int | None, mass: Floats) -> Simulation:
        model, count = self._model, outcomes.shape[1]
        data = model.program.stages
        x, y = (
            [np.full((count, len(getattr(d, names))), np.nan) for d in data] for names in ("col_names", "row_names")
        )
        costs = np.full((count, len(stages)), model.layout.cost_unit * np.inf)

        def record(t: int, paths: Ints, answers: Answers) -> None:
            solutions = unscaled(model, t, answers)
            x[t][paths], y[t][paths], costs[paths, t] = solutions.x, solutions.y, solutions.cost

        with Threads(n_jobs) as workers:
            user = _User(model, stages, workers)
            record(0, np.arange(count), first := user.solve(0, Jobs(np.zeros((1, 0)), np.zeros(1, np.int64), 1.0)))
            for step in follow(user.solve, first, outcomes) if first.verdict[0] != INFEASIBLE else ():
                record(step.stage, step.paths, step.answers)
        names = [d.col_names for d in data], [d.row_names for d in data]
        return Simulation(costs @ mass + model.program.offset, costs, outcomes.T.copy(), x, y, *names)


class _User:
    """Solves stages, possibly with other data, under a model's cuts."""

    def __init__(self, model: Model, stages: list[StageLP], workers: Threads) -> None:
        self._model, self._workers = model.copy(), workers
        self._solver = Solver(stages, workers)

    def solve(self, t: int, jobs: Jobs) -> Answers:
        while not is_settled(answers := self._solver.solve(t, self._model.cuts[t].table, jobs, True)):
            try:  # cuts along the ray are made from the program's own outcomes, and kept for this use alone
                Passes(self._model, Solver(self._model.stages, self._workers), False).cut_ray(t, answers)
            except Unbounded:
                raise ValueError(f"with this outcome, stage {t} is unbounded") from None
            except Unsolved:
                raise ValueError(f"the LP of stage {t} could not be solved with this state and outcome") from None
        return answers


def continued(earlier: Any, program: StagewiseProgram, risks: list[Risk] | None) -> Model:
    """A model of `program` with the cuts of an earlier result or policy, and by default with its measure of risk.

    Cuts say nothing about the first stage, so its data may differ.
    """
    policy = getattr(earlier, "policy", earlier)
    if not isinstance(policy, Policy):
        raise ValueError("the warm_start of sddp must be a decomp.Policy, or a result that has one")
    old = policy._model
    if (difference := stage_difference(old.program, program)) is not None:
        raise ValueError(f"warm_start was trained on another program, so its cuts do not hold: {difference}")
    if risks is not None and risks != old.risks:
        raise ValueError("warm_start was trained with another cvar_alpha or cvar_weight, so its cuts do not hold")
    model = Model(program, old.risks)
    model.iterations = old.iterations
    model.cuts = [cuts.rescaled(old.units(t) / model.units(t)) for t, cuts in enumerate(old.cuts)]
    return model
