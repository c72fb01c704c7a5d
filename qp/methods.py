"""The table of methods for one problem, the way from arguments to a `Run`, and `solve`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, NamedTuple, TypeVar

from qp.integer.run import IntegerRun
from qp.problem import Problem, require_intact
from qp.result import Record, Result
from qp.run import Run
from qp.runtime.blas_threads import serial_blas
from qp.settings import MIP_GAP, Settings, make_options, require_choice


@dataclass(frozen=True)
class Method:
    """A method's defaults and what it takes. Its modules are imported on first use."""

    module: str  # has a frozen dataclass `Options` and a function `solve(run, ..., options)`
    tol: float
    max_iter: int
    quadratic: bool = True  # whether it takes a quadratic objective as well as a linear one
    integer: bool = False  # whether it takes integer columns
    rescaled: bool = True  # whether extreme units are changed for it; the interior-point loop copes with most
    subsolver: str | None = None  # the module by which it serves a driver; see `qp.subproblem.contract`

    def completed(self, arguments: "Arguments") -> "Arguments":
        """`arguments` with the method's own `tol` and `max_iter` in place of None."""
        tol = self.tol if arguments.tol is None else arguments.tol
        return arguments._replace(tol=tol, max_iter=self.max_iter if arguments.max_iter is None else arguments.max_iter)


M = TypeVar("M", bound=Method)


def _classic_qp(module: str, max_iter: int) -> Method:
    return Method(f"qp.classic.{module}", 1e-6, max_iter, subsolver=f"qp.classic.{module}")


def _classic_lp(module: str) -> Method:
    return Method(f"qp.classic.affine.{module}", 1e-6, 1000, quadratic=False)


DEFAULT = "predictor-corrector"
METHODS = {
    DEFAULT: Method("qp.ipm.predictor_corrector", 1e-8, 500, rescaled=False, subsolver="qp.subproblem.resolve"),
    "carpenter-shanno": _classic_qp("barrier.carpenter_shanno", 2000),
    "goldfarb-liu": _classic_qp("barrier.goldfarb_liu", 20_000),
    "dual-ascent": _classic_qp("dual_ascent", 20_000),
    "cvxopt": _classic_qp("cvxopt_reference", 200),
    "barnes": _classic_lp("barnes"),
    "andersen": _classic_lp("andersen"),
    "karmarkar-ramakrishnan": _classic_lp("karmarkar_ramakrishnan"),
    "dual-affine": _classic_lp("dual_affine"),
}
INTEGER_METHODS = "decomp.solve with benders, dantzig-wolfe or highs"
SUBSOLVERS = {name: entry.subsolver for name, entry in METHODS.items() if entry.subsolver}


def solve(
    problem: Problem,
    method: str = DEFAULT,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: Result | None = None,
    callback: Callable[[Record], object] | None = None,
    verbose: bool = False,
    *,
    exact_history: bool = False,
    **method_options: Any,
) -> Result:
    """Solve a linear or convex quadratic program.

    `tol` bounds the relative residuals and gap; it defaults to 1e-8 for `predictor-corrector` and 1e-6 otherwise.
    `time_limit` is in seconds. `warm_start` is the result of a problem of the same shape. `callback` gets each
    iteration's record, and ends the solve as `interrupted` by returning True. With `exact_history`, the errors of
    each iteration are measured where the method would only estimate them.
    """
    if not isinstance(problem, Problem):
        raise ValueError(f"qp.solve takes a qp.Problem, not {type(problem).__name__}")
    require_intact(problem)
    arguments = Arguments(tol, max_iter, time_limit, warm_start, callback, verbose, exact_history=exact_history)
    call = Call(method, choose(METHODS, method, problem), problem, arguments, method_options)
    call.reframe()
    return call.execute()


class Arguments(NamedTuple):
    """The `Settings` as a caller gives them: None stands for the method's own `tol` or `max_iter`."""

    tol: Any
    max_iter: Any
    time_limit: float | None
    warm_start: Result | None
    callback: Callable[[Record], object] | None
    verbose: bool
    mip_gap: float = MIP_GAP
    exact_history: bool = False


def may_reframe(options: Any) -> bool:
    """A method gets a better frame, unless it is to take the paper's start on the problem as it stands."""
    return getattr(options, "start", None) != "paper"


class Call:
    """A method with its options checked, and the `run` that it is about to make."""

    def __init__(
        self, name: str, entry: Method, problem: Problem, arguments: Arguments, options: Mapping[str, Any]
    ) -> None:
        module = import_module(entry.module)
        for needed in ("qp.check.kernels", "qp.polish"):  # by every run, whose clock is not to count their import
            import_module(needed)
        self.solve: Callable[..., None] = module.solve
        self._problem, self._rescaled = problem, entry.rescaled
        self.options = make_options(module.Options, name, options)
        self.run = (IntegerRun if problem.integer.any() else Run)(problem, name, Settings(*entry.completed(arguments)))

    def reframe(self) -> None:
        if may_reframe(self.options):
            self.run.reframe(self._rescaled)

    def execute(self, *inputs: Any) -> Result:
        """Call `solve(run, *inputs, options)`, and report."""
        with serial_blas():
            result = self.run.execute(lambda: self.solve(self.run, *inputs, self.options))
        self.run.memo.crowd_out_others()
        return replace(result, activity=self._problem.A @ result.x, _memo=self.run.memo)


def choose(table: Mapping[str, M], method: str, problem: Problem) -> M:
    """Look a method up, and refuse one that cannot take the problem's objective or its integer columns."""
    require_choice("method", method, table)
    if (count := int(problem.integer.sum())) and (problem.Q is not None or not table[method].integer):
        fault = f"{method} cannot honour integer columns, of which there are {count:,}; use {INTEGER_METHODS}"
        if problem.Q is not None:
            fault = "no method takes integer columns together with a quadratic objective; make it linear"
        raise ValueError(f"{fault}, or solve the relaxation, replace(integer=False)")
    if problem.Q is not None and not table[method].quadratic:
        able = having(table, "quadratic")
        raise ValueError(f"{method} solves linear programs only; for a quadratic objective use one of: {able}")
    return table[method]


def having(table: Mapping[str, Method], ability: str) -> str:
    """The names of the methods whose entries have `ability`, as a list for a message."""
    return ", ".join(name for name, entry in table.items() if getattr(entry, ability))
