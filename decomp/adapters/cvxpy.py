"""A solver for CVXPY: `problem.solve(solver=decomp.cvxpy.Solver())`."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from decomp.adapters.intake import as_problem, fits, has_point, needing, solve_in_blocks
from qp.arrays import Floats
from qp.problem import Problem
from qp.result import Result, Status

with needing("CVXPY", "cvxpy"):
    import cvxpy.settings as cv
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
    from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

__all__ = ["Solver"]

_STATUSES = {
    Status.OPTIMAL: cv.OPTIMAL,
    Status.INFEASIBLE: cv.INFEASIBLE,
    Status.UNBOUNDED: cv.UNBOUNDED,
    Status.INACCURATE: cv.OPTIMAL_INACCURATE,
    Status.ITERATION_LIMIT: cv.USER_LIMIT,
    Status.TIME_LIMIT: cv.USER_LIMIT,
    Status.INTERRUPTED: cv.USER_LIMIT,
    Status.NUMERICAL_ERROR: cv.SOLVER_ERROR,
}


class Solver(QpSolver):
    """Solves CVXPY's LPs, integer LPs and convex QPs with `decomp.solve`, which gets `method` and `options`.

    Further options may be given to `problem.solve`. The `Result` is in `problem.solver_stats.extra_stats`.
    """

    BOUNDED_VARIABLES = MIP_CAPABLE = True

    def __init__(self, method: str = "auto", **options: Any) -> None:
        super().__init__()
        self._options = {"method": method, **options}

    def name(self) -> str:
        return "BLOCKDECOMP"

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return "@misc{blockdecomp, title = {blockdecomp}}"

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: Any = None,
    ) -> Result:
        problem = _problem(data)
        cache = {} if solver_cache is None else solver_cache
        options = {"verbose": verbose, **self._options, **solver_opts}
        options.pop("use_quad_obj", None)  # CVXPY's own
        earlier = cache.pop(self.name(), None)
        if warm_start and earlier is not None and fits(earlier, problem):
            options.setdefault("warm_start", earlier)
        result = solve_in_blocks(problem, options)
        if result.status is Status.OPTIMAL:
            cache[self.name()] = result
        return result

    def invert(self, solution: Result, inverse_data: Any) -> Solution:
        status = _STATUSES[solution.status]
        stats = {cv.SOLVE_TIME: solution.timings["total"], cv.NUM_ITERS: solution.iterations, cv.EXTRA_STATS: solution}
        if status in cv.SOLUTION_PRESENT and not has_point(solution):
            status = cv.SOLVER_ERROR
        if status == cv.INFEASIBLE and solution.ray is not None:
            return failure_solution(status, stats, self._duals(solution.ray, inverse_data))
        if status not in cv.SOLUTION_PRESENT:
            return failure_solution(status, stats)
        primal = {inverse_data[self.VAR_ID]: solution.x}
        value = solution.objective + inverse_data[cv.OFFSET]
        duals = {} if "integers" in solution.info else self._duals(solution.y, inverse_data)
        return Solution(status, value, primal, duals, stats)

    def _duals(self, y: Floats, inverse_data: Any) -> dict[int, Any]:
        """CVXPY's multipliers enter the Lagrangian with the other sign."""
        constraints = [*inverse_data[self.EQ_CONSTR], *inverse_data[self.NEQ_CONSTR]]
        return get_dual_values(-y, extract_dual_value, constraints)


def _problem(data: dict[str, Any]) -> Problem:
    """minimise x'Px/2 + q'x  subject to  Ax = b,  Fx <= g  and the variables' own bounds."""
    c, P, b, g = data[cv.Q], data[cv.P], data[cv.B], data[cv.G]
    lower = np.full(c.size, -np.inf) if data[cv.LOWER_BOUNDS] is None else data[cv.LOWER_BOUNDS]
    upper = np.full(c.size, np.inf) if data[cv.UPPER_BOUNDS] is None else data[cv.UPPER_BOUNDS]
    A = sp.vstack([data[cv.A], data[cv.F]], format="csr")
    row_lower, row_upper = np.append(b, np.full(g.size, -np.inf)), np.append(b, g)
    binary, whole = (np.isin(np.arange(c.size), data[key]) for key in (cv.BOOL_IDX, cv.INT_IDX))
    lower, upper = np.where(binary, np.maximum(lower, 0), lower), np.where(binary, np.minimum(upper, 1), upper)
    Q = (P + P.T) / 2  # P is symmetric to a tolerance only
    return as_problem(c, A, row_lower, row_upper, lower, upper, Q=Q, integer=binary | whole)
