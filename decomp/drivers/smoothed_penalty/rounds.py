"""The rounds of simplicial decomposition, and when the penalty changes between them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from decomp.drivers.loop import Round, Task
from decomp.drivers.smoothed_penalty.master import Master, Solution
from decomp.drivers.smoothed_penalty.penalty import Penalty
from decomp.drivers.smoothed_penalty.pricing import Proposals, ProximalShare, VertexShare, outside
from qp.arrays import Floats
from qp.verify import Verifier

if TYPE_CHECKING:
    from decomp.drivers.smoothed_penalty import Options

V = False
_PATIENCE = 10
_SERIOUS = 0.1
_GOOD = 0.5
_GROW = 2.0
_MU = 1.0
_EPS = 1.0
_PROX = 0.01
_STALL = 40


class Decomposition:
    def __init__(self, task: Task, options: "Options") -> None:
        self.task, self.options, self.run = task, options, task.run
        self.blocks = blocks = task.form.blocks
        self.paper = options.recurrence == "paper"
        B = blocks.linking
        self.unit = np.ones(B.shape[0]) if self.paper else np.sqrt(B.power(2).sum(axis=1) / np.diff(B.indptr))
        self.master = Master(task.run, task.form, self.unit, joint=self.paper)
        self.verifier = Verifier(blocks.problem)
        tol = self.run.tol
        if options.subsolver == "simplex":
            self.crew = task.hire(VertexShare, min(tol / 100, 1e-8), self.verifier.cost_unit)
        else:
            self.crew = task.hire(ProximalShare, min(tol / 1000, 1e-8), options.subsolver)
        self.bound = -np.inf

    def rounds(self) -> Iterator[Round]:
        p, master, run = self.blocks.problem, self.master, self.run
        hull = master.hull
        x, prices = np.clip(0.0, p.lower, p.upper), np.zeros(self.unit.size)
        if self.task.start is not None:
            x, prices = np.clip(self.task.start[0], p.lower, p.upper), self.task.start[1][p.shape[0] :] * self.unit
        self.size = max(1.0, np.abs(x).max())
        bounds = np.abs(np.concatenate([p.row_lower, p.row_upper, p.lower, p.upper]))
        bounds = bounds[np.isfinite(bounds) & (bounds > 0)]
        self.cost = np.abs(p.c[p.c != 0]).mean() if p.c.any() else 1.0
        self.proximal = _PROX * self.cost / (np.median(bounds) if bounds.size else 1.0)
        gradient, offers = self._propose(x, prices)
        first = offers.x.copy()
        first[master.loose] = x[master.loose]
        yield self._round(first, prices, offers)
        if offers.failed.any():
            run.message = run.message or "no feasible point was found for block"
            return
        hull.add(offers.x, np.ones(hull.size, bool))
        hull.add(offers.ray, hull.per_simplex(np.abs(offers.ray)) > 0, ray=True)
        if self.task.start is not None:
            own = x.copy()
            own[master.loose] = 0.0
            broken = outside(self.blocks, self.verifier, x, run.tol / 10)
            hull.add(own, hull.per_simplex(1.0 * broken[self.blocks.col_block]) == 0)
        violation = np.abs(master.violation(first)).max(initial=0) or 1.0
        mu = self.options.mu or (np.abs(p.c).max() or 1.0 if self.paper else _MU * self.cost)
        penalty = Penalty(self.options.function, mu, self.options.epsilon or violation * (0.5 if self.paper else _EPS), prices)
        cap = 1e3 * max(1.0, np.abs(first).max(), np.median(bounds) if bounds.size else 1.0)
        stalled = 0
        run.info["penalty_updates"] = 0
        self.nulls = 0
        while stalled < _STALL:
            solution = master.solve(penalty, cap, _PATIENCE)
            if solution is None:
                run.message = "the master problem failed"
                return
            x = solution.x
            gradient, offers = self._propose(x, solution.prices)
            gains = hull.per_simplex(gradient * (x - offers.x))
            usable = hull.per_simplex(1.0 * offers.failed[self.blocks.col_block]) == 0
            rays = hull.per_simplex(np.abs(offers.ray)) > 0
            added = hull.add(offers.x, usable & (gains > 0)) + (new_rays := hull.add(offers.ray, rays, ray=True))
            yield self._round(x, solution.prices, offers)._replace(descent=master.descent() if solution.capped else None)
            gain = np.inf if new_rays else max(gains[usable & ~rays].sum(), 0.0)
            if V: print(f"{len(run.history)} obj {p.objective(x):.9g} gain {gain:.1e} viol {np.abs(solution.violation).max(initial=0):.1e} mu {penalty.mu:.1e} eps {penalty.epsilon:.1e} K {hull.members.size} add {added} rays {new_rays} upd {run.info['penalty_updates']} {master.last.status} {master.last.iterations} err", *(f"{e:.0e}" for e in self.task.latest[4:]))
            if solution.capped and not new_rays:
                cap, penalty = 10 * cap, replace(penalty, mu=10 * penalty.mu)
            else:
                penalty = self._update(penalty, solution, gain if added else 0.0)
            stalled = 0 if added else stalled + 1

    def _update(self, penalty: Penalty, solution: Solution, gain: float) -> Penalty:
        p, master, run = self.blocks.problem, self.master, self.run
        value = p.objective(solution.x)
        least = run.tol * 1e-3
        solved = gain <= 0.1 * run.tol * (min(1.0, self.verifier.cost_unit) + abs(value))
        if self.paper:
            if not solved:
                return penalty
            run.info["penalty_updates"] += 1
            return penalty.after_paper(np.abs(master.violation(solution.x)).max(initial=0), least)
        model = value - solution.prices @ solution.violation
        tilt = penalty.offset * master.side
        promised = model - (self.bound + penalty.shift @ tilt)
        ratio = 1.0 if solved else 0.0 if gain == np.inf else 1 - gain / max(promised, 1e-300)
        if ratio < _SERIOUS:
            self.nulls += 1
            return penalty
        run.info["penalty_updates"] += 1
        first = self.bound == -np.inf
        self.bound = model - gain - solution.prices @ tilt
        saturated = np.abs(solution.violation).max(initial=0) > penalty.width
        factor = 1.0 if ratio < _GOOD or (first and not solved) else 10.0 if ratio > 0.99 else _GROW
        self.nulls = 0
        return replace(penalty.stiffer(factor, saturated, least), shift=solution.prices)

    def _propose(self, x: Floats, prices: Floats) -> tuple[Floats, Proposals]:
        p, master = self.blocks.problem, self.master
        gradient = p.c - prices @ master.linking + (0.0 if p.Q is None else p.Q @ x)
        gradient[master.loose] = 0.0
        pieces = (self.crew.cut(vector, self.blocks.col_start) for vector in (gradient, x))
        offers = Proposals.join(self.crew.run_each("propose", [(*own, self.proximal) for own in zip(*pieces, strict=True)]))
        np.clip(offers.x, p.lower, p.upper, out=offers.x)
        offers.failed[outside(self.blocks, self.verifier, offers.x, self.run.tol / 10)] = True
        offers.x[master.loose] = 0.0
        return gradient, offers

    def _round(self, x: Floats, prices: Floats, offers: Proposals) -> Round:
        y = np.append(offers.y, prices / self.unit)
        return Round(lambda: (x, y), offers.iterations, np.flatnonzero(offers.failed).tolist())
