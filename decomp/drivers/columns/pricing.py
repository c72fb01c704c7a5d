"""The blocks' subproblems: each block's best point for a gradient (Gossis, 1995, section 6.5, step 1)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.drivers.columns.vertices import Vertices
from decomp.drivers.linked import LinkedTask
from decomp.drivers.shards import Shard
from decomp.parallel.pausable import Step
from decomp.structure.splitting import Blocks
from qp.arrays import Floats, Ints, Mask, Sparse
from qp.check.residuals import Verifier
from qp.integer.highs import Mip
from qp.methods import DEFAULT
from qp.problem import derive
from qp.runtime import clock
from qp.simplex.highs import Outcome, Simplex
from qp.simplex.pivoting import OPTIMAL
from qp.subproblem.contract import Batch
from qp.subproblem.subsolvers import Subsolver, choose_subsolver

_WHOLE = 1e-9  # a relaxation's value that is this near to a whole number is one
_FIRST_NODES = 200  # of a search of an integer block. One that is cut short still has a bound, and mostly a good point
_RANGE = 1e-4  # a cost unit is at least this fraction of the largest cost, or HiGHS would be asked for too many digits
_FIRST_PROXIMAL = 0.1  # in costs over values: the first steps reach about ten times the size of the values
_LEAST_PROXIMAL = 1e-6  # keeps an unbounded block's point within reach of the subsolver's tolerance
_LONG_STEP = 3.0  # times the size of the values: long enough to reach a vertex


class Proposals(NamedTuple):
    """A point for each block, with its rows' multipliers. `ray` is zero in the blocks that are bounded.

    No point of a block has a lower value than its `bound`, which is infinite if the block has none.
    """

    x: Floats
    y: Floats
    ray: Floats
    failed: Mask
    bound: Floats
    iterations: int

    @classmethod
    def blank(cls, blocks: Blocks) -> "Proposals":
        m, n = blocks.problem.shape
        return cls(np.zeros(n), np.zeros(m), np.zeros(n), np.zeros(len(blocks), bool), np.full(len(blocks), -np.inf), 0)

    @classmethod
    def join(cls, parts: "list[Proposals]") -> "Proposals":
        *vectors, iterations = zip(*parts, strict=True)
        return cls._make([*map(np.concatenate, vectors), sum(iterations)])


class VertexShard(Shard):
    """Minimises gradient'v over each block, by the primal simplex method from the block's last vertex."""

    def __init__(self, blocks: Blocks, subsolver: Subsolver, tol: float, cost_unit: float) -> None:
        super().__init__(blocks, subsolver)
        self._tol, self._cost_unit = tol, cost_unit
        self._row_units = Verifier(blocks.problem).row_units
        self._models: dict[int, Simplex] = {}
        self._proofs: dict[int, Floats] = {}
        self._lower, self._upper = blocks.problem.lower, blocks.problem.upper
        self._kernel = None if blocks.problem.integer.any() else Vertices(blocks, self._row_units)

    def restrict(self, lower: Floats, upper: Floats) -> None:
        self._lower, self._upper = lower, upper
        for k, model in self._models.items():
            model.set_bounds(*self._bounds(k))

    def propose(self, gradient: Floats, x: Floats, proximal: float, gap: float) -> Step[Proposals]:
        out, left = yield from self._by_kernel(gradient)
        pivots = out.iterations
        for k in left:
            rows, columns = self.blocks.rows(k), self.blocks.columns(k)
            with self.timing(k):
                model = self._models.get(k) or self._set_up(k)
                unit = max(self._cost_unit, _RANGE * np.abs(gradient[columns]).max())
                model.set_costs(gradient[columns] / unit)
            outcome, pivots = Outcome.UNFINISHED, pivots - model.pivots
            while outcome is Outcome.UNFINISHED:
                with self.timing(k):
                    outcome = model.advance()
                    if outcome in (Outcome.OPTIMAL, Outcome.UNBOUNDED):
                        out.x[columns], y = model.solution()
                        out.y[rows] = unit * y / self._row_units[rows]
                yield
            pivots += model.pivots
            out.failed[k] = outcome in (Outcome.INFEASIBLE, Outcome.FAILED)
            if outcome is Outcome.OPTIMAL:
                out.bound[k] = gradient[columns] @ out.x[columns]
            elif outcome is Outcome.UNBOUNDED:
                out.ray[columns] = model.ray
            elif outcome is Outcome.INFEASIBLE:
                out.bound[k] = np.inf
                self._proofs[int(self.blocks.nodes[k])] = model.ray / self._row_units[rows]
        return out._replace(iterations=pivots)

    def farkas(self, nodes: Ints, time_limit: float | None) -> Step[dict[int, Floats]]:
        others = yield from super().farkas(np.setdiff1d(nodes, list(self._proofs)), time_limit)
        return dict(sorted({**others, **self._proofs}.items()))

    def _by_kernel(self, gradient: Floats) -> Step[tuple[Proposals, list[int]]]:
        """What the compiled simplex method finds, and the blocks that it leaves to HiGHS."""
        out, began = Proposals.blank(self.blocks), clock.now()
        if self._kernel is None:
            return out, list(range(len(self.blocks)))
        largest = np.maximum.reduceat(np.abs(gradient), self.blocks.col_start[:-1])
        units = np.maximum(self._cost_unit, _RANGE * largest)
        answers, pivots = yield from self._kernel.solve(gradient, units, self._lower, self._upper, self._tol)
        solved = answers.verdict == OPTIMAL
        out.x[:], out.y[:], out.bound[solved] = answers.x, answers.y / self._row_units, answers.value[solved]
        self.seconds += (clock.now() - began) * np.diff(self.blocks.col_start) / gradient.size
        return out._replace(iterations=pivots), np.flatnonzero(~solved).tolist()

    def _set_up(self, k: int) -> Simplex:
        cost = self.blocks.problem.c[self.blocks.columns(k)]
        self._models[k] = Simplex(cost, *self._rows(k), self._bounds(k), self._tol, primal=True)
        return self._models[k]

    def _rows(self, k: int) -> tuple[Sparse, tuple[Floats, Floats]]:
        p, unit = self.blocks.block(k), self._row_units[self.blocks.rows(k)]
        return p.A if (unit == 1).all() else sp.diags_array(1 / unit) @ p.A, (p.row_lower / unit, p.row_upper / unit)

    def _bounds(self, k: int) -> tuple[Floats, Floats]:
        return self._lower[self.blocks.columns(k)], self._upper[self.blocks.columns(k)]


class IntegerShard(VertexShard):
    """Hands a block to HiGHS's branch and cut if its best vertex is not integral. The iterations are then nodes."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._all_rows = [self._rows(k) for k in range(len(self.blocks))]
        self._starts: dict[int, Floats] = {}  # each block's last point, which saves its next search a third of the time
        self._max_nodes, self._cut_short = _FIRST_NODES, False

    def was_cut_short(self) -> bool:
        return self._cut_short

    def deepen(self) -> None:
        self._max_nodes, self._cut_short = min(8 * self._max_nodes, 2**30), False

    def propose(self, gradient: Floats, x: Floats, proximal: float, gap: float) -> Step[Proposals]:
        out, nodes = (yield from super().propose(gradient, x, proximal, gap)), 0
        integer = self.blocks.problem.integer
        fractional = np.unique(self.blocks.col_block[integer & (np.abs(out.x - np.round(out.x)) > _WHOLE)])
        out.x[integer] = np.round(out.x[integer])
        out.failed[out.bound == -np.inf] = True  # an unbounded relaxation has the block's rays, but not its points
        for k in fractional[~out.failed[fractional]].tolist():
            columns, (A, row_bounds), (lower, upper) = self.blocks.columns(k), self._all_rows[k], self._bounds(k)
            mip, start = Mip(gradient[columns], A, row_bounds, (lower, upper), integer[columns]), self._starts.get(k)
            usable = start is not None and ((lower <= start) & (start <= upper)).all()
            outcome = yield from mip.search(gap, 0.0, start if usable else None, self._max_nodes)
            nodes += mip.nodes
            self._cut_short |= outcome is Outcome.UNFINISHED
            out.failed[k] = outcome is Outcome.FAILED or not mip.points
            if outcome is not Outcome.FAILED:
                out.bound[k] = max(out.bound[k], mip.bound)
            if not out.failed[k]:
                out.x[columns] = self._starts[k] = mip.points[-1]
            yield
        return out._replace(iterations=nodes)


