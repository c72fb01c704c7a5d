"""What a method does after it has given up: it solves the auxiliary LPs, in search of a certificate."""

from collections.abc import Callable

import numpy as np

from qp.arrays import Floats
from qp.check.auxiliary import Auxiliary, least_violation, may_descend, steepest_ray
from qp.ray_search import RaySearch
from qp.run import Run

EXACT = 1e-12  # an auxiliary LP that is solved this well without giving a certificate has none

# Solves an LP, and hands the x and y of each iteration to the judge until that returns True.
Judge = Callable[[Floats, Floats], bool]
Explorer = Callable[[Auxiliary, Judge], None]


def diagnose(run: Run, explore: Explorer, row_weights: Floats | None = None) -> None:
    """Find a feasible point or a Farkas vector, and then an improving ray unless the multipliers rule one out."""
    m, n = run.problem.shape
    farkas = np.zeros(m)

    def settles_feasibility(x: Floats, y: Floats) -> bool:
        farkas[:] = y
        run.offer(x[:n], np.zeros(m))
        return run.feasible is not None or run.offer_infeasible(y)

    if run.feasible is None:
        explore(least_violation(run.verifier, row_weights), settles_feasibility)
    if run.feasible is None:
        RaySearch(run).try_farkas(farkas)
    bounded = run.best is not None and run.best.dual_residual <= run.tol
    if run.feasible is not None and not (run.solved or bounded) and run.verifier.group.any(may_descend(run.problem)):
        explore(steepest_ray(run.problem), lambda x, _: run.offer_descent(x))
