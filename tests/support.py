"""Independent references for the tests: the public data sets, HiGHS, and the KKT conditions."""

import csv
import os
from pathlib import Path

import highspy
import numpy as np
import pytest
import scipy.sparse as sp

DATA = Path(os.environ["DECOMP_DATA"]) if os.environ.get("DECOMP_DATA") else None
needs_data = pytest.mark.skipif(
    DATA is None or not DATA.is_dir(), reason="set DECOMP_DATA to the folder of public test problems"
)


def cases(folder):
    """The rows of a data folder's index by name, each with its `paths`. Empty without the data."""
    if DATA is None or not DATA.is_dir():
        return {}
    with open(DATA / folder / "index.csv", newline="", encoding="utf-8") as index:
        rows = list(csv.DictReader(index))
    return {row["name"]: {**row, "paths": [DATA / folder / name for name in row["files"].split()]} for row in rows}


def highs(problem):
    """HiGHS's verdict on a problem: "optimal", "infeasible", "unbounded" or its own words, and the objective."""
    sense = -1.0 if problem.maximize else 1.0
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("time_limit", 60.0)
    model = highspy.HighsModel()
    lp, A = model.lp_, sp.csc_array(problem.A)
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.offset_ = sense * problem.c, sense * problem.offset
    lp.col_lower_, lp.col_upper_ = problem.lower, problem.upper
    lp.row_lower_, lp.row_upper_ = problem.row_lower, problem.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    if problem.Q is not None:
        Q, hessian = sp.csc_array(sp.tril(sense * problem.Q)), model.hessian_
        hessian.dim_, hessian.start_, hessian.index_, hessian.value_ = Q.shape[0], Q.indptr, Q.indices, Q.data
    solver.passModel(model)
    solver.run()
    status = solver.modelStatusToString(solver.getModelStatus()).lower()
    return status, sense * solver.getInfo().objective_function_value


def assert_optimal(problem, result, optimum=None, tol=1e-6):
    """The result is `optimal`, meets the KKT conditions as computed here, and has the given objective."""
    assert result.status == "optimal", result
    p, x = problem, result.x
    sense = -1.0 if p.maximize else 1.0
    Qx = np.zeros_like(x) if p.Q is None else p.Q @ x
    activity = p.A @ x
    objective = p.c @ x + x @ Qx / 2 + p.offset
    assert result.objective == pytest.approx(objective, rel=1e-9, abs=1e-9)
    assert (x >= p.lower).all() and (x <= p.upper).all()
    violation = np.maximum(p.row_lower - activity, activity - p.row_upper)
    assert (violation <= 2 * tol * (1 + abs(p.A) @ np.abs(x))).all()
    size = 1 + max(np.abs(v).max(initial=0) for v in (p.c, Qx, abs(p.A).T @ np.abs(result.y)))
    assert np.abs(Qx + p.c - p.A.T @ result.y - result.z).max(initial=0) <= 2 * tol * size
    slackness = 0.0
    for multiplier, value, lower, upper in (
        (result.y, activity, p.row_lower, p.row_upper),
        (result.z, x, p.lower, p.upper),
    ):
        signed = sense * multiplier
        slackness += signed[signed > 0] @ (value - lower)[signed > 0] + signed[signed < 0] @ (value - upper)[signed < 0]
    assert abs(slackness) <= 4 * tol * (1 + abs(objective))
    if optimum is not None:
        assert abs(objective - optimum) <= tol * (1 + abs(optimum))


def assert_infeasible(problem, result):
    """The result is `infeasible`, and its ray proves it: the bounds that y and -A'y point at add up to more than 0."""
    assert result.status == "infeasible", result
    p, y = problem, result.ray
    z = -(p.A.T @ y)
    z[np.abs(z) <= 1e-8 * (abs(p.A).T @ np.abs(y))] = 0
    sides = ((y, p.row_lower, p.row_upper), (z, p.lower, p.upper))
    assert sum(v[v > 0] @ lower[v > 0] + v[v < 0] @ upper[v < 0] for v, lower, upper in sides) > 0


def assert_unbounded(problem, result):
    """The result is `unbounded`, its point is feasible, and the objective improves for ever along its ray."""
    assert result.status == "unbounded", result
    p, d = problem, result.ray
    assert (-1 if p.maximize else 1) * (p.c @ d) < 0
    assert p.Q is None or (np.abs(p.Q @ d) <= 1e-8 * (abs(p.Q) @ np.abs(d))).all()
    assert (d[np.isfinite(p.lower)] >= 0).all() and (d[np.isfinite(p.upper)] <= 0).all()
    change, slack = p.A @ d, 1e-8 * (abs(p.A) @ np.abs(d))
    assert (change >= -slack)[np.isfinite(p.row_lower)].all() and (change <= slack)[np.isfinite(p.row_upper)].all()
    activity = p.A @ result.x
    assert (
        np.maximum(p.row_lower - activity, activity - p.row_upper) <= 2e-6 * (1 + abs(p.A) @ np.abs(result.x))
    ).all()
