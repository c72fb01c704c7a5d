"""The method `sddp`: from the arguments of `solve` to a result with a policy."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from decomp.parallel.workers import Threads, Workers
from decomp.scenarios.stagewise import StagewiseProgram
from decomp.sddp.evaluation import interval
from decomp.sddp.model import Model
from decomp.sddp.options import Options
from decomp.sddp.passes import Infeasible, Unbounded, Unsolved
from decomp.sddp.policy import Policy, continued
from decomp.sddp.risk import stage_risks
from decomp.sddp.solutions import unscaled
from decomp.sddp.training import Training
from qp.arrays import Floats
from qp.methods import Arguments, Method
from qp.result import Result, Status
from qp.run import Run, Stop
from qp.runtime import clock
from qp.runtime.blas_threads import serial_blas
from qp.settings import Settings, make_options


@dataclass(frozen=True, eq=False, repr=False)
class PolicyResult(Result):
    """A `Result` whose `x`, `y` and `z` are the first stage's, and whose `objective` is the cost of `policy`.

    `interval` is a confidence interval for the policy's mean cost, and `path_costs` has the cost of each iteration's
    paths. The `objective` of a record in `history` is the bound.
    """

    policy: Policy | None = None
    interval: tuple[float, float] = (np.nan, np.nan)
    path_costs: Floats = field(default_factory=lambda: np.zeros(0))


def solve(
    program: StagewiseProgram,
    entry: Method,
    n_jobs: int | None,
    client: Any,
    arguments: Arguments,
    given: Mapping[str, Any],
) -> Result:
    options = make_options(Options, "sddp", given)
    settings = Settings(*entry.completed(arguments)._replace(warm_start=None))
    started, earlier = clock.now(), arguments.warm_start
    risks = None
    if earlier is None or options.cvar_alpha is not None or options.cvar_weight is not None:
        risks = stage_risks(options.cvar_alpha, options.cvar_weight, len(program.stages))
    model = Model(program, risks) if earlier is None and risks else continued(earlier, program, risks)
    run = _Run(model, settings, options)
    run.charge("setup", clock.now() - started - run.elapsed)
    with Threads(n_jobs) as threads, serial_blas():
        return run.execute(lambda: run.train(_workers(run, threads, client)))


def _workers(run: Run, threads: Threads, client: Any) -> AbstractContextManager[Workers]:
    if client is None:
        return nullcontext(threads)
    from decomp.parallel.cluster import DaskWorkers

    return DaskWorkers(client, run)


class _Run(Run):
    """The books of a training. There is no whole problem to check a point on, so the status is never `optimal`."""

    def __init__(self, model: Model, settings: Settings, options: Options) -> None:
        super().__init__(model.program.first_stage(), "sddp", settings)
        self._model, self._options = model, options
        self._training: Training | None = None
        self._ending: Status | None = None

    def train(self, team: AbstractContextManager[Workers]) -> None:
        with team as workers:
            self._training = training = Training(self, self._model, workers, self._options)
            try:
                self._train_and_assess(training, workers)
            except Infeasible:
                self._end(Status.INFEASIBLE, "no first-stage decision is feasible for all the outcomes after it")
            except Unsolved as stage:
                self._end(Status.NUMERICAL_ERROR, f"an LP of stage {stage} could not be solved; rescale the model")

    def _train_and_assess(self, training: Training, workers: Workers) -> None:
        try:
            self._ending = training.train()
        except Unbounded as unbounded:
            self._settle_ray(workers, *unbounded.args)
        except (Stop, KeyboardInterrupt) as stop:
            self._ending = stop.status if isinstance(stop, Stop) else Status.INTERRUPTED
            if training.first is not None:
                with suppress(Unbounded, Unsolved):  # the bound stands without an estimate of the cost
                    training.assess(hurry=isinstance(stop, KeyboardInterrupt))

    def _settle_ray(self, workers: Workers, stage: int, counts: bool) -> None:
        """A ray proves the program unbounded once a policy is known that is feasible. So train one without costs."""
        program, ray = self._model.program, f"the objective improves for ever along a ray from stage {stage}"
        free = replace(program, stages=[replace(data, c=np.zeros_like(data.c[:1])) for data in program.stages])
        search = Run(self.problem, self.method, Settings(self.tol, self.settings.max_iter, max(self.time_left, 0.0)))
        model = Model(free, stage_risks(None, None, len(free.stages)))
        self.message = f"{ray}, but it is not proved that the program is feasible"
        self._training = training = Training(search, model, workers, self._options)
        try:
            ending = training.train()
        finally:
            training.bound = -np.inf
        if ending is not Status.CONVERGED or training.cost is None or training.cost.paths.size:
            self._ending = Status.INACCURATE
        elif not counts:
            self._end(Status.INACCURATE, f"{ray}, but only in outcomes without weight; bound that stage")
        else:
            self._end(Status.UNBOUNDED, ray)

    def _end(self, status: Status, message: str) -> None:
        self._ending, self.message = status, message

    def _result(self, stopped: Status | None) -> Result:
        status, training, (m, n) = stopped or self._ending, self._training, self.problem.shape
        sense = float(np.sign(self._model.layout.cost_unit))
        known = {Status.INFEASIBLE: np.inf, Status.UNBOUNDED: -np.inf}
        facts: dict[str, Any] = {"objective": sense * known.get(status, np.nan), "gap": np.nan}  # type: ignore[arg-type]
        facts |= {"x": np.zeros(n), "y": np.zeros(m), "z": np.zeros(n), "bound": -sense * np.inf}
        facts |= {"primal_residual": np.nan, "dual_residual": np.nan}
        if status is Status.INFEASIBLE:
            facts["bound"] = sense * np.inf
        elif training is not None and training.first is not None:
            first = unscaled(training.model, 0, training.first)
            facts["x"] = first.x[0]
            if training.model is self._model:
                facts |= {"y": first.y[0], "z": first.z[0], **self._policy_facts(training)}
        self._note_relaxed(self._model.program.relaxed_integers)
        return PolicyResult(
            status=status or Status.NUMERICAL_ERROR,
            ray=None,
            iterations=len(self.history),
            method=self.method,
            history=self.history,
            timings=self.timings,
            message=self.message,
            info=self.info,
            row_names=self.problem.row_names,
            col_names=self.problem.col_names,
            activity=self.problem.A @ facts["x"],
            **facts,
        )

    def _policy_facts(self, training: Training) -> dict[str, Any]:
        model, cost, solver = self._model, training.cost, training.solver
        progress = training.progress()
        facts: dict[str, Any] = {
            "policy": Policy(model),
            "bound": model.objective(training.bound),
            "path_costs": np.array([model.objective(value) for value in training.path_costs]),
            "primal_residual": progress.primal_residual,
            "dual_residual": progress.dual_residual,
        }
        self.info |= {"cuts": sum(cuts.size for cuts in model.cuts[:-1]), "stage_solves": solver.solves}
        self.info |= {"pivots": solver.pivots, "highs_solves": solver.rescued}
        if cost is None:
            return facts
        exact, failed = not cost.paths.size, int(np.isinf(cost.paths).sum())
        ends = (cost.value, cost.value) if exact else interval(cost.paths, self._options.confidence)
        facts["interval"] = low, high = tuple(sorted(map(model.objective, ends)))
        facts["primal_residual"] = failed / max(cost.paths.size, 1)
        self.info |= {"simulations": cost.paths.size, "cost_low": low, "cost_high": high}
        if exact and self._ending is Status.INACCURATE:
            self.message = "rounding keeps the policy's exact value from the bound; try smaller penalties or bounds"
        elif exact:
            self.message = "the objective is the policy's exact value, from every node of the tree"
        elif failed:
            self.message = f"the policy is infeasible on {failed:,} of {cost.paths.size:,} fresh paths; train it longer"
        elif model.risk_averse:
            self.message = "sampling cannot estimate nested CVaR: the objective is the bound, the interval the mean's"
            return facts | {"objective": facts["bound"]}
        else:
            self.message = f"the objective is the policy's mean over {cost.paths.size:,} fresh paths"
        return facts | {"objective": model.objective(cost.value), "gap": max(training.gap(cost.value), 0.0)}
