"""The table of methods for one problem, and `solve`."""

from collections.abc import Callable
from importlib import import_module
from typing import Any, NamedTuple

from qp.problem import Problem
from qp.result import Record, Result
from qp.run import Run
from qp.runtime.team import serial_blas
from qp.settings import Settings, make_options, require_choice


class Method(NamedTuple):
    """A method's module, which is imported on first use, and its defaults.

    The module has a frozen dataclass `Options` and a function `solve(run, options)`.
    """

    module: str
    tol: float
    max_iter: int
    quadratic: bool = True

    def settings(self, tol: float | None, max_iter: int | None, *others: Any) -> Settings:
        return Settings(self.tol if tol is None else tol, self.max_iter if max_iter is None else max_iter, *others)


METHODS = {
    "predictor-corrector": Method("qp.ipm.predictor_corrector", 1e-8, 500),
    "carpenter-shanno": Method("qp.classic.barrier.carpenter_shanno", 1e-6, 2000),
    "goldfarb-liu": Method("qp.classic.barrier.goldfarb_liu", 1e-6, 20_000),
    "dual-ascent": Method("qp.classic.dual_ascent", 1e-6, 20_000),
    "cvxopt": Method("qp.classic.cvxopt_reference", 1e-6, 200),
    "barnes": Method("qp.classic.affine.barnes", 1e-6, 1000, quadratic=False),
    "andersen": Method("qp.classic.affine.andersen", 1e-6, 1000, quadratic=False),
    "karmarkar-ramakrishnan": Method("qp.classic.affine.karmarkar_ramakrishnan", 1e-6, 1000, quadratic=False),
    "dual-affine": Method("qp.classic.affine.dual_affine", 1e-6, 1000, quadratic=False),
}


def solve(
    problem: Problem,
    method: str = "predictor-corrector",
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: Result | None = None,
    callback: Callable[[Record], object] | None = None,
    verbose: bool = False,
    **method_options: Any,
) -> Result:
    """Solve a linear or convex quadratic program.

    `tol` bounds the relative residuals and gap; it defaults to 1e-8 for `predictor-corrector` and 1e-6 otherwise.
    `time_limit` is in seconds. `warm_start` is the result of a problem of the same shape. `callback` gets each
    iteration's record, and ends the solve as `interrupted` by returning True.
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"qp.solve takes a qp.Problem, not {type(problem).__name__}")
    entry = choose(METHODS, method, problem)
    module = import_module(entry.module)
    options = make_options(module.Options, method, method_options)
    run = Run(problem, method, entry.settings(tol, max_iter, time_limit, warm_start, callback, verbose))
    with serial_blas():
        return run.execute(lambda: module.solve(run, options))


def choose(table: dict[str, Method], method: str, problem: Problem) -> Method:
    """Look a method up, and refuse one that cannot take the problem's objective."""
    require_choice("method", method, table)
    if problem.Q is not None and not table[method].quadratic:
        able = ", ".join(name for name, entry in table.items() if entry.quadratic)
        raise ValueError(f"{method} solves linear programs only; for a quadratic objective use one of: {able}")
    return table[method]
