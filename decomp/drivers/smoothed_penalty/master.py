"""The master problem: the penalised objective over the hull (Gossis, 1995, section 6.5, step 2).

With the violation written as t = offset + r + p - q, the Huber function is the least of a QP, and so is the master:

    minimise    f(x) - shift't + (slope / width) |r|^2 / 2 + slope sum(p + q)        x = weights @ vectors
    subject to  link_lower <= Bx - t <= link_upper,   the weights of each simplex sum to 1,   weights, p, q >= 0

The multipliers of its first rows are the prices. A loose column, in no block's row, enters as it is.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import qp
from decomp.drivers.columns.hull import Hull
from decomp.drivers.smoothed_penalty.penalty import Penalty
from decomp.structure.splitting import LinkedForm
from qp.arrays import Floats, as_sparse
from qp.check.residuals import Point, Verifier
from qp.problem import derive
from qp.run import Run, Stop
from qp.simplex.highs import Outcome, Simplex
from qp.subproblem.resolve import Batch

_TOL = 1e-11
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
        self.problem = p
        self.linking = sp.csr_array(sp.diags_array(1 / unit) @ form.blocks.linking)
        self.lower, self.upper = form.link_lower / unit, form.link_upper / unit
        self.side = np.where(np.isfinite(self.upper), 1.0, -1.0)  # the sign of a violation in the thesis' sense
        entries = abs(p.A).sum(axis=0) + (0 if p.Q is None else abs(p.Q).sum(axis=0))
        self.loose = np.flatnonzero((entries == 0) & (abs(self.linking).sum(axis=0) > 0))
        self.hull = Hull(form.blocks.col_start[[0, -1]] if joint else form.blocks.col_start, self.linking)
        one = sp.eye_array(unit.size)
        self._fixed_columns = sp.vstack([self.linking[:, self.loose].T, -one, -one, one], format="csr")  # as rows

    def violation(self, x: Floats) -> Floats:
        activity = self.linking @ x
        return activity - np.clip(activity, self.lower, self.upper)

    def solve(self, penalty: Penalty, cap: float) -> Solution:
        """The best point of the hull, with no ray's weight or loose column beyond `cap`."""
        hull, links = self.hull, self.lower.size
        with self._run.phase("master"):
            point = _minimise(self._run, self._quadratic_program(penalty, cap))
            weights, loose, rest = np.split(point.x, np.cumsum([hull.members.size, self.loose.size]))
            reach = np.append(weights[hull.members["ray"]], np.abs(loose))
            x = hull.combine(weights)
            x[self.loose] = loose
            r, p, q = rest.reshape(3, links)
        return Solution(x, point.y[:links], r + p - q, bool(reach.max(initial=0) > 0.99 * cap))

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

    def _quadratic_program(self, penalty: Penalty, cap: float) -> qp.Problem:
        """The QP, written in differences from each simplex's heaviest point, so that what all points share cancels."""
        p, hull, links = self.problem, self.hull, self.lower.size
        convexity, difference, base = hull.frame()
        gradient, curvature = p.c, sp.csr_array(difference.shape)
        if p.Q is not None:
            steps = difference @ hull.vectors
            gradient, curvature = p.c + p.Q @ (base @ hull.vectors), steps @ p.Q @ steps.T
        shift, slope = penalty.shift, penalty.slope
        cost = [difference @ (hull.vectors @ gradient), p.c[self.loose], -shift, slope - shift, slope + shift]
        columns = sp.vstack([difference @ hull.images, self._fixed_columns], format="csr")
        convexity.resize(hull.size, columns.shape[0])
        moved, ones = self.side * penalty.offset - base @ hull.images, np.ones(hull.size)
        problem = qp.Problem(
            np.concatenate(cost),
            sp.vstack([columns.T.tocsr(), convexity], format="csr"),
            np.append(self.lower + moved, ones),
            np.append(self.upper + moved, ones),
            *self._bounds(cap),
        )
        diagonal = np.repeat([0.0, slope / penalty.width, 0.0], [self.loose.size, links, 2 * links])
        Q = as_sparse(sp.block_diag([(curvature + curvature.T) / 2, sp.diags_array(diagonal)]), "Q")
        Q.eliminate_zeros()
        return derive(problem, Q=Q if Q.nnz else None)  # convex by construction, whatever rounding does to it

    def _bounds(self, cap: float) -> tuple[Floats, Floats]:
        """Those of the weights, the loose columns, r, p and q."""
        rays, links = self.hull.members["ray"], self.lower.size
        own = self.problem.lower[self.loose], self.problem.upper[self.loose]
        lower = [np.zeros(rays.size), np.clip(-cap, *own), np.full(links, -np.inf), np.zeros(2 * links)]
        upper = [np.where(rays, cap, np.inf), np.clip(cap, *own), np.full(3 * links, np.inf)]
        return np.concatenate(lower), np.concatenate(upper)


def _minimise(run: Run, problem: qp.Problem) -> Point:
    """Solve the QP far more exactly than the run asks.

    Active-set steps from an interior point are exact and quick. Points that nearly coincide can defeat them, and
    then the interior-point method goes all the way.
    """
    batch = Batch(problem, sp.csr_array((0, problem.shape[1])), np.zeros(sum(problem.shape), np.int64))
    for _ in batch.set_up():
        run.check_limits()
    batch.c[:] = problem.c
    for _ in batch.solve(_TOL):
        run.check_limits()
    verifier = Verifier(problem)
    point = verifier.measure(batch.x, batch.y)
    if point.error <= run.tol / 100:
        return point
    limit = None if run.settings.time_limit is None else max(run.time_left, 0.0)
    result = qp.solve(problem, tol=_TOL, max_iter=_ITERATIONS, time_limit=limit, presolve=False)
    if result.status in (qp.Status.TIME_LIMIT, qp.Status.INTERRUPTED):
        raise Stop(result.status)
    return min(point, verifier.measure(result.x, result.y), key=lambda candidate: candidate.error)


def _cone(bound: Floats) -> Floats:
    """The bound on a direction: 0 in place of a finite one."""
    return np.where(np.isinf(bound), bound, 0.0)
