"""The table of methods for nonlinear problems, and their way into a `Run`."""

import dataclasses
from importlib import import_module
from typing import Any

import numpy as np

from decomp.nonlinear.problem import NonlinearProblem, push_inside
from decomp.nonlinear.verify import KKTVerifier
from decomp.parallel.workers import Threads
from qp.methods import Method
from qp.result import Result
from qp.run import Run
from qp.runtime.team import serial_blas
from qp.settings import make_options

# Each module has a frozen dataclass `Options` and a function `solve(run, problem, functions, start, team, options)`.
METHODS = {
    "direct": Method("decomp.nonlinear.direct", 1e-8, 3000),
    "approximate-newton": Method("decomp.nonlinear.approximate_newton", 1e-6, 3000),
}
AUTO = "direct", "auto chose direct: the problem is nonlinear, and one factorisation shows its curvature"


def solve(
    problem: NonlinearProblem, method: str, n_jobs: int | None, settings: tuple[Any, ...], given: dict[str, Any]
) -> Result:
    """`decomp.solve` for a nonlinear problem. `settings` are the arguments of `Method.settings`."""
    method, reason = AUTO if method == "auto" else (method, "")
    if method not in list(METHODS):
        raise ValueError(f"{method!r} is no method for a nonlinear problem; use one of: {', '.join(METHODS)}")
    module = import_module(METHODS[method].module)
    options = make_options(module.Options, method, given)
    p = problem.outline
    run = Run(p, method, METHODS[method].settings(*settings))
    run.message = reason
    functions = problem.functions(-1.0 if p.maximize else 1.0)
    start = push_inside(problem.x0, p.lower, p.upper)
    run.verifier = KKTVerifier(functions, start)
    if run.start is None:
        run.start = start, np.zeros(p.shape[0]), np.zeros(p.shape[1])
    else:
        start = push_inside(run.start[0], p.lower, p.upper, 1e-5)
        functions.require_defined(start)
    with serial_blas(), Threads(n_jobs) as team, np.errstate(all="ignore"):
        result = run.execute(lambda: module.solve(run, problem, functions, start, team, options))
    return dataclasses.replace(result, row_block=problem.row_block, col_block=problem.col_block)
