"""The coordinator's side of a solve in parts: it places them, keeps the history, and starts anew after a loss."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from decomp.parallel.lockstep import Hub, Seat
from decomp.parallel.workers import Shards
from decomp.scenarios.made import Scenarios
from decomp.spread.holding import Holding, ScenarioResult
from decomp.spread.member import Order, Report, Start, take_part
from decomp.spread.parts import Part, cut
from decomp.structure.block_problem import BlockProblem
from qp.check.residuals import Point
from qp.methods import may_reframe
from qp.result import EstimatedRecord, Result, Status
from qp.run import Errors, Run, Stop
from qp.runtime.blas_threads import serial_blas
from qp.runtime.printing import print_result

if TYPE_CHECKING:
    from decomp.parallel.cluster import DaskWorkers

_ADDED_UP = ("pivots", "highs_solves", "relaxed_integers")  # the counts in which each member has only its own


def solve_blocks(entry: Any, run: Run, blocks: BlockProblem, workers: "DaskWorkers", options: Any) -> None:
    """Solve a problem that is here as a whole, and so can be put to the ordinary check at the end."""
    with run.phase("setup"):
        parts = cut(blocks, workers.processes)
    jobs = [(partial(_given, part.blocks), _start_of(part, run.start), 0) for part in parts]
    seats = _lead(run, workers, entry, options, jobs, reframes=False)
    found = seats.run("call", "first_stage")
    _take_counts(run, found)
    (m, n), status = run.problem.shape, found[0]["status"]
    x, y, ray = np.zeros(n), np.zeros(m), np.zeros(m if status is Status.INFEASIBLE else n)
    for part, (own_x, own_y, own_ray) in zip(parts, seats.run("call", "whole"), strict=True):
        x[part.columns], y[part.rows] = own_x, own_y
        if own_ray is not None:
            ray[part.rows if status is Status.INFEASIBLE else part.columns] = own_ray
    run.offer(x, y)
    if status is Status.INFEASIBLE:
        run.offer_infeasible(ray)
    elif status is Status.UNBOUNDED:
        run.offer_descent(ray)
    elif status in (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED):
        raise Stop(status)


def solve_scenarios(entry: Any, run: Run, program: Scenarios, client: Any, options: Any) -> ScenarioResult:
    """`run` is that of the first stage, and only keeps the history and the limits. The members award the status."""
    from decomp.parallel.cluster import surviving

    resumes = run.method != "schur"  # a first stage alone is no start for an interior point
    found: list[dict[str, Any]] = []
    spans: list[range] = []
    seats: Any = None

    def attempt(workers: "DaskWorkers") -> None:
        nonlocal found, seats, spans
        spans = _spans(program.count, workers.processes)
        x = run.resume_from if run.resume_from is not None or run.start is None else run.start[0]
        start = (x, np.zeros(0), np.zeros(0)) if x is not None and resumes else None
        jobs = [(partial(program.part, span), start, span.start) for span in spans]
        seats = _lead(run, workers, entry, options, jobs, reframes=may_reframe(options))
        found = seats.run("call", "first_stage")
        workers.stay()

    try:
        with serial_blas():
            run.check_limits()
            surviving(client, run, attempt)
    except (Stop, KeyboardInterrupt) as stop:
        found, spans = [_nothing(run, getattr(stop, "status", Status.INTERRUPTED))], []
    _take_counts(run, found)
    message = "; ".join(filter(None, (run.message, found[0]["message"])))
    timings = found[0]["timings"] | {"total": run.elapsed}
    own = found[0] | {"info": run.info, "message": message, "timings": timings}
    result = _result(run.method, run.history, program, own, partial(_fetch, seats, spans), spans)
    if run.settings.verbose:
        print_result(result)
    return result


def held_here(program: Scenarios, blocks: BlockProblem, whole: Result) -> ScenarioResult:
    """The result of all scenarios in this process, in the form that a cluster gives."""
    holding = Holding(blocks, whole, 0)

    def fetch(node: int | None, step: str, *arguments: Any) -> list[Any]:
        return [getattr(holding, step)(*arguments)]

    found = holding.first_stage() | {"_whole": whole}
    return _result(whole.method, whole.history, program, found, fetch, [range(program.count)])


def whole_start(earlier: Any) -> Any:
    """The warm start of a solve in this process, which needs the scenarios' values too."""
    if isinstance(earlier, ScenarioResult) and earlier._whole is None:
        raise ValueError("the scenarios' values of warm_start are on a cluster; solve there, or without it")
    return earlier._whole if isinstance(earlier, ScenarioResult) else earlier


