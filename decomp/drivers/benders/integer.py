"""Benders decomposition with integer columns.

The relaxation is solved first, and leaves its cuts in the master. HiGHS then solves the master with its integrality,
and the points that it passes get cuts from the relaxed blocks. With continuous recourse, that is all.

Integer blocks are solved only at a point that those cheap cuts cannot rule out. If a group then costs `surcharge` more
than its relaxation, whose cut is  theta >= cut(x),  it gets

    theta >= cut(x) + surcharge * (1 - distance(x)),

where `distance` counts the binary columns that differ from the point. This is exact there, and elsewhere asks no more
than the relaxed cut does.
"""

import numpy as np
import scipy.sparse as sp

from decomp.drivers.benders.integer_recourse import IntegerRecourse
from decomp.drivers.benders.neighbours import Neighbours
from decomp.drivers.benders.recourse import Cuts, Recourse
from decomp.drivers.benders.rounds import count_work, farkas
from decomp.drivers.benders.search import Search, Start, State
from decomp.drivers.benders.stages import Stages
from decomp.parallel.workers import Workers
from qp.arrays import Floats, Mask
from qp.integer.run import IntegerRun
from qp.ray_search import RaySearch
from qp.simplex.highs import Outcome

_RELAXATION_TARGET = 1e-3
_POINTS = 6  # of those that one search of the master passes, so many get cuts
_BLOCKS_PER_MASTER, _NODES_PER_BLOCK = 10, 10  # the time of a master and of its nodes, in that of an integer block
_BATCH, _MOST_BATCHES = 4, 16  # after each batch of integer blocks, a point may turn out to be too costly
_ROUGH = 0.1  # the relative gap of the blocks of a first point
_PART = 0.3  # of the allowed gap, for the master, and again for all blocks together


class _Stuck(Exception):
    pass


