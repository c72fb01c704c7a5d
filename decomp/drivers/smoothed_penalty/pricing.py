"""The blocks' subproblems: each block's best point for a gradient (Gossis, 1995, section 6.5, step 1)."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.drivers.linked import LinkedTask
from decomp.drivers.shards import Shard
from decomp.parallel.pausable import Step
from decomp.structure.splitting import Blocks
from qp.arrays import Floats, Ints, Mask
from qp.check.residuals import Verifier
from qp.methods import DEFAULT
from qp.problem import derive
from qp.simplex.highs import Outcome, Simplex
from qp.subproblem.contract import Batch

_RANGE = 1e-4  # a cost unit is at least this fraction of the largest cost, or HiGHS would be asked for too many digits
_FIRST_PROXIMAL = 0.1  # in costs over values: the first steps reach about ten times the size of the values
_LEAST_PROXIMAL = 1e-6  # keeps an unbounded block's point within reach of the subsolver's tolerance
_LONG_STEP = 3.0  # times the size of the values: long enough to reach a vertex


class Proposals(NamedTuple):
    """A point for each block, with its rows' multipliers. `ray` is zero in the blocks that are bounded."""

    x: Floats
    y: Floats
    ray: Floats
    failed: Mask
    iterations: int

    @classmethod
    def blank(cls, blocks: Blocks) -> "Proposals":
        m, n = blocks.problem.shape
        return cls(np.zeros(n), np.zeros(m), np.zeros(n), np.zeros(len(blocks), bool), 0)

    @classmethod
    def join(cls, parts: "list[Proposals]") -> "Proposals":
        x, y, ray, failed, iterations = zip(*parts, strict=True)
        return cls(np.concatenate(x), np.concatenate(y), np.concatenate(ray), np.concatenate(failed), sum(iterations))


class VertexShard(Shard):
    """Minimises gradient'v over each block, by the primal simplex method from the block's last vertex."""

    def __init__(self, blocks: Blocks, subsolver: str, tol: float, cost_unit: float) -> None:
        super().__init__(blocks, subsolver)
        self._tol, self._cost_unit = tol, cost_unit
        self._row_units = Verifier(blocks.problem).row_units
        self._models: dict[int, Simplex] = {}
        self._proofs: dict[int, Floats] = {}

    def propose(self, gradient: Floats, x: Floats, proximal: float) -> Step[Proposals]:
        out, pivots = Proposals.blank(self.blocks), 0
        for k in range(len(self.blocks)):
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
            if outcome is Outcome.UNBOUNDED:
                out.ray[columns] = model.ray
            elif outcome is Outcome.INFEASIBLE:
                self._proofs[int(self.blocks.nodes[k])] = model.ray / self._row_units[rows]
        return out._replace(iterations=pivots)

    def farkas(self, nodes: Ints, time_limit: float | None) -> Step[dict[int, Floats]]:
        others = yield from super().farkas(np.setdiff1d(nodes, list(self._proofs)), time_limit)
        return dict(sorted({**others, **self._proofs}.items()))

    def _set_up(self, k: int) -> Simplex:
        p, unit = self.blocks.block(k), self._row_units[self.blocks.rows(k)]
        A = p.A if (unit == 1).all() else sp.diags_array(1 / unit) @ p.A
        row_bounds = p.row_lower / unit, p.row_upper / unit
        self._models[k] = Simplex(p.c, A, row_bounds, (p.lower, p.upper), self._tol, primal=True)
        return self._models[k]


class ProximalShard(Shard):
    """Minimises  gradient'v + proximal |v - x|^2 / 2  over each block, by a method of `qp.solve`.

    Such a method gives no rays, so a weak proximal term keeps the blocks bounded. It vanishes at the solution.
    """

    def __init__(self, blocks: Blocks, subsolver: str, tol: float) -> None:
        super().__init__(blocks, subsolver)
        self._tol = tol
        self._batch: Batch | None = None

    def propose(self, gradient: Floats, x: Floats, proximal: float) -> Step[Proposals]:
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

    def __init__(self, task: LinkedTask, subsolver: str | None) -> None:
        self._blocks, self._tol = task.form.blocks, task.run.tol
        p = self._blocks.problem
        self._verifier = Verifier(p)
        bounds = np.abs(np.concatenate([p.row_lower, p.row_upper, p.lower, p.upper]))
        bounds = bounds[np.isfinite(bounds) & (bounds > 0)]
        self.size = float(np.median(bounds)) if bounds.size else 1.0
        costs = np.abs(p.c) + (0.0 if p.Q is None else self.size * p.Q.diagonal())
        self.cost = float(costs[costs > 0].mean()) if costs.any() else 1.0
        self._proximal = _FIRST_PROXIMAL * self.cost / self.size
        subsolver = subsolver or ("simplex" if task.form.links or p.Q is not None else DEFAULT)
        if subsolver == "simplex":
            self._crew = task.hire(VertexShard, subsolver, min(self._tol / 100, 1e-8), self._verifier.cost_unit)
        else:
            self._crew = task.hire(ProximalShard, subsolver, min(self._tol / 1000, 1e-8))

    def propose(self, gradient: Floats, x: Floats) -> Proposals:
        """Every block's answer to the gradient at x. A point that is not feasible counts as a failure."""
        p = self._blocks.problem
        pieces = zip(*(self._crew.cut(vector, self._blocks.col_start) for vector in (gradient, x)), strict=True)
        offers = Proposals.join(self._crew.run_each("propose", [(*own, self._proximal) for own in pieces]))
        offers = offers._replace(x=np.clip(np.where(np.isfinite(offers.x), offers.x, x), p.lower, p.upper))
        # Short steps would fill the hull with points that nearly coincide, so the proximal term fades as they shrink.
        size, step = max(self.size, np.abs(x).max()), np.abs(offers.x - x).max()
        faded = self._proximal * float(np.clip(step / (_LONG_STEP * size), 0.1, 1.0))
        self._proximal = max(faded, _LEAST_PROXIMAL * self.cost / size)
        return offers._replace(failed=offers.failed | self.outside(offers.x))

    def outside(self, x: Floats) -> Mask:
        """The blocks whose rows `x` violates by more than a small part of the tolerance."""
        p, verifier, start = self._blocks.problem, self._verifier, self._blocks.row_start
        activity = p.A @ x
        violation = np.abs(activity - np.clip(activity, p.row_lower, p.row_upper))
        rows = np.flatnonzero(violation > 0.3 * self._tol * (verifier.row_units + verifier.magnitudes @ np.abs(x)))
        return np.bincount(np.searchsorted(start, rows, side="right") - 1, minlength=len(self._blocks)) > 0