def _result(
    method: str, history: list[Any], program: Scenarios, found: dict[str, Any], fetch: Any, spans: Sequence[range]
) -> ScenarioResult:
    p = program.first
    names = {"row_names": p.row_names, "col_names": p.col_names}
    labels = {"row_block": np.zeros(p.shape[0], np.int32), "col_block": np.zeros(p.shape[1], np.int32)}
    rest: dict[str, Any] = found | names | labels
    return ScenarioResult(
        method=method, history=history, iterations=len(history), _fetch=fetch, _spans=tuple(spans), **rest
    )


def _spans(count: int, most: int) -> list[range]:
    members = min(count, most)
    return [range(count * k // members, count * (k + 1) // members) for k in range(members)]


def _lead(
    run: Run, workers: "DaskWorkers", entry: Any, options: Any, jobs: list[tuple[Any, ...]], reframes: bool
) -> Shards:
    """Run the members to their end, and return the seats that hold their outcomes."""
    settings = replace(run.settings, time_limit=None, warm_start=None, callback=None, verbose=False)
    order = Order(run.method, entry.in_parts, entry.quadratic, reframes, options, settings)
    seats = workers.place_with_teams(Seat, [(k, len(jobs), take_part, order, *job) for k, job in enumerate(jobs)])
    Hub(seats, len(jobs), partial(_listen, run), partial(_watch_time, run)).lead()
    return seats


def _listen(run: Run, reports: list[Report]) -> None:
    record, solved, first_stage = reports[0]
    run.resume_from = first_stage
    errors: Errors = record._replace(objective=run.sense * record.objective)
    if not isinstance(record, EstimatedRecord):
        none = np.zeros(0)
        errors = Point(none, none, none, errors.objective, record.primal_residual, record.dual_residual, record.gap)
    try:
        run.log(errors, sum(report.record.inner_iterations for report in reports))
    except Stop:
        if not solved:
            raise


def _watch_time(run: Run) -> None:
    if run.time_left <= 0:
        raise Stop(Status.TIME_LIMIT)


def _take_counts(run: Run, found: list[dict[str, Any]]) -> None:
    for name, count in found[0]["info"].items():
        run.info[name] = sum(own["info"].get(name, 0) for own in found) if name in _ADDED_UP else count


def _nothing(run: Run, status: Status) -> dict[str, Any]:
    """The fields of a solve that was stopped before its members had a point."""
    (m, n), errors = run.problem.shape, dict.fromkeys(("primal_residual", "dual_residual", "gap"), np.inf)
    vectors = {"x": np.zeros(n), "y": np.zeros(m), "z": np.zeros(n), "activity": np.zeros(m), "ray": None}
    unknown = {"objective": np.nan, "bound": -run.sense * np.inf, "message": "", "info": {}, "timings": run.timings}
    return errors | vectors | unknown | {"status": status}


def _fetch(seats: Shards, spans: list[range], node: int | None, step: str, *arguments: Any) -> list[Any]:
    asked = [node is None or node - 1 in span for span in spans]
    answers = seats.run_each("call", [(step, *arguments) if own else None for own in asked])
    return [answer for answer, own in zip(answers, asked, strict=True) if own]


def _given(blocks: BlockProblem) -> BlockProblem:
    return blocks


def _start_of(part: Part, start: Start | None) -> Start | None:
    return None if start is None else (start[0][part.columns], start[1][part.rows], start[2][part.columns])
