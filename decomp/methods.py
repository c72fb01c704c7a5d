"""The table of methods for block problems, which states what each takes and where it runs, and `solve`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from decomp.auto import FOR_NONLINEAR, Choice, choose_method, trial_or_else, worth_trying
from decomp.auto_integer import choose_integer_method
from decomp.nonlinear.problem import NonlinearProblem
from decomp.nonlinear.start import start_run
from decomp.parallel.workers import Threads, processes_wanted, worker_count
from decomp.scenarios.made import Scenarios
from decomp.scenarios.stagewise import StagewiseProgram, stagewise_program
from decomp.structure.block_problem import (
    BlockProblem,
    as_probabilities,
    first_linking_row,
    scenario_nodes,
    with_problem,
)
from qp.methods import SUBSOLVERS, Arguments, Call, Method, choose, having
from qp.problem import Problem, require_intact
from qp.result import Record, Result, memo_of
from qp.result.memo import Memo
from qp.run import Run
from qp.runtime import clock
from qp.settings import MIP_GAP, require_choice


@dataclass(frozen=True)
class BlockMethod(Method):
    """A method whose module has `solve(run, blocks, workers, options)`."""

    linking_rows: bool = True  # whether it takes them as well as linking columns
    flat: bool = True  # whether it takes a problem without blocks
    driver: bool = False  # whether it coordinates solves of the blocks
    subsolvers: tuple[str, ...] = ()  # the methods that it can use on its blocks
    cluster: bool = False  # whether it runs on a Dask cluster
    processes: bool = False  # whether it runs in joblib's processes
    in_parts: str | None = None  # the module whose `solve` is a member of a group, and so takes `Scenarios` there
    nonlinear: Method | None = None  # its module has `solve(run, problem, functions, start, team, options)`


def _driver(module: str, max_iter: int, *subsolvers: str, in_parts: bool = False, **takes: Any) -> BlockMethod:
    """A coordination method. It knows its workers only by their contract, and so runs in any process."""
    path = f"decomp.drivers.{module}"
    return BlockMethod(
        path,
        1e-6,
        max_iter,
        driver=True,
        subsolvers=subsolvers,
        cluster=True,
        processes=True,
        in_parts=path if in_parts else None,
        **takes,
    )


METHODS = {
    "schur": BlockMethod(
        "decomp.kkt.schur", 1e-8, 500, rescaled=False, cluster=True, in_parts="decomp.kkt.schur.distributed"
    ),
    "direct": BlockMethod(
        "decomp.kkt.direct", 1e-8, 500, rescaled=False, nonlinear=Method("decomp.nonlinear.direct", 1e-8, 3000)
    ),
    "approximate-newton": BlockMethod(
        "decomp.kkt.approximate_newton", 1e-6, 500, nonlinear=Method("decomp.nonlinear.approximate_newton", 1e-6, 3000)
    ),
    "pcg": BlockMethod("decomp.kkt.pcg", 1e-6, 500),
    "birge-tang": BlockMethod("decomp.birge_tang", 1e-6, 1000, quadratic=False, linking_rows=False),
    "partial-inverse": _driver("augmented.partial_inverse", 100_000, *SUBSOLVERS, in_parts=True),
    "dqa": _driver("augmented.dqa", 100_000, *SUBSOLVERS),
    "smoothed-penalty": _driver("smoothed_penalty", 100_000, "simplex", *SUBSOLVERS),
    "benders": _driver("benders", 10_000, in_parts=True, quadratic=False, integer=True, linking_rows=False, flat=False),
    "dantzig-wolfe": _driver("dantzig_wolfe", 100_000, quadratic=False, integer=True, flat=False),
    "highs": BlockMethod("decomp.highs", 1e-6, 100_000, quadratic=False, integer=True),
}
NONLINEAR_METHODS = {name: entry.nonlinear for name, entry in METHODS.items() if entry.nonlinear}
# For stages without a tree. The module has `solve(program, entry, n_jobs, client, arguments, options)`.
STAGE_METHODS = {"sddp": Method("decomp.sddp.method", 1e-4, 10_000, quadratic=False)}


def solve(
    problem: BlockProblem | NonlinearProblem | Problem | Scenarios | StagewiseProgram,
    method: str = "auto",
    subsolver: str | None = None,
    n_jobs: int | None = None,
    client: Any = None,
    *,
    tol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    warm_start: Any = None,
    callback: Callable[[Record], object] | None = None,
    verbose: bool = False,
    mip_gap: float = MIP_GAP,
    exact_history: bool = False,
    **method_options: Any,
) -> Result:
    """Solve a block problem.

    `subsolver` names the method of `qp.solve` that a coordination driver uses on the blocks, and the dict
    `subsolver_options` has that method's options.

    `n_jobs` is the number of workers: by default joblib's current setting if there is one, else all cores. With a Dask
    `client`, the blocks go to its workers instead. `tol` defaults to 1e-8 for `schur` and `direct`, to 1e-4 for `sddp`
    and to 1e-6 otherwise. With integer columns, a point is optimal once a proven bound lies within `mip_gap` of its
    objective, relatively.

    The other arguments are those of `qp.solve`; the `warm_start` of `sddp` may also be a `Policy`.
    """
    arguments = Arguments(tol, max_iter, time_limit, warm_start, callback, verbose, mip_gap, exact_history)
    options = method_options if subsolver is None else method_options | {"subsolver": subsolver}
    if isinstance(problem, StagewiseProgram):
        return _solve_stages(problem, method, n_jobs, client, arguments, options)
    if method in list(STAGE_METHODS):
        raise ValueError(f"{method} takes stages without their tree: read or build the program with expand=False")
    if isinstance(problem, Scenarios):
        return _solve_scenarios(problem, method, n_jobs, client, arguments, options)
    if isinstance(problem, Problem):
        problem = BlockProblem(problem, 0, 0)
    if isinstance(problem, BlockProblem):
        return _solve_blocks(problem, method, n_jobs, client, arguments, options)
    if not isinstance(problem, NonlinearProblem):
        kinds = "a BlockProblem, a NonlinearProblem or a qp.Problem"
        raise ValueError(f"decomp.solve takes {kinds}, not {type(problem).__name__}")
    if client is not None:
        raise _no_cluster("a nonlinear problem")
    return _solve_nonlinear(problem, method, n_jobs, arguments, options)


def choose_automatically(problem: BlockProblem, memo: Memo | None = None) -> Choice:
    """What `method="auto"` takes."""
    return choose_integer_method(problem) if problem.problem.integer.any() else choose_method(problem, memo)


def _solve_blocks(
    problem: BlockProblem, method: str, n_jobs: int | None, client: Any, arguments: Arguments, options: dict[str, Any]
) -> Result:
    require_intact(problem.problem)
    if problem.probability is not None:
        as_probabilities(problem.probability, problem.parent.size)
    reason, started, memo = "", clock.now(), memo_of(arguments.warm_start)
    trial = None
    if method == "auto":
        method, reason, problem, chosen_options, trial = choose_automatically(problem, memo)
        trial = None if options else trial  # they are meant for the chosen method
        options = chosen_options | options
        if client is not None:
            reason = reason.partition("; a start from")[0]
        if client is not None and method == "highs":
            client, reason = None, f"{reason}; it runs here, not on the cluster"
        elif client is not None and not METHODS[method].cluster:
            method, reason = "schur", f"auto chose schur: {method} would suit better, but does not run on a cluster"
    choosing = clock.now() - started
    entry = choose(METHODS, method, problem.problem)
    if client is not None and not entry.cluster:
        raise _no_cluster(method)
    if "subsolver" in options:
        _require_subsolver(method, options["subsolver"])
    call = Call(method, entry, problem.problem, arguments, options)
    _require_structure(method, problem)
    if client is not None and entry.cluster:
        call.solve = partial(_solve_on_cluster, client, entry)
    elif trial is not None and worth_trying(trial, call.run.settings):
        call.solve = partial(trial_or_else, trial, call.solve)
    elif entry.processes and processes_wanted() and worker_count(n_jobs) > 1:
        call.solve = partial(_solve_in_processes, call.solve)
    call.run.charge("choose", choosing)
    call.run.message, call.run.memo = reason, memo
    call.reframe()
    with Threads(n_jobs) as workers:
        result = call.execute(with_problem(problem, call.run.problem), workers)
    return replace(result, row_block=problem.row_block, col_block=problem.col_block, nodes=scenario_nodes(problem))


def _solve_scenarios(
    program: Scenarios, method: str, n_jobs: int | None, client: Any, arguments: Arguments, options: dict[str, Any]
) -> Result:
    from decomp.spread import coordinator

    if client is None:
        blocks, start = program.part(range(program.count)), coordinator.whole_start(arguments.warm_start)
        whole = _solve_blocks(blocks, method, n_jobs, None, arguments._replace(warm_start=start), options)
        return coordinator.held_here(program, blocks, whole)
    reason, method = ("auto chose schur: it takes any scenarios", "schur") if method == "auto" else ("", method)
    if not (entry := choose(METHODS, method, program.first)).in_parts:
        raise ValueError(
            f"{method} needs the whole problem; on a cluster, Scenarios take: {having(METHODS, 'in_parts')}"
        )
    if "subsolver" in options:
        _require_subsolver(method, options["subsolver"])
    call = Call(method, entry, program.first, arguments, options)
    call.run.message = reason
    return coordinator.solve_scenarios(entry, call.run, program, client, call.options)


def _solve_nonlinear(
    problem: NonlinearProblem, method: str, n_jobs: int | None, arguments: Arguments, options: dict[str, Any]
) -> Result:
    method, reason = FOR_NONLINEAR if method == "auto" else (method, "")
    if method not in list(NONLINEAR_METHODS):
        raise ValueError(f"{method!r} is no method for a nonlinear problem; use one of: {', '.join(NONLINEAR_METHODS)}")
    call = Call(method, NONLINEAR_METHODS[method], problem.outline, arguments, options)
    call.run.message = reason
    functions, start = start_run(call.run, problem)
    with Threads(n_jobs) as team, np.errstate(all="ignore"):
        result = call.execute(problem, functions, start, team)
        activity = functions.constraints(result.x)
    return replace(result, activity=activity, row_block=problem.row_block, col_block=problem.col_block)


def _solve_stages(
    program: StagewiseProgram, method: str, n_jobs: int | None, client: Any, arguments: Arguments, options: Any
) -> Result:
    if method not in ("auto", *STAGE_METHODS):
        require_choice("method", method, [*METHODS, *STAGE_METHODS])
        raise ValueError(f"{method} needs the whole tree; for a program with expand=False use sddp")
    entry = STAGE_METHODS["sddp"]
    program = stagewise_program(**vars(program))  # checked again, since its arrays may have been edited
    return import_module(entry.module).solve(program, entry, n_jobs, client, arguments, options)


def _require_subsolver(method: str, subsolver: str) -> None:
    if not METHODS[method].subsolvers:
        raise ValueError(f"{method} has no option 'subsolver'; these methods do: {having(METHODS, 'subsolvers')}")
    require_choice("subsolver", subsolver, METHODS[method].subsolvers)


def _require_structure(method: str, blocks: BlockProblem) -> None:
    """Refuse a structure that the method does not take, and name the methods that do."""
    entry, integer = METHODS[method], blocks.problem.integer.any()
    able = {name: other for name, other in METHODS.items() if other.integer or not integer}
    if not entry.linking_rows and (row := first_linking_row(blocks)) is not None:
        fault = f"{method} takes linking columns only, but {blocks.problem.describe_row(row)} links the blocks' columns"
        raise ValueError(f"{fault}; for a linking row use one of: {having(able, 'linking_rows')}")
    if not (entry.flat or blocks.row_block.any() or blocks.col_block.any()):
        fault = f"{method} needs {'blocks' if entry.linking_rows else 'a second stage'}, but the problem has no blocks"
        raise ValueError(f"{fault}; use one of: {having(able, 'flat')}")


def _solve_in_processes(
    solve: Callable[..., None], run: Run, blocks: BlockProblem, local: Threads, options: Any
) -> None:
    from decomp.parallel.processes import Processes

    with Processes(local.size) as workers:
        try:
            solve(run, blocks, workers, options)
        finally:
            run.info["processes"] = len(workers.pids)


def _solve_on_cluster(
    client: Any, entry: BlockMethod, run: Run, blocks: BlockProblem, _: Threads, options: Any
) -> None:
    """A method that needs no module of its own there is a driver, which knows its workers only by their contract."""
    from decomp.parallel.cluster import surviving
    from decomp.spread.coordinator import solve_blocks

    def attempt(workers: Any) -> None:
        if entry.in_parts not in (None, entry.module):
            solve_blocks(entry, run, blocks, workers, options)
            return
        if run.best is not None:
            run.start = run.best[:3]
        import_module(entry.module).solve(run, blocks, workers, options)

    surviving(client, run, attempt)


def _no_cluster(what: str) -> ValueError:
    able = having(METHODS, "cluster")
    return ValueError(f"{what} does not run on a Dask cluster; these methods do, for LPs and QPs: {able}")
