"""The table of methods for block problems, and `solve`."""

import dataclasses
import time
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any

from decomp.auto import choose_method
from decomp.nonlinear import methods as nonlinear
from decomp.nonlinear.problem import NonlinearProblem
from decomp.parallel.workers import Threads
from decomp.structure.block_problem import BlockProblem, with_problem
from qp.methods import Method, choose
from qp.problem import Problem
from qp.result import Record, Result
from qp.run import Run
from qp.runtime.team import serial_blas
from qp.settings import make_options

# Each module has a frozen dataclass `Options` and a function `solve(run, blocks, workers, options)`.
METHODS = {
    "schur": Method("decomp.kkt.schur", 1e-8, 500),
    "direct": Method("decomp.kkt.direct", 1e-8, 500),
    "approximate-newton": Method("decomp.kkt.approximate_newton", 1e-6, 500),
    "pcg": Method("decomp.kkt.pcg", 1e-6, 500),
    "birge-tang": Method("decomp.birge_tang", 1e-6, 1000, quadratic=False),
    "partial-inverse": Method("decomp.drivers.augmented.partial_inverse", 1e-6, 100_000),
    "dqa": Method("decomp.drivers.augmented.dqa", 1e-6, 100_000),
    "smoothed-penalty": Method("decomp.drivers.smoothed_penalty", 1e-6, 100_000),
    "benders": Method("decomp.drivers.benders", 1e-6, 10_000, quadratic=False),
}
CLUSTER_METHODS = ("schur", "partial-inverse", "dqa", "smoothed-penalty", "benders")


def solve(
    problem: BlockProblem | NonlinearProblem | Problem,
    method: str = "auto",
    subsolver: str | None = None,
    n_jobs: int | None = None,
    client: Any = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: Result | None = None,
    callback: Callable[[Record], object] | None = None,
    verbose: bool = False,
    **method_options: Any,
) -> Result:
    """Solve a block problem.

    `subsolver` names the method of `qp.solve` that a coordination driver uses on the blocks. `n_jobs` is the number
    of workers: by default joblib's current setting if there is one, else all cores. With a Dask `client`, the
    blocks go to its workers instead. `tol` defaults to 1e-8 for `schur` and `direct` and to 1e-6 otherwise. The other
    arguments are those of `qp.solve`.
    """
    if subsolver is not None:
        method_options["subsolver"] = subsolver
    if isinstance(problem, NonlinearProblem):
        if client is not None:
            raise _no_cluster("a nonlinear problem")
        settings = tol, max_iter, time_limit, warm_start, callback, verbose
        return nonlinear.solve(problem, method, n_jobs, settings, method_options)
    if isinstance(problem, Problem):
        problem = BlockProblem(problem, 0, 0)
    if not isinstance(problem, BlockProblem):
        kinds = "a BlockProblem, a NonlinearProblem or a qp.Problem"
        raise ValueError(f"decomp.solve takes {kinds}, not {type(problem).__name__}")
    reason, started = "", time.perf_counter()
    if method == "auto":
        method, reason, problem, chosen_options = choose_method(problem)
        method_options = chosen_options | method_options
        if client is not None and method not in CLUSTER_METHODS:
            method, reason = "schur", f"auto chose schur: {method} would suit better, but does not run on a cluster"
    choosing = time.perf_counter() - started
    entry = choose(METHODS, method, problem.problem)
    if client is not None and method not in CLUSTER_METHODS:
        raise _no_cluster(method)
    module = import_module(entry.module)
    options = make_options(module.Options, method, method_options)
    limits = entry.settings(tol, max_iter, time_limit, warm_start, callback, verbose)
    run = Run(problem.problem, method, limits)
    run.charge("choose", choosing)
    run.message = reason
    blocks = with_problem(problem, run.problem)
    perform = module.solve if client is None else partial(_solve_on_cluster, client, module)
    with serial_blas(), Threads(n_jobs) as workers:
        result = run.execute(lambda: perform(run, blocks, workers, options))
    return dataclasses.replace(result, row_block=blocks.row_block, col_block=blocks.col_block)


def _solve_on_cluster(client: Any, module: Any, run: Run, blocks: BlockProblem, team: Threads, options: Any) -> None:
    """A driver takes any workers. `schur` needs another backend, and keeps the local `team` for its vector work."""
    from decomp.parallel.cluster import DaskWorkers

    with DaskWorkers(client, run) as workers:
        if run.method == "schur":
            from decomp.kkt.schur import distributed

            distributed.solve(run, blocks, team, workers, options)
        else:
            module.solve(run, blocks, workers, options)


def _no_cluster(what: str) -> ValueError:
    able = ", ".join(CLUSTER_METHODS)
    return ValueError(f"{what} does not run on a Dask cluster; these methods do, for LPs and QPs: {able}")
