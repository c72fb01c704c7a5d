"""The rounds of simplicial decomposition: the master sets prices, and the blocks answer with points and rays."""

from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from decomp.drivers.columns.hull import Points
from decomp.drivers.columns.pricing import Pricing, Proposals
from decomp.drivers.coordination import Round, Rounds
from decomp.drivers.linked import LinkedTask
from decomp.drivers.smoothed_penalty.master import Master, Solution
from decomp.drivers.smoothed_penalty.options import Options
from decomp.drivers.smoothed_penalty.penalty import Penalty
from decomp.drivers.smoothed_penalty.schedule import ETA, PaperSchedule, ShiftSchedule, Step
from qp.arrays import Floats, Mask

_CAP = 1e3  # the first limit on a ray's weight, over the size of the values; it keeps every master bounded
_STALL = 100  # rounds in a row without a new point or ray, after which the driver gives up
_DOUBT = 3  # and after which the master's answers are checked from then on,
_LONG_STAY = 20  # as they are after so many rounds with one penalty
_NOISE = 1e-9  # of a typical value; a first violation below this says nothing of the width that suits
_LARGEST_MU = 1e18  # over the first: by then the costs are lost in rounding
_LARGEST_VALUE = 1e17
_FIRST_ATTEMPTS = 5
_WARM_WIDTH = 0.03  # of the first violation: a warm start's prices are nearly right, and bear a stiffer penalty


class _Learnt(NamedTuple):
    """What a solve leaves for a warm start."""

    points: Points
    penalty: Penalty


