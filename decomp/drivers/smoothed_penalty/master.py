"""The master problem: the penalised objective over the hull (Gossis, 1995, section 6.5, step 2).

With the violation written as t = offset + r + p - q, the Huber function is the least of a QP, and so is the master:

    minimise    f(x) - shift't + (slope / width) |r|^2 / 2 + slope sum(p + q)        x = weights @ vectors
    subject to  link_lower <= Bx - t <= link_upper,   the weights of each simplex sum to 1,   weights, p, q >= 0

The multipliers of its first rows are the prices. A column in no block's row needs no vertices: it enters as it is.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import qp
from decomp.drivers.simplex import Outcome, Simplex
from decomp.drivers.smoothed_penalty.hull import Hull
from decomp.drivers.smoothed_penalty.penalty import Penalty
from decomp.structure.splitting import LinkedForm
from qp.arrays import Floats, Sparse
from qp.run import Run, Stop


class Solution(NamedTuple):
    x: Floats
    prices: Floats
    violation: Floats  # t, less the offset
    capped: bool  # whether the hull's cap on the rays held it back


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
        self._loose_images = sp.csr_array(self.linking[:, self.loose].T)
        self.tol = float(np.clip(run.tol * 1e-4, 1e-12, 1e-9))

    def violation(self, x: Floats) -> Floats:
        activity = self.linking @ x
        return activity - np.clip(activity, self.lower, self.upper)

    def solve(self, penalty: Penalty, cap: float, patience: int) -> Solution | None:
        """The best point of the hull, with no ray's weight or loose column beyond `cap`. None if the QP fails."""
        run, hull, links = self._run, self.hull, self.lower.size
        with run.phase("master"):
            limit = None if run.settings.time_limit is None else max(run.time_left, 0.0)
            problem = self._quadratic_program(penalty, cap)
            result = qp.solve(problem, tol=self.tol, time_limit=limit, max_iter=100, presolve=False)
            if result.status in (qp.Status.TIME_LIMIT, qp.Status.INTERRUPTED):
                raise Stop(result.status)
            self.last = result
            if not max(result.primal_residual, result.dual_residual) < 1e-3:
                return None
            weights, loose, rest = np.split(result.x, np.cumsum([hull.members.size, self.loose.size]))
            reach = np.append(weights[hull.members["ray"]], np.abs(loose))
            x = hull.combine(weights, patience)
            x[self.loose] = loose
            r, p, q = rest.reshape(3, links)
        return Solution(x, result.y[:links], r + p - q, bool(reach.max(initial=0) > 0.99 * cap))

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
        members, heaviest = hull.members, hull.heaviest()
        count, points = members.size, np.flatnonzero(~members["ray"])
        convexity = sp.csr_array((np.ones(points.size), (members["owner"][points], points)), (hull.size, count))
        difference = sp.eye_array(count, format="csr") - convexity.T @ sp.eye_array(count, format="csr")[heaviest]
        base = np.zeros(count)
        base[heaviest] = 1.0
        gradient, curvature = p.c, sp.csr_array((count, count))
        if p.Q is not None:
            steps = difference @ hull.vectors
            gradient, curvature = p.c + p.Q @ (base @ hull.vectors), steps @ p.Q @ steps.T
        one = sp.eye_array(links, format="csr")
        columns = sp.vstack([difference @ hull.images, self._loose_images, -one, -one, one], format="csr")
        A = sp.vstack([columns.T.tocsr(), _widened(convexity, columns.shape[0])], format="csr")
        shift, moved = penalty.shift, self.side * penalty.offset - base @ hull.images
        cost = [difference @ (hull.vectors @ gradient), p.c[self.loose], -shift, penalty.slope - shift, penalty.slope + shift]
        diagonal = np.repeat([0.0, penalty.slope / penalty.width, 0.0], [self.loose.size, links, 2 * links])
        least, most = (np.clip(bound[self.loose], *limits) for bound, limits in ((p.lower, (-cap, np.inf)), (p.upper, (-np.inf, cap))))
        return _trusted(
            np.concatenate(cost),
            A,
            (np.append(self.lower + moved, np.ones(hull.size)), np.append(self.upper + moved, np.ones(hull.size))),
            np.concatenate([np.zeros(count), np.minimum(least, p.upper[self.loose]), np.full(links, -np.inf), np.zeros(2 * links)]),
            np.concatenate([np.where(members["ray"], cap, np.inf), np.maximum(most, p.lower[self.loose]), np.full(3 * links, np.inf)]),
            sp.block_diag([(curvature + curvature.T) / 2, sp.diags_array(diagonal)], format="csr"),
        )


def _trusted(c: Floats, A: Sparse, row_bounds: tuple[Floats, Floats], lower: Floats, upper: Floats, Q: Sparse) -> qp.Problem:
    """A problem whose Q is convex by construction, which rounding could hide from the constructor's test."""
    from qp.arrays import as_sparse
    problem = qp.Problem(c, A, *row_bounds, lower, upper)
    Q.eliminate_zeros()
    problem.Q = as_sparse(Q, "Q") if Q.nnz else None
    return problem


def _widened(matrix: Sparse, columns: int) -> Sparse:
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], columns))


def _cone(bound: Floats) -> Floats:
    """The bound on a direction: 0 in place of a finite one."""
    return np.where(np.isinf(bound), bound, 0.0)
