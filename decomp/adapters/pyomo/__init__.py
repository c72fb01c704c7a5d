"""A solver for Pyomo, which `SolverFactory("blockdecomp")` makes once this module is imported."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stderr
from typing import Any

import numpy as np

import decomp
from decomp.adapters.intake import fits, has_point, needing, solve_in_blocks
from qp.result import Result, Status

with needing("Pyomo", "pyomo"):
    from pyomo.common.tee import TeeStream
    from pyomo.core import SymbolMap, maximize, minimize
    from pyomo.core.base.PyomoModel import ModelSolutions
    from pyomo.opt import (
        OptSolver,
        Solution,
        SolutionStatus,
        SolverFactory,
        SolverResults,
        SolverStatus,
        TerminationCondition,
    )

    from decomp.adapters.pyomo.matrices import Matrices, matrices_of

# Pyomo's status of the solver, its termination condition, and the status of the solution if there is one to load.
_ENDINGS = {
    Status.OPTIMAL: ("ok", "optimal", "optimal"),
    Status.INFEASIBLE: ("warning", "infeasible", None),
    Status.UNBOUNDED: ("warning", "unbounded", None),
    Status.INACCURATE: ("warning", "other", "bestSoFar"),
    Status.ITERATION_LIMIT: ("aborted", "maxIterations", "stoppedByLimit"),
    Status.TIME_LIMIT: ("aborted", "maxTimeLimit", "stoppedByLimit"),
    Status.INTERRUPTED: ("aborted", "userInterrupt", "stoppedByLimit"),
    Status.NUMERICAL_ERROR: ("warning", "solverFailure", None),
}
_ABOUT_FILES = ("solver_io", "keepfiles", "symbolic_solver_labels", "io_options", "solnfile")  # there are none here


@SolverFactory.register("blockdecomp", doc="Decomposition methods for linear and convex quadratic programs")
class Solver(OptSolver):
    """Its `options` are the arguments of `decomp.solve`. After a solve, `result` is the `Result`."""

    def __init__(self, options: Mapping[str, Any] | None = None, solver_io: str | None = None, **more: Any) -> None:
        if more.get("executable") is None:
            more.pop("executable", None)
        options = {**(more.pop("solver_options", None) or {}), **(options or {}), **more}
        super().__init__(type="blockdecomp", options=options)
        self._capabilities.linear = self._capabilities.integer = self._capabilities.quadratic_objective = True
        self.result: Result | None = None
        self._optimum: Result | None = None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in decomp.__version__.split(".")[:3])

    def warm_start_capable(self) -> bool:
        return True

    def solve(
        self,
        model: Any,
        tee: bool = False,
        timelimit: float | None = None,
        load_solutions: bool = True,
        options: Mapping[str, Any] | None = None,
        warmstart: bool = False,
        logfile: str | None = None,
        suffixes: Any = None,
        solver_options: Mapping[str, Any] | None = None,
        report_timing: bool = False,
        raise_exception_on_nonoptimal_result: bool = False,
        **about_files: Any,
    ) -> SolverResults:
        """Solve `model`, with `options` on top of the solver's own. `warmstart` starts from the solver's last optimum.

        Duals and reduced costs come with every solution of a continuous model, so `suffixes` need not ask for them.
        """
        if unknown := sorted(set(about_files) - set(_ABOUT_FILES)):
            raise ValueError(
                f"solve has no argument {unknown[0]!r}; the arguments of decomp.solve go in options={{...}}"
            )
        if "executable" in self.options:  # SolverFactory would turn an error of the constructor into a warning
            raise ValueError("blockdecomp runs within Python; leave out executable")
        matrices = matrices_of(model)
        settings = {"verbose": bool(tee or logfile), **self.options, **(solver_options or {}), **(options or {})}
        if timelimit is not None:
            settings["time_limit"] = timelimit
        if warmstart and self._optimum is not None and fits(self._optimum, matrices.problem):
            settings.setdefault("warm_start", self._optimum)
        with _log_to(tee, logfile):
            self.result = solve_in_blocks(matrices.problem, settings)
        if self.result.status is Status.OPTIMAL:
            self._optimum = self.result
        results = _results(model.name, matrices, self.result)
        if report_timing:
            print("\n".join(f"{seconds:11.2f} seconds: {phase}" for phase, seconds in self.result.timings.items()))
        if raise_exception_on_nonoptimal_result and self.result.status is not Status.OPTIMAL:
            raise RuntimeError(f"blockdecomp found no optimum: {results.solver.message}")
        if not hasattr(model, "solutions"):  # a block gets them from its first solver
            model.solutions = ModelSolutions(model)
        refused = results.solver.status == SolverStatus.aborted and not has_point(self.result)  # by `load_from`
        if load_solutions and not refused:
            model.solutions.load_from(results)
            results.solution.clear()
        return results


@contextmanager
def _log_to(tee: bool, logfile: str | None) -> Iterator[None]:
    """The log is written on standard error, and Pyomo's users look for it on standard output."""
    with ExitStack() as stack:
        streams = [sys.stdout] if tee else []
        if logfile is not None:
            streams.append(stack.enter_context(open(logfile, "w", encoding="utf-8")))
        if streams:
            stack.enter_context(redirect_stderr(stack.enter_context(TeeStream(*streams)).STDOUT))
        yield


