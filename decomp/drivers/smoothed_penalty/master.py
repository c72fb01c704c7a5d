"""The master problem: the penalised objective over the hull (Gossis, 1995, section 6.5, step 2).

A loose column, in no block's row, enters as it is. `program` writes the master as a QP.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import qp
from decomp.drivers.columns.hull import Hull
from decomp.drivers.smoothed_penalty.penalty import Penalty
from decomp.drivers.smoothed_penalty.program import Mixture, Program
from decomp.structure.splitting import LinkedForm
from qp.arrays import Floats, Ints, Sparse
from qp.check.residuals import Verifier, allowed_sign
from qp.run import Run, Stop
from qp.simplex.highs import Outcome, Simplex
from qp.subproblem.resolve import Batch

_TOL, _FRACTION = 1e-11, 1e-5  # of the run's tolerance, if that is more
_PATIENCE, _JOINT_PATIENCE = 4, 10  # rounds for which an unused point stays; dropped sooner, many are found again
_ITERATIONS = 60  # of the interior-point method, which by then has gone as far as rounding lets it


class Solution(NamedTuple):
    x: Floats
    prices: Floats
    violation: Floats  # t, less the offset
    capped: bool  # whether the cap on the rays held it back


class Master:
    """Each linking row is divided by its `unit`, and prices refer to the rows so scaled."""

    def __init__(self, run: Run, form: LinkedForm, unit: Floats, joint: bool) -> None:
        self._run, p = run, form.blocks.problem
        self.problem, self.careful, self._patience = p, False, _JOINT_PATIENCE if joint else _PATIENCE
        self.linking = sp.csr_array(sp.diags_array(1 / unit) @ form.blocks.linking)
        self.lower, self.upper = form.link_lower / unit, form.link_upper / unit
        self.side = np.where(np.isfinite(self.upper), 1.0, -1.0)  # the sign of a violation in the thesis' sense
        entries = abs(p.A).sum(axis=0) + (0 if p.Q is None else abs(p.Q).sum(axis=0))
        self.loose = np.flatnonzero((entries == 0) & (abs(self.linking).sum(axis=0) > 0))
        self.hull = Hull(form.blocks.col_start[[0, -1]] if joint else form.blocks.col_start, self.linking)
        self._loose_images = self.linking[:, self.loose].T.tocsr()

    def violation(self, x: Floats) -> Floats:
        activity = self.linking @ x
        return activity - np.clip(activity, self.lower, self.upper)

    def solve(self, penalty: Penalty, cap: float) -> Solution:
        """The best point of the hull, with no ray's weight or loose column beyond `cap`."""
        hull = self.hull
        with self._run.phase("master"):
            order, difference, base = hull.frame()
            moved = self.side * penalty.offset - base @ hull.images
            program = Program(
                self._mixture(order, difference, base, cap), self.lower + moved, self.upper + moved, penalty
            )
            values, prices, excess = program.read(*_minimise(self._run, program, self.careful))
            weights, loose = np.empty(order.size), values[order.size :]
            weights[order] = values[: order.size]
            reach = np.append(weights[hull.members["ray"]], np.abs(loose))
            x = hull.combine(weights, self._patience)
            x[self.loose] = loose
        return Solution(x, prices, excess, bool(reach.max(initial=0) > 0.99 * cap))

    def descent(self) -> Floats | None:
        """A sum of known rays and loose columns that keeps the linking rows and lowers the objective, if any."""
        p, hull = self.problem, self.hull
        rays = np.flatnonzero(hull.members["ray"])
        vectors = sp.vstack([hull.vectors[rays], sp.eye_array(p.c.size, format="csr")[self.loose]], format="csr")
        rows, lower, upper = self.linking @ vectors.T, _cone(self.lower), _cone(self.upper)
        if p.Q is not None:
            flat = np.zeros(p.c.size)
            rows, lower, upper = sp.vstack([rows, p.Q @ vectors.T]), np.append(lower, flat), np.append(upper, flat)
        least = np.append(np.zeros(rays.size), np.maximum(_cone(p.lower[self.loose]), -1.0))
        most = np.append(np.ones(rays.size), np.minimum(_cone(p.upper[self.loose]), 1.0))
        cost = vectors @ p.c
        lp = Simplex(cost / (np.abs(cost).max(initial=0) or 1.0), rows, (lower, upper), (least, most), 0.0)
        return lp.solution()[0] @ vectors if lp.solve(self._run.check_limits) is Outcome.OPTIMAL else None

    def _mixture(self, order: Ints, difference: Sparse, base: Floats, cap: float) -> Mixture:
        """The unknowns, in differences from each simplex's heaviest point, so that what all points share cancels."""
        p, hull, members = self.problem, self.hull, self.hull.members[order]
        gradient, curvature, images = p.c, None, difference @ hull.images
        if p.Q is not None:
            steps = difference @ hull.vectors
            gradient, curvature = p.c + p.Q @ (base @ hull.vectors), steps @ p.Q @ steps.T
            curvature = (curvature + curvature.T) / 2
        if self.loose.size:
            images = sp.vstack([images, self._loose_images], format="csr")
        own = p.lower[self.loose], p.upper[self.loose]
        return Mixture(
            members["owner"][~members["ray"]],
            np.append(difference @ (hull.vectors @ gradient), p.c[self.loose]),
            curvature,
            images.T.tocsr(),
            np.append(np.zeros(order.size), np.clip(-cap, *own)),
            np.append(np.where(members["ray"], cap, 1.0), np.clip(cap, *own)),
        )


def _minimise(run: Run, program: Program, careful: bool) -> tuple[Floats, Floats]:
    """The QP's x and y, far more exact than the run asks.

    Active-set steps from an interior point are exact and quick. Points that nearly coincide can defeat them, and
    then the interior-point method goes all the way. Only a `careful` solve checks an answer that the steps call good.
    """
    problem = program.problem
    labels = np.zeros(sum(problem.shape), np.int64)
    batch = Batch(problem, sp.csr_array((0, problem.shape[1])), labels, program.orders())
    for _ in batch.set_up():
        run.check_limits()
    batch.c[:] = problem.c
    for _ in batch.solve(max(_TOL, _FRACTION * run.tol)):
        run.check_limits()
    if batch.converged[0] and not careful:
        return np.clip(batch.x, problem.lower, problem.upper), allowed_sign(
            batch.y, problem.row_lower, problem.row_upper
        )
    verifier = Verifier(problem)
    point = verifier.measure(batch.x, batch.y)
    if point.error > run.tol / 100:
        limit = None if run.settings.time_limit is None else max(run.time_left, 0.0)
        result = qp.solve(problem, tol=_TOL, max_iter=_ITERATIONS, time_limit=limit, presolve=False)
        if result.status in (qp.Status.TIME_LIMIT, qp.Status.INTERRUPTED):
            raise Stop(result.status)
        point = min(point, verifier.measure(result.x, result.y), key=lambda candidate: candidate.error)
    return point.x, point.y


def _cone(bound: Floats) -> Floats:
    """The bound on a direction: 0 in place of a finite one."""
    return np.where(np.isinf(bound), bound, 0.0)
