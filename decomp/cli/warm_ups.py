"""Small jobs that between them call every kernel. `python -m decomp.cli.warm_ups NAME...` runs some of them.

The `STAGES` are the parts of an interior-point solve, each made to run without the others so that they can be
compiled side by side. The `METHODS` then add what is their own.
"""

import sys
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

import decomp
import qp
from decomp.methods import METHODS as BLOCK_METHODS
from decomp.methods import NONLINEAR_METHODS, STAGE_METHODS
from decomp.models import capacity_expansion, random_qp, random_spd
from qp.arrays import as_sparse
from qp.ipm.kkt import KKTMatrix, Precise
from qp.ipm.strategy import try_dense
from qp.linalg.ldl import LDL
from qp.linalg.ordering import choose_order
from qp.linalg.preconditioners import KINDS
from qp.mending import offer_mended
from qp.methods import METHODS as QP_METHODS
from qp.presolve import presolve
from qp.run import Run
from qp.runtime.team import ALONE, no_limit
from qp.settings import Settings

_ITERATIONS = 30


def _tiny() -> qp.Problem:
    return capacity_expansion(2, 1, 2).problem


def _factor() -> None:
    matrix = as_sparse(1 + 4 * np.eye(3), "K")
    ldl = LDL(matrix, np.ones(3, np.int8))
    ldl.factor(matrix.data)
    ldl.solve(np.ones(3))


def _precise_factor() -> None:
    kkt = Precise(KKTMatrix(as_sparse([[0, 1], [1, 0]], "K"), 1, np.zeros(2, np.int32), ALONE, no_limit))
    kkt.factor(np.array([-1.0, 1.0]))
    kkt.solve(np.ones(2), np.empty(2), 0.0)


def _iteration() -> None:
    run = Run(_tiny(), "", Settings(1e-6, _ITERATIONS))
    run.execute(lambda: try_dense(run))


def _answer() -> None:
    """The check of a point, and its way back through presolve."""
    qp.solve(_tiny(), max_iter=0)
    reduction = presolve(_tiny())
    m, n = reduction.problem.shape
    reduction.restore(np.zeros(n), np.zeros(m), np.zeros(n))


def _one_problem(method: str) -> None:
    for problem in [_tiny()] + [random_qp(3, 8)] * QP_METHODS[method].quadratic:
        qp.solve(problem, method, max_iter=_ITERATIONS)


def _blocks(method: str) -> None:
    """Enough scenarios for the SIMD lanes, and two workers."""
    blocks = capacity_expansion(40, 2, 3, emission_cap=None)
    decomp.solve(blocks, method, n_jobs=2, max_iter=_ITERATIONS)
    for subsolver in BLOCK_METHODS[method].subsolvers:
        decomp.solve(capacity_expansion(2, 1, 2), method, subsolver, n_jobs=1, max_iter=3)
    if not BLOCK_METHODS[method].flat:  # a first stage that the second can refuse
        stages = [decomp.Stage([1.0]), decomp.Stage([0.0], [[1.0]], [[1.0], [2.0]], upper=0, T=[[1.0]])]
        decomp.solve(decomp.stochastic_program(stages), method, n_jobs=1)
    if method in NONLINEAR_METHODS:
        bowl = decomp.NonlinearProblem(
            [1.0, 2.0], lambda x: x @ x, lambda x: 2 * x, lambda x, y, factor: 2 * factor * np.eye(2), lower=0.5
        )
        decomp.solve(bowl, method, n_jobs=1)


def _stages(method: str) -> None:
    stages = [decomp.Stage([1.0]), *[decomp.Stage([2.0], [[1.0]], [1.0, 2.0], T=[[0.5]])] * 2]
    decomp.solve(decomp.stochastic_program(stages, expand=False), method, n_jobs=1, max_iter=3)


def _tools() -> None:
    decomp.detect(capacity_expansion(40, 2, 3).problem)
    steps = 2000  # enough for windows of time
    store = sp.hstack([sp.eye_array(steps), sp.eye_array(steps, k=-1) - sp.eye_array(steps)])
    decomp.detect(qp.Problem(np.ones(2 * steps), store, 1, 1))
    for method, tol in (("schur", 1e-8), ("direct", 1e-12)):  # enough for workers to share, in either precision
        decomp.solve(capacity_expansion(100, 3, 24), method, n_jobs=2, tol=tol, max_iter=2)
    qp.check(qp.Problem([1.0], [[1.0]], 1e9), [1e9], [1.0])  # an origin that a row implies
    _precise_factor()
    choose_order(as_sparse([[0, 1], [1, 0]], "K"), np.array([-1, 1]), precedence=np.array([1, -1]))  # an equation waits
    run = Run(qp.Problem([1.0], [[1.0]], 1), "", Settings(1e-8, 1))
    offer_mended(run, np.array([1 - 2e-8]), np.ones(1))
    qp.knapsack([1, 1], [0, 0], [1, 1], 2)
    matrix = random_spd(6)
    for kind in KINDS:
        qp.linalg.pcg(matrix, np.ones(6), qp.linalg.make_preconditioner(matrix, kind))


STAGES: dict[str, Callable[[], None]] = {"factor": _factor, "iteration": _iteration, "answer": _answer}
METHODS: dict[str, Callable[[], None]] = {
    **{method: partial(_one_problem, method) for method in QP_METHODS},
    **{method: partial(_blocks, method) for method in BLOCK_METHODS},
    **{method: partial(_stages, method) for method in STAGE_METHODS},
    "detection and tools": _tools,
}

if __name__ == "__main__":
    for name in sys.argv[1:]:
        (STAGES | METHODS)[name]()