def _results(name: str, matrices: Matrices, result: Result) -> SolverResults:
    results, p = SolverResults(), matrices.problem
    status, condition, quality = _ENDINGS[result.status]
    solver, problem = results.solver, results.problem
    solver.name, solver.status = "blockdecomp", SolverStatus(status)
    solver.termination_condition = TerminationCondition(condition)
    solver.termination_message = solver.message = "; ".join(filter(None, (result.status, result.message)))
    solver.wallclock_time = result.timings["total"]
    problem.name, problem.sense = name, maximize if p.maximize else minimize
    problem.number_of_constraints, problem.number_of_variables = len(matrices.constraints), len(matrices.variables)
    problem.number_of_integer_variables, problem.number_of_nonzeros = int(p.integer.sum()), p.A.nnz
    problem.number_of_continuous_variables = len(matrices.variables) - problem.number_of_integer_variables
    problem.number_of_objectives = int(matrices.objective is not None)
    if p.integer.any():
        problem.lower_bound, problem.upper_bound = (result.bound, result.objective)[:: -1 if p.maximize else 1]
    elif result.status is Status.OPTIMAL:
        problem.lower_bound = problem.upper_bound = result.objective
    if quality is not None and has_point(result):
        solution, results._smap = _solution(matrices, result)  # `load_from` looks for the symbols under this name
        solution.status = SolutionStatus(quality)
        results.solution.insert(solution)
    return results


def _solution(matrices: Matrices, result: Result) -> tuple[Solution, SymbolMap]:
    """Each key, such as `Dual`, goes to the model's suffix of that name if it has one."""
    solution, symbols, priced = Solution(), SymbolMap(), not matrices.problem.integer.any()
    for j, (variable, x, z) in enumerate(zip(matrices.variables, result.x.tolist(), result.z.tolist(), strict=True)):
        symbols.addSymbol(variable, symbol := f"x{j}")
        solution.variable[symbol] = {"Value": x, "Rc": z} if priced else {"Value": x}
    duals = np.where(np.diff(matrices.problem.A.indptr), result.y, 0.0)  # a row without variables has no price
    for i, (constraint, y) in enumerate(zip(matrices.constraints if priced else (), duals.tolist(), strict=False)):
        symbols.addSymbol(constraint, symbol := f"c{i}")
        solution.constraint[symbol] = {"Dual": y}
    if matrices.objective is not None:
        symbols.addSymbol(matrices.objective, "objective")
        solution.objective["objective"] = {"Value": result.objective}
    return solution, symbols
