"""What a run needs before any nonlinear method begins: the functions, their check and a first point."""

import numpy as np

from decomp.nonlinear.functions import Functions
from decomp.nonlinear.problem import NonlinearProblem, push_inside
from decomp.nonlinear.verify import KKTVerifier
from qp.arrays import Floats
from qp.run import Run


def start_run(run: Run, problem: NonlinearProblem) -> tuple[Functions, Floats]:
    """Give `run` its nonlinear check. Returns the functions to minimise, and a point strictly within the bounds."""
    p = problem.outline
    functions = problem.functions(-1.0 if p.maximize else 1.0)
    start = push_inside(problem.x0, p.lower, p.upper)
    run.verifier = KKTVerifier(functions, start)
    if run.start is None:
        run.start = start, np.zeros(p.shape[0]), np.zeros(p.shape[1])
    else:
        start = push_inside(run.start[0], p.lower, p.upper, 1e-5)
        functions.require_defined(start)
    return functions, start
