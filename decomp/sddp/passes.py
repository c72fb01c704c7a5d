"""The forward and the backward pass, and what they do about stages that are infeasible or unbounded."""

from collections.abc import Generator
from statistics import fmean
from typing import Any

import numpy as np

from decomp.sddp.fallback import UNBOUNDED
from decomp.sddp.kernels import Answers, Jobs
from decomp.sddp.model import Model, draw
from decomp.sddp.solver import Solver
from qp.arrays import Floats
from qp.simplex.pivoting import FAILED, INFEASIBLE, OPTIMAL

_GROWTH = 1.5  # cuts are selected whenever their number has grown by this factor,
_FEW_CUTS = 20  # and by this many


class Infeasible(Exception):
    """The first stage cannot meet its rows and feasibility cuts."""


class Unbounded(Exception):
    """The cost falls for ever along a ray that starts in the given stage, if the program is feasible at all.

    The second argument says whether the outcomes in which it does have any weight in the objective.
    """


class Unsolved(Exception):
    """An LP of the given stage has no answer that can be trusted."""


class Passes:
    """Improves the cuts of a model. `added` counts the new ones, and `repairs` the attempts at a feasibility cut."""

    def __init__(self, model: Model, solver: Solver, select: bool) -> None:
        self.model, self.solver, self._select = model, solver, select
        self._kept = [cuts.size for cuts in model.cuts]
        self._odds = [np.array(chances) for chances in model.program.probabilities]
        self.added = self.repairs = 0

    def start(self) -> None:
        """Give each stage a first cut. The direction 0 is always feasible, so this needs no feasible state."""
        for t in range(len(self.model.stages) - 1, 0, -1):
            if not self.model.cuts[t - 1].table[-1].any():
                states = np.zeros((1, self.model.stages[t].incoming))
                self._add_cuts(t, states, self.solve(t, self.all_outcomes(t, states, 0.0)), 0.0)

    def first_stage(self) -> Answers:
        answers = self.solve(0, self.all_outcomes(0, np.zeros((1, 0))), detail=True)
        if answers.verdict[0] == INFEASIBLE:
            raise Infeasible
        return answers

    def forward(self, first: Answers, count: int, rng: np.random.Generator) -> tuple[list[Floats], float]:
        """The states that the stages after the first receive on sampled paths, and the paths' mean cost.

        A path ends at a stage that is infeasible, and then costs infinitely much.
        """
        model, cost = self.model, float(first.cost[0])
        visited, states = [], first.outgoing.repeat(count, axis=0)
        for t, uniform in enumerate(rng.random((len(model.stages) - 1, count)), 1):
            visited.append(states)
            answers = self.solve(t, Jobs(states, draw(self._odds[t], uniform[: len(states)]), 1.0))
            states = answers.outgoing
            if np.count_nonzero(answers.verdict):
                cost, states = np.inf, states[answers.verdict == OPTIMAL]
                if not len(states):
                    break
            cost += model.mass[t] * fmean(answers.cost.tolist())
        return visited, cost

    def backward(self, visited: list[Floats]) -> None:
        """From the last stage to the second, solve all outcomes at `visited[t - 1]` and cut the stage before."""
        for t in range(len(visited), 0, -1):
            states = visited[t - 1] if len(visited[t - 1]) == 1 else np.unique(visited[t - 1], axis=0)
            self._add_cuts(t, states, self.solve(t, self.all_outcomes(t, states)), 1.0)
            cuts = self.model.cuts[t - 1]
            if self._select and cuts.size > _GROWTH * self._kept[t - 1] + _FEW_CUTS:
                self.model.cuts[t - 1] = cuts = cuts.selected()
                self._kept[t - 1] = cuts.size

    def all_outcomes(self, t: int, states: Floats, reach: float = 1.0) -> Jobs:
        tour = self.model.tours[t]
        return Jobs(states.repeat(tour.size, axis=0), tour if len(states) == 1 else np.tile(tour, len(states)), reach)

    def solve(self, t: int, jobs: Jobs, detail: bool = False) -> Answers:
        """Answers that are all OPTIMAL or INFEASIBLE. An LP that is unbounded for lack of cuts gets them first."""
        while not is_settled(answers := self.solver.solve(t, self.model.cuts[t].table, jobs, detail)):
            self.cut_ray(t, answers)
        return answers

    def cut_ray(self, t: int, answers: Answers) -> None:
        """Add a cut against a ray among the answers of stage t, or raise `Unbounded`."""
        _unwind(self._cut_ray(t, answers))

    def _cut_ray(self, t: int, answers: Answers) -> Generator[Any, Any, None]:
        if FAILED in answers.verdict:
            raise Unsolved(t)
        seen: set[tuple[int, bytes]] = set()
        if (yield self._steepen(t + 1, answers.outgoing[answers.verdict == UNBOUNDED][0], seen)):
            return
        model = self.model  # the ray is real: find the other outcomes that have one
        at_rest = self.all_outcomes(t, np.zeros((1, model.stages[t].incoming)), 0.0)
        answers = self.solver.solve(t, model.cuts[t].table, at_rest)
        for ray in answers.outgoing[answers.verdict == UNBOUNDED]:
            if (yield self._steepen(t + 1, ray, seen)):
                return
        if UNBOUNDED not in answers.verdict:
            raise Unsolved(t)
        worth = np.where(answers.verdict == UNBOUNDED, -1.0, 0.0)
        raise Unbounded(t, model.weights(t, worth) @ worth < -1e-12)

    def _steepen(self, t: int, ray: Floats, seen: set[tuple[int, bytes]]) -> Generator[Any, Any, bool]:
        """Add a cut that is steeper along `ray`, a direction of stage t's state, or that blocks it.

        Far out along a ray the finite bounds no longer matter, so the slope is the value of the LP in which they are
        all 0. Where that gives nothing new, the directions that the stage hands on are followed in turn. False means
        that the cuts already have the true slope.
        """
        size = np.abs(ray).max(initial=0)
        if size < 1e-9 or (key := (t, np.round(ray / size, 9).tobytes())) in seen:
            return False
        states = ray[None] / size
        while True:
            answers = self.solver.solve(t, self.model.cuts[t].table, self.all_outcomes(t, states, 0.0))
            if not is_settled(answers):
                yield self._cut_ray(t, answers)
                continue
            if self._add_cuts(t, states, answers, 0.0):
                return True
            for onward in answers.outgoing[answers.verdict == OPTIMAL]:
                if (yield self._steepen(t + 1, onward, seen)):
                    break
            else:
                seen.add(key)
                return False

    def _add_cuts(self, t: int, states: Floats, answers: Answers, reach: float) -> bool:
        """A cut for stage t - 1 at each of `states`, from the answers of all outcomes. Whether any was new."""
        model, tour = self.model, self.model.tours[t]
        cuts = before = model.cuts[t - 1]
        for k, state in enumerate(states):
            own, point = slice(k * tour.size, (k + 1) * tour.size), np.array([*state.tolist(), reach])
            if np.count_nonzero(answers.verdict[own]):
                planes = answers.plane[own][answers.verdict[own] == INFEASIBLE]
                steepest = np.abs(planes[:, :-1]).max(axis=1, initial=0, keepdims=True)
                planes = planes / np.where(steepest > 0, steepest, np.abs(planes[:, -1:])).clip(1e-4, 1)
                cuts = cuts.with_cut(planes[(planes @ point).argmax()], 0.0, point, lasting=True)
                self.repairs += 1
                continue
            weights = model.weights(t, answers.value[own])
            cuts = cuts.with_cut(weights @ answers.plane[own], 1.0, point, lasting=not reach)
            if model.risks[t].weight:  # sample the outcomes that count most more often than they occur
                self._odds[t][tour] = model.program.probabilities[t][tour] + weights
        model.cuts[t - 1] = cuts
        self.added += cuts.size - before.size
        return cuts is not before


def is_settled(answers: Answers) -> bool:
    """Whether all are OPTIMAL or INFEASIBLE."""
    return not np.count_nonzero(answers.verdict) or answers.verdict.max() == INFEASIBLE


def _unwind(task: Generator[Any, Any, Any]) -> Any:
    """Run a generator that yields its recursive calls, which may nest deeper than Python's own could."""
    stack, answer = [task], None
    while stack:
        try:
            stack.append(stack[-1].send(answer))
            answer = None
        except StopIteration as end:
            stack.pop()
            answer = end.value
    return answer
