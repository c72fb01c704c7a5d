"""General LP and QP solvers, at their default tolerances and with all cores on offer.

Putting the problem into a solver's form is not timed; the solver's own set-up and presolve are.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import scipy.sparse as sp

import qp
from qp.arrays import Floats

_ITERATIONS = 1000  # above the defaults, so that the time limit is what stops a peer
_OSQP_TOL = 1e-7


class Answer(NamedTuple):
    """`point` is called after the clock has stopped."""

    status: str
    point: Callable[[], Any]
    iterations: int


class Unavailable(Exception):
    """The solver that was asked for is not the one that would run."""


def highs(solver: str, p: qp.Problem, log: Path | None = None) -> Callable[[], Answer]:
    """HiGHS's "simplex", or "ipx" or "hipo" without crossover."""
    import highspy

    model = highspy.Highs()
    options = {"output_flag": False, "solver": solver, "run_crossover": "off", "threads": joblib.cpu_count()}
    if log is not None:
        options |= {"output_flag": True, "log_to_console": False, "log_file": str(log)}
    for name, value in options.items():
        if model.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise Unavailable(f"HiGHS refuses {name}={value}; HiPO needs highspy and highspy-extras at one version")
    model.passModel(_highs_lp(p))

    def solve() -> Answer:
        model.run()
        info, status = model.getInfo(), model.modelStatusToString(model.getModelStatus()).lower()
        interior, pivots = max(info.ipm_iteration_count, 0), max(info.simplex_iteration_count, 0)
        if solver != "simplex" and pivots and not interior:
            raise Unavailable(f"HiGHS ran simplex in place of {solver}")
        return Answer(status, lambda: model.getSolution().col_value, interior + pivots)

    return solve


def branch_and_cut(p: qp.Problem, mip_gap: float) -> Callable[[], Answer]:
    """HiGHS on a problem with integer columns. Its iterations are nodes."""
    import highspy

    model, lp = highspy.Highs(), _highs_lp(p)
    for name, value in {"output_flag": False, "threads": joblib.cpu_count(), "mip_rel_gap": mip_gap}.items():
        model.setOptionValue(name, value)
    lp.integrality_ = [highspy.HighsVarType(int(whole)) for whole in p.integer]
    model.passModel(lp)

    def solve() -> Answer:
        model.run()
        status = model.modelStatusToString(model.getModelStatus()).lower()
        return Answer(status, lambda: model.getSolution().col_value, model.getInfo().mip_node_count)

    return solve


def _highs_lp(p: qp.Problem) -> Any:
    import highspy

    if p.Q is not None:
        raise ValueError("HiGHS is set up for linear programs only")
    lp, A = highspy.HighsLp(), _matrix(p.A)
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = _cost(p), p.lower, p.upper
    lp.row_lower_, lp.row_upper_ = p.row_lower, p.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    return lp


def require_hipo(p: qp.Problem) -> None:
    """Solve a small problem, and see in the log that HiPO is what ran."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        highs("hipo", p, log := Path(folder, "log"))()
        if "hipo: solved" not in log.read_text().lower():
            raise Unavailable("HiGHS accepts solver=hipo, but its log does not show HiPO")


def piqp(p: qp.Problem) -> Callable[[], Answer]:
    """PIQP takes ranges and bounds as they are."""
    from piqp import SparseSolver

    equalities, b = _equalities(p)
    ranged = (p.row_lower < p.row_upper) & (np.isfinite(p.row_lower) | np.isfinite(p.row_upper))
    fixed = p.lower == p.upper
    ranges = _matrix(p.A[ranged]), p.row_lower[ranged], p.row_upper[ranged]
    bounds = np.where(fixed, -np.inf, p.lower), np.where(fixed, np.inf, p.upper)
    data = _hessian(p), _cost(p), equalities, b, *ranges, *bounds
    solver = SparseSolver()
    solver.settings.max_iter = _ITERATIONS

    def solve() -> Answer:
        solver.setup(*data)
        status = solver.solve().name.removeprefix("PIQP_").lower()
        return Answer(status, lambda: solver.result.x, solver.result.info.iter)

    return solve


def clarabel(p: qp.Problem) -> Callable[[], Answer]:
    """Clarabel takes Ax + s = b, with a row for each equality and for each finite side of the rest."""
    import clarabel

    equalities, b = _equalities(p)
    both = sp.vstack([p.A, sp.eye_array(p.c.size)], "csr")
    lower, upper = np.concatenate([p.row_lower, p.lower]), np.concatenate([p.row_upper, p.upper])
    above, below = (np.isfinite(side) & (lower < upper) for side in (upper, lower))
    A, rhs = (
        _matrix(sp.vstack([equalities, both[above], -both[below]])),
        np.concatenate([b, upper[above], -lower[below]]),
    )
    cones = [clarabel.ZeroConeT(b.size), clarabel.NonnegativeConeT(rhs.size - b.size)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter = False, _ITERATIONS
    data = _hessian(p), _cost(p), A, rhs, cones, settings

    def solve() -> Answer:
        solution = clarabel.DefaultSolver(*data).solve()
        return Answer(str(solution.status).lower(), lambda: solution.x, solution.iterations)

    return solve


def osqp(p: qp.Problem) -> Callable[[], Answer]:
    """OSQP takes bounds as rows. Its default tolerance of 1e-3 would fail the check, so it gets a tighter one."""
    from osqp import OSQP

    A = _matrix(sp.vstack([p.A, sp.eye_array(p.c.size)]))
    data = _hessian(p), _cost(p), A, np.append(p.row_lower, p.lower), np.append(p.row_upper, p.upper)

    def solve() -> Answer:
        solver = OSQP()
        solver.setup(*data, verbose=False, eps_abs=_OSQP_TOL, eps_rel=_OSQP_TOL, max_iter=1000 * _ITERATIONS)
        result = solver.solve(raise_error=False)
        return Answer(result.info.status, lambda: result.x, result.info.iter)

    return solve


def _equalities(p: qp.Problem) -> tuple[Any, Floats]:
    """The equality rows, and one for each fixed column, whose two bounds would leave no interior."""
    rows, fixed = p.row_lower == p.row_upper, p.lower == p.upper
    matrix = sp.vstack([p.A[rows], sp.eye_array(p.c.size, format="csr")[fixed]])
    return _matrix(matrix), np.concatenate([p.row_lower[rows], p.lower[fixed]])


def _matrix(given: Any) -> Any:
    """By columns, and without the stored zeros that give sibling scenarios one pattern."""
    matrix = sp.csc_matrix(given, copy=True)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def _cost(p: qp.Problem) -> Floats:
    return -p.c if p.maximize else p.c


def _hessian(p: qp.Problem) -> Any:
    """The upper triangle of Q."""
    if p.Q is None:
        return sp.csc_matrix((p.c.size, p.c.size))
    return _matrix(sp.triu(-p.Q if p.maximize else p.Q))