class Decomposition:
    """One run of the driver. Prices and violations are those of the linking rows divided by `unit`."""

    def __init__(self, task: LinkedTask, options: Options) -> None:
        self.task, self.options, self.run = task, options, task.run
        self.blocks, self.paper = task.form.blocks, options.recurrence == "paper"
        B = self.blocks.linking
        self.unit = np.ones(B.shape[0]) if self.paper else np.sqrt(B.power(2).sum(axis=1) / np.diff(B.indptr))
        self.master = Master(task.run, task.form, self.unit, joint=self.paper)
        self.hull = self.master.hull
        self.pricing = Pricing(task, options.subsolver, options.subsolver_options)
        self.master.careful = options.subsolver not in (None, "simplex")  # whose points may nearly coincide
        self._memo = self.run.memo.about(self.blocks.col_start, B.indptr)
        self._learnt: _Learnt | None = self._memo.get("hull") if task.start and not self.paper else None
        least = 1e-3 * min(self.run.tol, 1e-6)  # of eps: a row may stay violated by about this much
        self.schedule = PaperSchedule(least) if self.paper else ShiftSchedule(least, self.master.side)

    def rounds(self) -> Rounds:
        self.run.info.setdefault("penalty_updates", 0)
        if (start := (yield from self._relaxed_problem())) is None:
            return
        penalty = self._first_penalty(*start)
        cap, largest = _CAP * max(self.pricing.size, np.abs(start[0]).max()), _LARGEST_MU * penalty.mu
        stalled, stayed, x = 0, 0, start[0]
        while stalled < _STALL and penalty.mu < largest and max(cap, np.abs(x).max()) < _LARGEST_VALUE:
            solution = self.master.solve(penalty, cap)
            self._memo.keep("hull", _Learnt(self.hull.points_in_use(), penalty))
            gradient, offers = self._propose(solution.x, solution.prices)
            gain = self._absorb(gradient, solution.x, offers)
            descent, x = self._descent(solution, x), solution.x
            yield self._round(solution.x, solution.prices, offers, descent)
            stalled, stayed = 0 if gain > 0 else stalled + 1, stayed + 1
            self.master.careful |= stalled >= _DOUBT or stayed >= _LONG_STAY
            if solution.capped and gain < np.inf:  # the penalty is too weak to hold a ray back, or the cap too low
                cap, penalty = 10 * cap, replace(penalty, mu=10 * penalty.mu)
            elif descent is not None and gain < np.inf and np.abs(solution.violation).max(initial=0) > penalty.width:
                penalty = replace(penalty, mu=10 * penalty.mu)  # the point is running off along the linear pieces
            elif (changed := self.schedule.update(penalty, self._step(solution, gain))) is not None:
                penalty, stayed = changed, 0
                self.run.info["penalty_updates"] += 1

    def _relaxed_problem(self) -> Generator[Round, None, tuple[Floats, Floats] | None]:
        """Step 0: a first point for each block, at no prices or a warm start's. That point and the prices."""
        p, loose, everywhere = self.blocks.problem, self.master.loose, np.ones(self.hull.size, bool)
        guess, y = self.task.start or (np.zeros(p.shape[1]), np.zeros(p.shape[0] + self.unit.size))
        guess, prices = np.clip(guess, p.lower, p.upper), y[p.shape[0] :] * self.unit
        if self.task.start is None and not self.paper:
            prices = self.task.form.even_multipliers() * self.unit
        elif self._learnt:
            prices = self._learnt.penalty.shift
        _, offers = self._propose(guess, prices)
        for attempt in range(_FIRST_ATTEMPTS):
            if attempt:  # any feasible point will do, and it is easier to find without the costs
                again, kept = self.pricing.propose(np.zeros_like(guess), offers.x), ~offers.failed
                x = np.where(kept[self.blocks.col_block], offers.x, again.x)
                offers = offers._replace(x=x, failed=offers.failed & again.failed, iterations=again.iterations)
            first = offers.x.copy()
            first[loose], offers.x[loose] = guess[loose], 0.0
            yield self._round(first, prices, offers)
            if not offers.failed.any():
                break
        else:
            self.run.message = f"no feasible point of block {self.blocks.nodes[offers.failed.argmax()]} was found"
            return None
        self.hull.add(offers.x, everywhere)
        self.hull.add(offers.ray, self._touched(offers.ray != 0), ray=True)
        if self.task.start is not None:
            self._take_if_feasible(guess, everywhere, guess)
        for x, present in self._learnt.points.layers() if self._learnt else ():
            self._take_if_feasible(x, present, guess)
        return first, prices

    def _take_if_feasible(self, x: Floats, present: Mask, guess: Floats) -> None:
        """Add an earlier solve's points to the hull, in the blocks whose rows and bounds still allow them."""
        p, loose, x = self.blocks.problem, self.master.loose, x.copy()
        x[loose] = guess[loose]
        x = np.clip(x, p.lower, p.upper)
        broken = self.pricing.outside(x)[self.blocks.col_block]
        x[loose] = 0.0
        self.hull.add(x, present & ~self._touched(broken))

    def _first_penalty(self, x: Floats, prices: Floats) -> Penalty:
        violation = np.abs(self.master.violation(x)).max(initial=0)
        if violation <= _NOISE * self.pricing.size:
            violation = self.pricing.size
        if self.paper:
            mu, epsilon, prices = np.abs(self.blocks.problem.c).max() or 1.0, ETA * violation, np.zeros_like(prices)
        else:
            mu, epsilon = self.pricing.cost, violation
        if self._learnt:
            mu, epsilon = self._learnt.penalty.mu, _WARM_WIDTH * epsilon
        return Penalty(self.options.function, self.options.mu or mu, self.options.epsilon or epsilon, prices)

    def _propose(self, x: Floats, prices: Floats) -> tuple[Floats, Proposals]:
        """Step 1 of section 6.5: the gradient of the penalised objective at x, and the blocks' answers to it."""
        p, master = self.blocks.problem, self.master
        gradient = p.c - prices @ master.linking + (0.0 if p.Q is None else p.Q @ x)
        gradient[master.loose] = 0.0
        offers = self.pricing.propose(gradient, x)
        offers.x[master.loose] = 0.0
        return gradient, offers

    def _absorb(self, gradient: Floats, x: Floats, offers: Proposals) -> float:
        """Add what improves on x to the hull. The gain: infinite with a new ray, and 0 if nothing was new."""
        gains = self.hull.per_simplex(gradient * (x - offers.x))
        usable, unbounded = ~self._touched(offers.failed[self.blocks.col_block]), self._touched(offers.ray != 0)
        points, rays = self.hull.add(offers.x, usable & (gains > 0)), self.hull.add(offers.ray, unbounded, ray=True)
        return np.inf if rays else float(np.maximum(gains[usable], 0.0).sum()) if points else 0.0

    def _descent(self, solution: Solution, before: Floats) -> Floats | None:
        """A guess at a direction of unboundedness: from the rays if they are held back, or from a leap of the point."""
        if solution.capped and (direction := self.master.descent()) is not None and direction.any():
            return direction
        leap = np.abs(solution.x).max() > 2 * max(np.abs(before).max(), 10 * self.pricing.size)
        return solution.x - before if leap else None

    def _step(self, solution: Solution, gain: float) -> Step:
        objective = self.blocks.problem.objective(solution.x)
        size = min(1.0, self.run.verifier.cost_unit) + min(abs(objective), abs(objective - self.blocks.problem.offset))
        violation = float(np.abs(self.master.violation(solution.x)).max(initial=0))
        return Step(objective, solution.prices, solution.violation, violation, gain, gain <= 0.1 * self.run.tol * size)

    def _touched(self, columns: Mask) -> Mask:
        """The simplices that hold one of these columns."""
        return np.logical_or.reduceat(columns, self.hull.start[:-1])

    def _round(self, x: Floats, prices: Floats, offers: Proposals, descent: Floats | None = None) -> Round:
        y = np.append(offers.y, prices / self.unit)
        failed = np.flatnonzero(offers.failed).tolist()
        return self.task.round(lambda: (x, y), offers.iterations, failed, descent=descent)
