"""`highs`: the whole problem goes to HiGHS, and its answer through the same check as every method's."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp

from decomp.drivers.relaxation import conduct, solve_relaxation
from decomp.parallel.workers import Workers
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Sparse
from qp.integer.highs import Mip
from qp.integer.run import IntegerRun
from qp.integer.units import large_units
from qp.problem import Problem
from qp.ray_search import RaySearch
from qp.result import Status
from qp.run import Run
from qp.simplex.highs import Outcome, Simplex

_LEAST_SLICE = 10  # pivots; with a quarter of the rows on top, a solve has about ten iterations to report
_REPORT_EVERY = 1.0  # seconds, while only the bound moves


@dataclass(frozen=True)
class Options:
    pass


def solve(run: Run, blocks: BlockProblem, workers: Workers, options: Options) -> None:
    if isinstance(run, IntegerRun):
        conduct(run, partial(_branch_and_cut, run))
    else:
        _simplex(run)


def _branch_and_cut(run: IntegerRun, p: Problem) -> None:
    """An iteration is a better point, or a second of search."""
    units, row_units = large_units(p)
    A, sides = _scaled_rows(p, row_units * run.verifier.row_units)
    bounds = p.lower / units, p.upper / units
    mip = Mip(p.c * units, A @ sp.diags_array(units), sides, bounds, p.integer, p.offset, light=False)
    offered: Floats | None = None
    nodes, reported = 0, run.elapsed

    def follow(final: bool = False) -> None:
        nonlocal offered, nodes, reported
        latest = mip.points[-1] if mip.points else offered
        run.offer_bound(mip.bound if final or mip.bound < np.inf else -np.inf)
        run.info["nodes"] = mip.nodes
        if latest is not None and latest is not offered:
            run.offer(latest * units)
        if final or latest is not offered or run.elapsed >= reported + _REPORT_EVERY:
            offered, before, nodes, reported = latest, nodes, mip.nodes, run.elapsed
            run.report(max(0, nodes - before))
        elif not run.solved:
            run.check_limits()

    start = None if run.best is None else run.best.x / units
    outcome = mip.solve(follow, 0.9 * run.allowance(0.0), 0.9 * run.settings.mip_gap, start)
    if outcome in (Outcome.INFEASIBLE, Outcome.UNBOUNDED):
        run.offer_bound(mip.bound)
        solve_relaxation(run, p)  # for the ray, which a branch and cut does not give
    follow(final=True)


def _simplex(run: Run) -> None:
    """An iteration is a slice of pivots."""
    p, unit, rays = run.problem, run.verifier.cost_unit, RaySearch(run)
    tol, pivots = min(run.tol / 10, 1e-7), _LEAST_SLICE + p.shape[0] // 4
    lp = Simplex(p.c / unit, *_scaled_rows(p, run.verifier.row_units), (p.lower, p.upper), tol, slice_pivots=pivots)
    outcome, unbounded = Outcome.UNFINISHED, False
    while outcome is Outcome.UNFINISHED and not run.solved:
        before, outcome = lp.pivots, lp.advance(run.time_left)
        x, y = lp.solution()
        point = run.offer(x, unit * y / run.verifier.row_units)
        if outcome is Outcome.INFEASIBLE:
            rays.try_farkas(lp.ray / run.verifier.row_units)
        elif outcome is Outcome.UNBOUNDED and run.descent is None:
            rays.try_descent(lp.ray)
            lp.set_costs(np.zeros_like(p.c))  # for a feasible point to go with the ray
            outcome, unbounded = Outcome.UNFINISHED, True
        run.log(point, lp.pivots - before)
    if (unbounded or outcome is not Outcome.OPTIMAL) and not run.settled:
        run.message = "HiGHS gave neither a solution nor a proof, so the interior-point method looked for a proof"
        if (result := solve_relaxation(run, p)).status is Status.UNBOUNDED:
            run.offer(result.x, np.zeros(p.shape[0]))


def _scaled_rows(p: Problem, unit: Floats) -> tuple[Sparse, tuple[Floats, Floats]]:
    return sp.diags_array(1 / unit) @ p.A, (p.row_lower / unit, p.row_upper / unit)