class ProximalShard(Shard):
    """Minimises  gradient'v + proximal |v - x|^2 / 2  over each block, by a method of `qp.solve`.

    Such a method gives no rays, so a weak proximal term keeps the blocks bounded. It vanishes at the solution.
    """

    def __init__(self, blocks: Blocks, subsolver: Subsolver, tol: float) -> None:
        super().__init__(blocks, subsolver)
        self._tol = tol
        self._batch: Batch | None = None

    def propose(self, gradient: Floats, x: Floats, proximal: float, gap: float) -> Step[Proposals]:
        if self._batch is None:
            linear, no_outputs = derive(self.blocks.problem, Q=None), np.zeros_like(self.blocks.row_start)
            self._batch = yield from self.new_batch(self.subsolver, linear, self.blocks.linking[:0], no_outputs)
        batch = self._batch
        batch.c[:], batch.proximal[:] = gradient - proximal * x, proximal
        yield from self.solve_batch(batch, self._tol)
        iterations = int(batch.iterations.sum())
        return Proposals.blank(self.blocks)._replace(x=batch.x.copy(), y=batch.y.copy(), iterations=iterations)


class Pricing:
    """All shards, as the coordinator sees them. `cost` and `size` are typical of the costs and of the values."""

    def __init__(self, task: LinkedTask, name: str | None, options: Mapping[str, Any] | None = None) -> None:
        self._blocks, self._tol = task.form.blocks, task.run.tol
        p = self._blocks.problem
        self._verifier = Verifier(p)
        bounds = np.abs(np.concatenate([p.row_lower, p.row_upper, p.lower, p.upper]))
        bounds = bounds[np.isfinite(bounds) & (bounds > 0)]
        self.size = float(np.median(bounds)) if bounds.size else 1.0
        costs = np.abs(p.c) + (0.0 if p.Q is None else self.size * p.Q.diagonal())
        self.cost = float(costs[costs > 0].mean()) if costs.any() else 1.0
        self._proximal = _FIRST_PROXIMAL * self.cost / self.size
        name = name or ("simplex" if task.form.links or p.Q is not None else DEFAULT)
        subsolver = choose_subsolver(name, options)
        if name == "simplex":
            shard = IntegerShard if p.integer.any() else VertexShard
            self._crew = task.hire(shard, subsolver, min(self._tol / 100, 1e-8), self._verifier.cost_unit)
        else:
            self._crew = task.hire(ProximalShard, subsolver, min(self._tol / 1000, 1e-8))

    def restrict(self, lower: Floats, upper: Floats) -> None:
        """Give the columns narrower bounds than their own, for the simplex method."""
        pieces = zip(*(self._crew.cut(vector, self._blocks.col_start) for vector in (lower, upper)), strict=True)
        self._crew.run_each("restrict", list(pieces))

    def propose(self, gradient: Floats, x: Floats, gap: float = 0.0) -> Proposals:
        """Every block's answer to the gradient at x, within `gap` if it is integer. An infeasible point has failed."""
        p = self._blocks.problem
        pieces = zip(*(self._crew.cut(vector, self._blocks.col_start) for vector in (gradient, x)), strict=True)
        offers = Proposals.join(self._crew.run_each("propose", [(*own, self._proximal, gap) for own in pieces]))
        offers = offers._replace(x=np.clip(np.where(np.isfinite(offers.x), offers.x, x), p.lower, p.upper))
        # Short steps would fill the hull with points that nearly coincide, so the proximal term fades as they shrink.
        size, step = max(self.size, np.abs(x).max()), np.abs(offers.x - x).max()
        faded = self._proximal * float(np.clip(step / (_LONG_STEP * size), 0.1, 1.0))
        self._proximal = max(faded, _LEAST_PROXIMAL * self.cost / size)
        return offers._replace(failed=offers.failed | self.outside(offers.x))

    def deepen(self) -> bool:
        """Allow the searches of integer blocks more nodes. False if none has been cut short since the last time."""
        if cut_short := any(self._crew.run("was_cut_short")):
            self._crew.run("deepen")
        return cut_short

    def outside(self, x: Floats) -> Mask:
        """The blocks whose rows `x` violates by more than a small part of the tolerance."""
        p, verifier, start = self._blocks.problem, self._verifier, self._blocks.row_start
        activity = p.A @ x
        violation = np.abs(activity - np.clip(activity, p.row_lower, p.row_upper))
        rows = np.flatnonzero(violation > 0.3 * self._tol * (verifier.row_units + verifier.magnitudes @ np.abs(x)))
        return np.bincount(np.searchsorted(start, rows, side="right") - 1, minlength=len(self._blocks)) > 0
