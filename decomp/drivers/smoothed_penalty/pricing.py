"""The blocks' subproblems: for a gradient, the point of each block that is best in its direction (Gossis, 1995, 6.5)."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.drivers.shares import Share, Step
from decomp.drivers.simplex import SLICE, Outcome, Simplex
from decomp.drivers.subsolvers import subproblem_class
from decomp.structure.splitting import Blocks
from qp.arrays import Floats, Ints, Mask
from qp.subproblem import Subproblem
from qp.verify import Verifier

_RANGE = 1e-4  # a cost unit is at least this share of the largest cost, or HiGHS would be asked for too many digits


class Proposals(NamedTuple):
    """A point for each block, with the multipliers of the blocks' rows. `ray` is zero in the blocks that are bounded."""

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


class VertexShare(Share):
    """Minimises gradient'v over each block, by the primal simplex method from the block's last vertex."""

    def __init__(self, blocks: Blocks, tol: float, cost_unit: float) -> None:
        super().__init__(blocks)
        self._tol, self._cost_unit = tol, cost_unit
        self._row_units = Verifier(blocks.problem).row_units
        self._models: dict[int, Simplex] = {}
        self._proofs: dict[int, Floats] = {}

    def propose(self, gradient: Floats, x: Floats, proximal: float) -> Step[Proposals]:
        out, pivots = Proposals.blank(self.blocks), 0
        for k in range(len(self.blocks)):
            rows, columns = self.blocks.rows(k), self.blocks.columns(k)
            with self.clock(k):
                model = self._models.get(k) or self._set_up(k)
                unit = max(self._cost_unit, _RANGE * np.abs(gradient[columns]).max())
                model.set_costs(gradient[columns] / unit)
            outcome, pivots = Outcome.UNFINISHED, pivots - model.pivots
            while outcome is Outcome.UNFINISHED:
                with self.clock(k):
                    outcome = model.advance(SLICE)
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


class ProximalShare(Share):
    """Minimises  gradient'd + d'Qd/2 + proximal |d|^2 / 2  over each block, d = v - x, by a method of `qp.solve`.

    Such a method gives no rays, so a weak proximal term keeps the blocks bounded. It vanishes at the solution.
    """

    def __init__(self, blocks: Blocks, tol: float, subsolver: str) -> None:
        super().__init__(blocks)
        self._tol, self._make = tol, subproblem_class(subsolver)
        self._solvers: dict[int, Subproblem] = {}

    def propose(self, gradient: Floats, x: Floats, proximal: float) -> Step[Proposals]:
        out, iterations, Q = Proposals.blank(self.blocks), 0, self.blocks.problem.Q
        cost = gradient - proximal * x - (0.0 if Q is None else Q @ x)
        for k in range(len(self.blocks)):
            columns = self.blocks.columns(k)
            with self.clock(k):
                if k not in self._solvers:
                    block = self.blocks.block(k)
                    self._solvers[k] = self._make(block, sp.csr_array((0, block.shape[1])))
                answer = self._solvers[k].solve(cost[columns], 0.0, proximal, self._tol)
            out.x[columns], out.y[self.blocks.rows(k)] = answer.x, answer.y
            iterations += answer.iterations
            yield
        return out._replace(iterations=iterations)


def outside(blocks: Blocks, verifier: Verifier, x: Floats, tol: float) -> Mask:
    """The blocks whose rows `x` violates by more than a relative `tol`."""
    p = blocks.problem
    activity = p.A @ x
    violation = np.abs(activity - np.clip(activity, p.row_lower, p.row_upper))
    rows = np.flatnonzero(~(violation <= tol * (verifier.row_units + verifier.magnitudes @ np.abs(x))))
    broken = np.bincount(np.searchsorted(blocks.row_start, rows, side="right") - 1, minlength=len(blocks)) > 0
    return broken | np.logical_or.reduceat(~np.isfinite(x), blocks.col_start[:-1])
