"""HiGHS for the stage LPs that the compiled simplex cannot settle, among them the unbounded ones."""

import numpy as np
import scipy.sparse as sp

from decomp.sddp.kernels import CLEAR, TOL, Answers, Basis, Jobs
from decomp.sddp.layout import StageLP
from qp.arrays import Floats
from qp.check.certificates import improving_ray
from qp.check.residuals import Verifier
from qp.problem import Problem
from qp.runtime.team import no_limit
from qp.simplex.basis import BASIC
from qp.simplex.highs import Outcome, Simplex
from qp.simplex.pivoting import AT_LOWER, AT_UPPER, FAILED, INFEASIBLE, OPTIMAL

UNBOUNDED = FAILED + 1  # the answer's `outgoing` and `cost` are then those of a ray
# HiGHS's tolerance, and the least violation that proves infeasibility. The second pair is for an LP on which the first
# gives no answer with a proof, as in a state that the stage before has left just outside a feasibility cut.
_TOLERANCES = ((10 * TOL, CLEAR), (1e-6, 10 * TOL))


def solve_with_highs(lp: StageLP, cuts: Floats, basis: Basis, jobs: Jobs, out: Answers, job: int) -> None:
    """Answer one job with all the cuts in the LP, and leave an optimal basis for the next."""
    (m, n), k = lp.shape, jobs.outcomes[job]
    entries, cost, lower, upper, row_lower, row_upper = (data[k % len(data)] for data in lp.data)
    spread = sp.eye_array(n, format="csr")[np.r_[lp.outgoing, n - 1]]
    own = sp.csr_array((entries, lp.row_col.astype(np.int32), lp.row_start.astype(np.int32)), (m, n))
    A = sp.vstack([own, sp.csr_array(np.c_[cuts[:-2].T, -cuts[-1]]) @ spread], format="csr")
    # As in the kernels, the variables are the columns and then the slacks, each minus its row's activity.
    lower, upper = np.r_[lower, -row_upper, cuts[-2]], np.r_[upper, -row_lower, np.full(cuts.shape[1], np.inf)]
    low, high = (np.where(np.isfinite(bound) & (jobs.reach == 0), 0.0, bound) for bound in (lower, upper))
    state = low[: lp.incoming] = high[: lp.incoming] = jobs.states[job]
    row_bounds, bounds = (-high[n:], -low[n:]), (low[:n], high[:n])
    out.verdict[job] = FAILED
    for tol, least in _TOLERANCES:
        simplex = Simplex(cost, A, row_bounds, bounds, tol)
        outcome = simplex.solve(no_limit)
        if outcome is Outcome.UNBOUNDED:
            if (ray := improving_ray(Verifier(Problem(cost, A, *row_bounds, *bounds)), simplex.ray)) is None:
                continue  # among steep cuts, HiGHS can take a long step for an endless one
            out.verdict[job], out.outgoing[job], out.cost[job] = UNBOUNDED, ray[lp.outgoing], cost[:-1] @ ray[:-1]
            return
        if outcome is Outcome.FAILED:
            continue
        solved = outcome is Outcome.OPTIMAL
        x, y = simplex.solution() if solved else (np.zeros(n), simplex.ray)
        x, reduced = np.r_[x, -(A @ x)], np.r_[solved * cost - y @ A, -y]
        bound = np.where(reduced > 0, lower, upper)
        noise = np.abs(reduced) <= np.where(np.isfinite(bound), TOL, 10 * tol * (1 + np.abs(y).max()))
        level = reduced[lp.incoming :] @ np.where(noise, x, bound)[lp.incoming :]
        if level > -np.inf and (solved or reduced[: lp.incoming] @ state + jobs.reach * level > least):
            out.verdict[job] = OPTIMAL if solved else INFEASIBLE
            out.value[job], out.cost[job] = cost @ x[:n], cost[:-1] @ x[: n - 1]
            out.plane[job], out.outgoing[job] = np.r_[reduced[: lp.incoming], level], x[lp.outgoing]
            out.x[job], out.reduced[job] = x[: out.x.shape[1]], reduced[: out.x.shape[1]]
            if solved:
                _adopt(basis, np.where(np.concatenate(simplex.basic()), BASIC, _sides(x, high)), cuts, m + n)
            return


def _sides(x: Floats, upper: Floats) -> np.ndarray:
    return np.where(x >= upper - TOL, AT_UPPER, AT_LOWER)


def _adopt(basis: Basis, state: np.ndarray, cuts: Floats, first: int) -> None:
    """Make the binding cuts, whose slacks are among the variables from `first` on, the working set."""
    binding = np.flatnonzero(state[first:] != BASIC)[: len(basis.cuts)]
    basis.held[0] = held = binding.size
    basis.state[: first + held] = np.r_[state[:first], state[first + binding]]
    basis.cuts[:held], basis.idle[:], basis.weight[:] = cuts.T[binding], 0, 1.0
