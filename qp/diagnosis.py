"""Certificates that a method's own points do not give: from a single row, or from the auxiliary LPs."""

from collections.abc import Callable

import numpy as np

from qp.arrays import Floats
from qp.check.auxiliary import Auxiliary, least_violation, may_descend, steepest_ray
from qp.check.certificates import shortfalls
from qp.presolve import Reduction
from qp.ray_search import RaySearch
from qp.run import Run

EXACT = 1e-12  # an auxiliary LP that is solved this well without giving a certificate has none

# Solves an LP, and hands the x and y of each iteration to the judge until that returns True.
Judge = Callable[[Floats, Floats], bool]
Explorer = Callable[[Auxiliary, Judge], None]


def diagnose(run: Run, explore: Explorer, row_weights: Floats | None = None) -> None:
    """Find a feasible point or a Farkas vector, and then an improving ray unless the multipliers rule one out."""
    settle_feasibility(run, explore, row_weights, Reduction(run.problem, run.problem, []))
    bounded = run.best is not None and run.best.dual_residual <= run.tol
    if run.feasible is not None and not (run.solved or bounded) and run.verifier.group.any(may_descend(run.problem)):
        explore(steepest_ray(run.problem), lambda x, _: run.offer_descent(x))


def offer_row_out_of_reach(run: Run, reduction: Reduction) -> None:
    """A reduced row that the bounds of its columns rule out is a proof by itself, and names just the rows at fault."""
    if run.verifier.group.size == 1 and (missed := shortfalls(reduction.problem)).any():
        worst = np.arange(missed.size) == np.abs(missed).argmax()
        run.offer_infeasible(reduction.restore_farkas(np.sign(missed) * worst))


def settle_feasibility(
    run: Run, explore: Explorer, row_weights: Floats | None, reduction: Reduction, project: bool = True
) -> None:
    """Minimise the violations of the rows that the `reduction` has left, unless a feasible point is known."""
    if run.feasible is not None:
        return
    (m, n), rows = reduction.problem.shape, reduction.rows
    farkas = np.zeros(run.problem.shape[0])

    def settles(x: Floats, y: Floats) -> bool:
        farkas[:] = reduction.restore_farkas(y)
        run.offer(reduction.restore(x[:n], np.zeros(m), np.zeros(n))[0], np.zeros(farkas.size))
        return run.feasible is not None or run.offer_infeasible(farkas)

    weights = np.ones(m) if row_weights is None else row_weights[rows]
    problem, source = least_violation(reduction.problem, run.verifier.row_units[rows], weights)
    explore(Auxiliary(problem, reduction.source[source]), settles)
    if project and run.feasible is None:
        RaySearch(run).try_farkas(farkas)
