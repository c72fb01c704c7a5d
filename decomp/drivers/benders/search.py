"""The trust-region L-shaped method, on all blocks or on a sample."""

from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from decomp.drivers.benders.blocks import UNBOUNDED, Basis
from decomp.drivers.benders.master import Master
from decomp.drivers.benders.pooled import PooledRecourse
from decomp.drivers.benders.recourse import Cuts, Recourse
from decomp.drivers.benders.stages import Stages
from decomp.drivers.region import TrustRegion
from decomp.parallel.workers import Workers
from qp.arrays import Floats
from qp.run import Run
from qp.simplex.highs import Outcome
from qp.simplex.pivoting import FAILED

_PATIENCE = 5  # rounds for which a slack cut stays in the master
_FORGET_EVERY = 5  # rounds between two clear-outs of the workers' multipliers
_RUNAWAY = 4  # widenings in a row, after which the search asks whether there is an end to them
_LOOSEST = 1e-5  # of the blocks' tolerance


class State(Enum):
    SEARCHING = auto()
    CONVERGED = auto()  # the model has no point that is better by the target; the search can go on with a smaller one
    INFEASIBLE = auto()
    RAY = auto()  # `ray` is set, and the problem is unbounded unless it is infeasible
    STUCK = auto()


class Start(NamedTuple):
    """Where a search begins: a first-stage point, how far off it may be, and a basis for the blocks."""

    x: Floats | None = None
    radius: float = 1.0
    basis: Basis | None = None


Audit = Callable[["Search"], None]  # is called before each round, and may end the search by raising


class Search:
    """`value` is the objective at `region.centre`, without its constant, and infinite until a point is feasible."""

    recourse_type: type[Recourse] = Recourse

    def __init__(
        self,
        run: Run,
        workers: Workers,
        stages: Stages,
        groups: int,
        start: Start,
        target: float,
        audit: Audit | None = None,
    ) -> None:
        self.run, self.stages, self.target, self._audit = run, stages, target, audit
        run.check_limits()
        with run.phase("setup"):
            make = self.recourse_type if run.verifier.group.size == 1 else PooledRecourse
            self.recourse = make(run, workers, stages, groups, start.basis)
            self.master = Master(run, stages.first_stage(), self.recourse.units)
        first = self.master.first
        guess = np.zeros(first.c.size) if start.x is None else start.x
        few_cuts = self.recourse.units.size < first.c.size  # with more, the model soon catches up with a small box
        self.region = TrustRegion(np.clip(guess, first.lower, first.upper), start.radius, walls=few_cuts)
        self.value, self.rounds = np.inf, 0
        self.trouble = ""
        self.ray: Floats | None = None
        self._tol = float(np.clip(run.tol / 10, 1e-10, 1e-8))

    @property
    def gap(self) -> float:
        """The relative decrease that the model promises within the trust region."""
        if self.value == np.inf:
            return np.inf
        size = min(abs(self.value), abs(self.value + self.stages.problem.offset))
        return max(self.value - self.master.value, 0.0) / (min(1.0, self.run.verifier.cost_unit) + size)

    def steps(self) -> Iterator[State]:
        """One state after each round. The search ends with any state but SEARCHING and CONVERGED."""
        state = State.SEARCHING if self._centre_is_allowed() else self._propose()
        x = self.region.centre if self.master.value == -np.inf else self.master.x
        while state in (State.SEARCHING, State.CONVERGED):
            if self._audit is not None:
                self._audit(self)
            state = self._evaluate(x) or self._follow_runaway() or self._propose()
            yield state
            if state is State.CONVERGED and self.gap > self.target:
                state = self._propose()
            x = self.master.x
        yield state

    def _centre_is_allowed(self) -> bool:
        first = self.master.first
        activity = first.A @ self.region.centre
        nearest = np.clip(activity, first.row_lower, first.row_upper)
        return bool((np.abs(activity - nearest) <= self._tol * (1 + np.abs(nearest))).all())

    def _evaluate(self, x: Floats) -> State | None:
        """Solve the blocks at `x`, and let the outcome move the model and the region."""
        if isinstance(cuts := self._cuts_at(x), State):
            return cuts
        promised = self.value - self.master.value
        added = self.master.add(self.rounds, cuts, x)
        value = float(self.master.first.c @ x + cuts.value.sum()) if cuts.feasible.all() else np.inf
        if self.region.judge(x, self.value, value, promised):
            self.value = value
            self.recourse.keep()
        elif not added:
            return State.STUCK
        return None

    def _cuts_at(self, x: Floats) -> Cuts | State:
        """The blocks' cuts, or the state in which their failure leaves the search."""
        cuts = self._cuts(x, receding=False)
        if (cuts.verdict >= FAILED).any():
            return self._after_failure(cuts)
        if not cuts.feasible.all() and (cuts.constant - cuts.slope @ x)[~cuts.feasible].max() < 10 * self._tol:
            self._tol *= 10  # the violations are rounding errors, which no cut would remove
            return self._cuts_at(x) if self._tol <= _LOOSEST else State.STUCK
        return cuts

    def _cuts(self, x: Floats, receding: bool) -> Cuts:
        if self.rounds % _FORGET_EVERY == 0:
            self.recourse.forget(self.master.cuts["round"], self.master.cuts["group"])
        self.rounds += 1
        return self.recourse.evaluate(self.rounds, x, self._tol, receding)

    def _after_failure(self, cuts: Cuts) -> State:
        """A block that is unbounded at one first-stage point is so at all where it is feasible."""
        if not (cuts.verdict == UNBOUNDED).any():
            alone = self.run.verifier.group.size == 1
            block = f"block {self.stages.nodes[cuts.verdict.argmax()]}" if alone else "a scenario"
            self.trouble = f"the simplex method failed on {block}"
            return State.STUCK
        guilty = np.arange(len(self.stages)) == (cuts.verdict == UNBOUNDED).argmax()
        tail = np.where(np.repeat(guilty, np.diff(self.stages.col_start)), self.recourse.latest(), 0.0)
        self.ray = self.stages.assemble(np.zeros_like(self.region.centre), tail)
        return State.RAY

    def _follow_runaway(self) -> State | None:
        """If the region keeps growing, try a ray of the model on the blocks: it holds, or yields cuts that end it."""
        if self.region.widenings < _RUNAWAY or self.master.solve(None, 0) is not Outcome.UNBOUNDED:
            return None
        direction = self.master.direction()
        cuts = self._cuts(direction, receding=True)
        if (cuts.verdict >= FAILED).any():
            return None
        terms = np.append(self.master.first.c * direction, cuts.value)
        if cuts.feasible.all() and terms.sum() < -1e-7 * np.abs(terms).sum():
            self.ray = self.stages.assemble(direction, self.recourse.latest())
            return State.RAY
        self.master.add(self.rounds, cuts, None)
        return None

    def _propose(self) -> State:
        """Solve the master, in a wider region if this one has no point or is all that keeps the model from falling."""
        master, region = self.master, self.region
        possible = False
        while True:
            outcome = master.solve(region.centre, region.radius)
            if outcome is Outcome.OPTIMAL:
                if self.gap > self.target:
                    master.prune(_PATIENCE)
                    return State.SEARCHING
                if not master.region_binds:
                    return State.CONVERGED
            elif outcome is not Outcome.INFEASIBLE:
                self.trouble = "HiGHS failed on the master"
                return State.STUCK
            elif not (possible := possible or master.solve(None, 0) is not Outcome.INFEASIBLE):
                return State.INFEASIBLE
            if not region.widen():
                return State.INFEASIBLE if outcome is Outcome.INFEASIBLE else State.STUCK