class IntegerSearch(Search):
    """`_waiting` has the points whose blocks are only solved as relaxations, with the objectives of those."""

    run: IntegerRun

    def __init__(self, run: IntegerRun, workers: Workers, stages: Stages, groups: int, start: Start) -> None:
        self.recourse_type = IntegerRecourse if stages.problem.integer[stages.columns].any() else Recourse
        super().__init__(run, workers, stages, groups, start, _RELAXATION_TARGET)
        self._linking: Mask = stages.linking()
        self._waiting: dict[bytes, tuple[float, Floats]] = {}
        self._seen: set[bytes] = set()
        self._priced: dict[bytes, int] = {}  # how often a point's integer blocks have been solved
        self._neighbours = Neighbours(self.master)
        self._pivots = self._nodes = 0
        self._has_guessed = False
        self._credit = 0.0  # the integer blocks that could have been solved in the time that the master has had
        for name in ("masters", "integer_solves", "nodes"):
            run.info.setdefault(name, 0)

    def solve(self) -> None:
        try:
            if self._solve_relaxation():
                self._solve_integers()
        except _Stuck:
            self.run.message = self.trouble or self.run.message
        finally:
            count_work(self.run, self)

    def _solve_relaxation(self) -> bool:
        """Whether that leaves a master whose optimum is a bound."""
        run, state = self.run, State.SEARCHING
        for state in self.steps():
            if state is not State.SEARCHING:
                break
            self._report()
        if state is State.INFEASIBLE:
            if not RaySearch(run).try_farkas(farkas(self)):
                run.offer_bound(np.inf)  # the proof needs the bounds that were rounded to whole numbers
        elif self.ray is not None:
            RaySearch(run).try_descent(self.ray)
        elif self.value < np.inf and self.master.solve(None, 0) is Outcome.OPTIMAL:
            run.offer_bound(self.master.value + self.stages.problem.offset)
            self._report()
            return not run.solved
        else:
            raise _Stuck
        self._report()
        return False

    def _solve_integers(self) -> None:
        """The master is searched roughly while its points still get cuts, and as finely as needed when they do not."""
        run, rough, setbacks = self.run, 1.0, 0
        if run.best is not None:
            self._visit(run.best.x[self.stages.first_columns])
        while not run.solved:
            known, start = self._most_promising()
            fine = _PART * run.allowance(min(abs(known), abs(self.master.value + self.stages.problem.offset)))
            gap = max(fine, rough * _PART * (known - run.bound)) if np.isfinite(known - run.bound) else fine
            points = self._search_master(gap * 0.01**setbacks, start)
            progress = [self._visit(x) for x in points[::-1][:_POINTS] if not run.solved]
            if progress and not run.solved:
                if not progress[0] and gap == fine:
                    setbacks += not self._price(points[-1])
                rough = 1.0 if progress[0] else 0.0
                self._explore()
                self._price_the_best()
                self._find_first_point()
            self._report()
            if setbacks > 2 or not (points or run.solved):
                raise _Stuck

    def _search_master(self, gap: float, start: Floats | None) -> list[Floats]:
        """Raise the bound, and return ever better points of the master."""
        run, mip = self.run, self.master.with_integers(self.stages.problem.offset)
        with run.phase("master"):
            outcome = mip.solve(run.check_limits, gap, start=None if start is None else self.master.completed(start))
        run.info["masters"] += 1
        run.info["nodes"] += mip.nodes
        self._nodes = mip.nodes
        self._credit += _BLOCKS_PER_MASTER + mip.nodes / _NODES_PER_BLOCK
        if outcome not in (Outcome.OPTIMAL, Outcome.INFEASIBLE):
            self.trouble = "HiGHS failed on the master"
            raise _Stuck
        run.offer_bound(mip.bound)
        first = self.master.first
        points = [np.clip(point[: first.c.size], first.lower, first.upper) for point in mip.points]
        return [np.where(first.integer, np.round(x) + 0.0, x) for x in points]

    def _visit(self, x: Floats) -> bool:
        """Get the relaxed blocks' cuts at a new point. Whether any of them has improved the master."""
        if x.tobytes() in self._seen:
            return False
        self._seen.add(x.tobytes())
        cuts = self._relaxed_cuts(x)
        if cuts.feasible.all():
            if isinstance(self.recourse, IntegerRecourse) and self.recourse.fractional().size:
                self._waiting[x.tobytes()] = self._objective(x, cuts), x
            elif self._objective(x, cuts) < self.run.value:
                self.run.offer(self.stages.assemble(x, self.recourse.latest()))
        added = self.master.add(self.rounds, cuts, x)
        self._neighbours.add_around(x, self.run.cutoff - self.stages.problem.offset)
        return added > 0

    def _most_promising(self) -> tuple[float, Floats | None]:
        """The best point so far, be its blocks solved or only relaxed, with its objective."""
        best = self.run.best
        own = (
            (np.inf, None)
            if best is None
            else (self.stages.problem.objective(best.x), best.x[self.stages.first_columns])
        )
        return min([own, *self._waiting.values()], key=lambda entry: entry[0])

    def _explore(self) -> None:
        """Visit the neighbours that the master would propose too. The harder its last search was, the more of them."""
        for _ in range(_POINTS + self._nodes):
            known = self._most_promising()[0]
            below = known - _PART * self.run.allowance(known) if known < np.inf else known
            if self.run.solved or (x := self._neighbours.take(below - self.stages.problem.offset)) is None:
                return
            self._visit(x)

    def _price_the_best(self) -> None:
        """Solve the integer blocks at the most promising points, while that costs no more than the master has."""
        run = self.run
        while self._waiting and not run.solved:
            value, x = min(self._waiting.values(), key=lambda entry: entry[0])
            if value >= run.cutoff or (self._credit < len(self.stages) and value > run.bound + run.allowance(value)):
                return
            self._price(x)
            self._explore()

    def _find_first_point(self) -> None:
        """Until the best point can be afforded, a limit would find nothing to return. So solve its blocks roughly."""
        run, recourse, (value, x) = self.run, self.recourse, self._most_promising()
        if run.best is not None or x is None or self._has_guessed or not isinstance(recourse, IntegerRecourse):
            return
        self._has_guessed = True
        self._relaxed_cuts(x)
        blocks = recourse.fractional()
        if np.isfinite(recourse.solve_exactly(blocks, x, _ROUGH * abs(value) / len(self.stages)).cost).all():
            run.offer(self.stages.assemble(x, recourse.latest()))

    def _price(self, x: Floats) -> bool:
        """Solve the integer blocks at `x` until it is done or too costly, and add their cuts. Whether that helped."""
        run, recourse, key = self.run, self.recourse, x.tobytes()
        self._waiting.pop(key, None)
        if not isinstance(recourse, IntegerRecourse) or not (cuts := self._relaxed_cuts(x)).feasible.all():
            return False
        repeats = self._priced[key] = self._priced.get(key, -1) + 1
        value, blocks, before = self._objective(x, cuts), recourse.fractional(), run.value
        gap = 0.0 if repeats else _PART * run.allowance(min(abs(value), abs(before))) / max(blocks.size, 1)
        surcharge, batches = np.zeros(len(self.stages)), int(np.clip(blocks.size // _BATCH, 1, _MOST_BATCHES))
        for batch in (blocks[k::batches] for k in range(batches)):
            if not value + surcharge.sum() < run.value:
                break
            extra, nodes = recourse.solve_exactly(batch, x, gap)
            surcharge += extra
            self._credit -= batch.size
            run.info["integer_solves"] += batch.size
            run.info["nodes"] += nodes
        if np.isnan(surcharge).any():
            self.trouble = f"HiGHS failed on block {self.stages.nodes[np.isnan(surcharge).argmax()]}"
            raise _Stuck
        if value + surcharge.sum() < run.value:
            run.offer(self.stages.assemble(x, recourse.latest()))
        raised = self._raised(cuts, x, np.add.reduceat(surcharge, recourse.group_start[:-1]))
        return (self.master.add(self.rounds, raised, x) > 0 or run.value < before) and repeats < 2

    def _raised(self, cuts: Cuts, x: Floats, surcharge: Floats) -> Cuts:
        """The cuts with their surcharges or, if a block has no integer point, the condition  distance >= 1."""
        sign = np.where(x > self.master.first.lower, -1.0, 1.0) * self._linking  # distance(v) = sign @ (v - x)
        if np.isinf(surcharge).any():
            every = np.ones(surcharge.size)
            return cuts._replace(slope=_outer(every, sign), constant=every * (1 + sign @ x), feasible=every == 0)
        slope = sp.csr_array(cuts.slope + _outer(surcharge, sign))
        return cuts._replace(slope=slope, constant=cuts.constant + surcharge * (1 + sign @ x))

    def _relaxed_cuts(self, x: Floats) -> Cuts:
        self.run.check_limits()
        if isinstance(cuts := self._cuts_at(x), State):
            raise _Stuck
        return cuts

    def _objective(self, x: Floats, cuts: Cuts) -> float:
        return float(self.master.first.c @ x + cuts.value.sum()) + self.stages.problem.offset

    def _report(self) -> None:
        before, self._pivots = self._pivots, int(self.recourse.counts()[0])
        self.run.report(self._pivots - before)


def _outer(column: Floats, row: Floats) -> sp.csr_array:
    return sp.csr_array(column[:, None]) @ sp.csr_array(row[None, :])
