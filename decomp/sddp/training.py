"""The iterations, and the tests that end them."""

from typing import NamedTuple

import numpy as np

from decomp.parallel.workers import Workers
from decomp.sddp.evaluation import Cost, exact_cost, interval, sampled_cost
from decomp.sddp.kernels import TOL, Answers
from decomp.sddp.model import Model
from decomp.sddp.options import Options
from decomp.sddp.passes import Passes
from decomp.sddp.solver import Solver
from qp.result import Status
from qp.run import Run, Stop
from qp.runtime.team import no_limit

_WINDOW = 1 / 3  # the bound has stalled if it rose by less than `tol` in this last fraction of the iterations
_LEAST_WINDOW = 5  # iterations, before a test on the whole tree
_LEAST_SAMPLED_WINDOW = 100  # and before one on sampled paths, which is far weaker
_EXACT = 0.01  # the fraction of `tol` that is allowed between the bound and an exact cost
_TEST_SPACING = 1.15  # a failed test is repeated once the iterations have grown by this factor
_RECENT = 50  # iterations whose paths give the gap in the history
_LAST_FRACTION = 0.1  # of a time limit, at most, is kept for the last simulation
_FIRST_BATCH, _BATCH = 32, 512  # paths; the first batch is simulated even if the time is up
_NOISE = 10 * TOL  # of one stage's scaled cost


class Progress(NamedTuple):
    """A line of the history: the bound, the fraction of infeasible paths, the bound's recent rise, and the gap."""

    objective: float
    primal_residual: float
    dual_residual: float
    gap: float


class Training:
    """Trains a model within the limits of a run. Afterwards `first` and `cost` describe its policy."""

    def __init__(self, run: Run, model: Model, workers: Workers, options: Options) -> None:
        self.model, self._run, self._options = model, run, options
        self.solver = Solver(model.stages, workers, self._check_time)
        self._passes = Passes(model, self.solver, options.cut_selection)
        streams = np.random.default_rng([options.seed, model.iterations]).spawn(2)
        self._training_paths, self._fresh_paths = streams
        self.first: Answers | None = None
        self.cost: Cost | None = None
        self.bound = -np.inf
        self.path_costs: list[float] = []
        self._bounds: list[float] = []
        self._last_repair = self._next_test = 0
        self._added_at_test = -1
        self._walkable = True

    def train(self) -> Status:
        """Iterate until the policy passes the test, or no cut can improve it. A limit raises `Stop`."""
        run, passes = self._run, self._passes
        with run.phase("backward"):
            passes.start()
        first = self._solve_first()
        while True:
            repairs, pivots = passes.repairs, self.solver.pivots
            with run.phase("forward"):
                visited, cost = passes.forward(first, self._options.paths, self._training_paths)
            with run.phase("backward"):
                passes.backward(visited)
            first = self._solve_first()
            self.model.iterations += 1
            self.path_costs.append(cost)
            self._bounds.append(self.bound)
            if passes.repairs > repairs:
                self._last_repair = len(self._bounds)
            run.log(self.progress(), self.solver.pivots - pivots)
            if self._has_stalled():
                with run.phase("simulate"):
                    if (ending := self._test()) is not None:
                        return ending
                first = self._solve_first()

    def assess(self, hurry: bool) -> None:
        """Estimate the cost of a policy whose training was cut short, in the time that is left."""
        self.solver.tick = no_limit
        with self._run.phase("simulate"):
            self.cost = self._simulate(self._solve_first(afresh=True), hurry)

    def progress(self) -> Progress:
        recent = np.array(self.path_costs[-_RECENT:] or [np.inf])
        objective = self.model.objective(self.bound) * np.sign(self.model.layout.cost_unit)
        gap = np.nan if self.model.risk_averse else abs(self.gap(recent.mean()))
        return Progress(objective, float(np.isinf(recent).mean()), self._rise(), gap)

    def gap(self, cost: float) -> float:
        """How far a scaled cost is above the bound, relative to the objective with or without its constant."""
        constant = self.model.program.offset / self.model.layout.cost_unit
        if abs(cost - self.bound) <= _NOISE * len(self.model.stages):
            return 0.0
        return float((cost - self.bound) / max(min(abs(self.bound), abs(self.bound + constant)), _NOISE))

    def _solve_first(self, afresh: bool = False) -> Answers:
        """`afresh` forgets all bases, and so gives the very decision that the saved policy will take."""
        if afresh:
            self.solver.forget()
        self.first = self._passes.first_stage()
        self.bound = max(self.bound, float(self.first.plane[0, 0]))
        return self.first

    def _window(self) -> int:
        least = _LEAST_WINDOW if self._walkable else _LEAST_SAMPLED_WINDOW
        return max(least, int(_WINDOW * self.model.iterations))

    def _rise(self) -> float:
        return abs(self.gap(self._bounds[-1 - self._window() :][0])) if self._bounds else np.inf

    def _has_stalled(self) -> bool:
        done = len(self._bounds)
        settled = done - self._last_repair > (_LEAST_WINDOW if self._walkable else _LEAST_SAMPLED_WINDOW)
        return done > max(self._next_test, self._window()) and settled and self._rise() <= self._run.tol

    def _test(self) -> Status | None:
        """Compare the policy's cost with the bound. If it fails, cut where the test found the cuts weak."""
        tol, first = self._run.tol, self._solve_first(afresh=True)
        self._next_test = int(_TEST_SPACING * len(self._bounds))
        if self._walkable:
            if (cost := exact_cost(self._passes, first)) is None:
                self._walkable = False
                return None
            passed = self.gap(cost.value) <= _EXACT * tol
            if not passed and self._passes.added == self._added_at_test:  # not even the last walk found a cut to add
                self.cost = cost
                return Status.INACCURATE
            self._added_at_test = self._passes.added
        else:
            cost = self._simulate(first)
            low, _ = interval(cost.paths, self._options.confidence)
            if passed := self.gap(low) <= tol:  # with CVaR this is only necessary, as the mean is below that measure
                cost = self._simulate(first)  # paths that were chosen for passing would flatter the policy
                passed = cost.value < np.inf
        if passed:
            self.cost = cost
            return Status.CONVERGED
        self._passes.backward(cost.weak)
        return None

    def _simulate(self, first: Answers, hurry: bool = False) -> Cost:
        batches, left = list[Cost](), self._options.simulations
        while left and not (batches and (hurry or self._run.time_left <= self._seconds_for(_FIRST_BATCH))):
            affordable = self._run.time_left / self._seconds_for(1)
            count = int(min(left, max(_FIRST_BATCH, min(_BATCH * bool(batches), affordable))))
            batches.append(sampled_cost(self._passes, first, self.model.sample(count, self._fresh_paths)))
            left -= count
        costs = np.concatenate([batch.paths for batch in batches])
        return Cost(float(costs.mean()), costs, max((batch.weak for batch in batches), key=len))

    def _seconds_for(self, paths: int) -> float:
        """A guess at the time of a simulation. Its LPs are further apart than those of a backward pass."""
        return 3 * paths * len(self.model.stages) * max(self._run.elapsed, 1e-6) / max(self.solver.solves, 1)

    def _check_time(self) -> None:
        limit = self._run.settings.time_limit
        if limit is None or (left := self._run.time_left) > _LAST_FRACTION * limit:
            return
        if left <= self._seconds_for(self._options.simulations):
            raise Stop(Status.TIME_LIMIT)
