"""Suite `cluster`: sampled scenarios on two Dask worker processes, which talk over the loopback interface."""

import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from statistics import median
from typing import Any, NamedTuple

import decomp
from decomp.io.limits import DEFAULT_LIMITS
from decomp.io.reading import read_sample
from experiments.benchmark.bench import CORRECT, Bench, Suite, figure
from experiments.framework import MissingData, public_case
from experiments.measuring.child import CRASHED, Child, Clock, Row, peak_megabytes
from experiments.measuring.sheet import Sheet, Summary, pick

_QUICK_SHRINK = 64
_WARM_UP = 64  # scenarios
_MEASURES = (
    *("seconds", "seconds on threads", "over threads", "kB per iteration", "exchanges per iteration"),
    *("data MB", "coordinator MB", "cap MB"),
)
_NOTE = """All runs solve samples of 20term as `Scenarios` on two worker processes, and their times include \
making the scenarios. The coordinator's process also runs Dask's scheduler, and its peak memory includes Python and \
the libraries. `data MB` is the size of the extensive form's arrays. With a cap, the coordinator is killed as soon as \
its resident memory exceeds it. \
`partial-inverse` is stopped after ten rounds. `speed` alternates seven solves on the two processes with seven on \
two threads of the coordinator; it gives the median of each, and `over threads` is the median of the pairs' ratios."""


class Setup(NamedTuple):
    method: str
    scenarios: int
    pairs: int = 0  # of solves on the processes and on two threads, in turn; without any, one solve on the processes
    cap: float | None = None  # megabytes
    max_iter: int | None = None


_CASES = {
    "traffic-schur": [Setup("schur", 400), Setup("schur", 4000)],
    "traffic-benders": [Setup("benders", 400), Setup("benders", 4000)],
    "traffic-partial-inverse": [Setup("partial-inverse", count, max_iter=10) for count in (200, 2000)],
    "memory-cap": [Setup("schur", 7200, cap=250.0)],
    "speed": [Setup("schur", 4096, pairs=7)],
}


def _run_case(bench: Bench, name: str) -> None:
    path = public_case("smps", "20term").paths[0]
    try:
        import distributed  # noqa: F401
    except ImportError as error:
        raise MissingData('it needs Dask; run: pip install ".[dask]"') from error
    for setup in _CASES[name]:
        if bench.plan.quick:
            setup = setup._replace(scenarios=setup.scenarios // _QUICK_SHRINK, pairs=min(setup.pairs, 1))
        with Child() as child:
            row = child.run(partial(_measure, path, setup), bench.time_limit)
        ended = row["status"] == "optimal" or (setup.max_iter is not None and row["status"] == "iteration_limit")
        bench.faults += row["status"].startswith(CRASHED)
        row = {"verdict": CORRECT if ended else row["status"], "limit": bench.time_limit, **row}
        bench.report(bench.sheet.put(name, f"{setup.method}, {setup.scenarios}", row))


def _measure(path: Any, setup: Setup, clock: Clock) -> Row:
    if setup.cap is not None:
        threading.Thread(target=_enforce, args=(setup.cap,), daemon=True).start()
    small, program = (read_sample(path, count, 0, False, DEFAULT_LIMITS) for count in (_WARM_UP, setup.scenarios))
    assert small is not None and program is not None
    with _two_processes() as client:
        solve = partial(decomp.solve, method=setup.method, n_jobs=2, max_iter=setup.max_iter)
        clients = [None, client] if setup.pairs else [client]
        for where in clients:
            solve(small, client=where)
        seconds, statuses = [], []
        for where in clients * max(setup.pairs, 1):
            result = None  # which frees the last solve's scenarios
            with clock.timing():
                result = solve(program, client=where)
            seconds.append(clock.seconds)
            statuses.append(str(result.status))
    assert result is not None
    one, row = program.one_scenario.problem, {"seconds": seconds[0], "coordinator MB": peak_megabytes()}
    status = next((own for own in statuses if own != "optimal"), "optimal")
    if setup.pairs:
        threads, processes = seconds[::2], seconds[1::2]
        ratio = median(far / near for near, far in zip(threads, processes, strict=True))
        row = {"seconds": median(processes), "seconds on threads": median(threads), "over threads": ratio}
    return {
        **{"method": setup.method, "scenarios": setup.scenarios, "status": status, "cap MB": setup.cap},
        **{"objective": result.objective, "iterations": result.iterations, **row},
        "data MB": setup.scenarios * _second_stage_bytes(one, program.first) / 2**20,
        "kB per iteration": result.info.get("bytes_per_iteration", 0) / 1e3 or None,
        "exchanges per iteration": result.info.get("exchanges_per_iteration"),
        "cores withheld": clock.stolen,
    }


def _second_stage_bytes(both: Any, first: Any) -> int:
    sizes = [12 * p.A.nnz + 20 * p.shape[0] + 24 * p.shape[1] for p in (both, first)]
    return int(sizes[0] - sizes[1])


def _enforce(cap: float) -> None:
    while not peak_megabytes() > cap:
        time.sleep(0.05)
    os._exit(1)


@contextmanager
def _two_processes() -> Iterator[Any]:
    from distributed import Client, LocalCluster

    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", silence_logs=logging.CRITICAL, **quiet
        ) as cluster,
        Client(cluster, direct_to_workers=True) as client,
    ):
        yield client


def _summarise(sheet: Sheet) -> Summary:
    table = []
    for runs in sheet.cases.values():
        for row in runs.values():
            shown = pick(row, ["case", "method", "scenarios", "status", "objective", "iterations"])
            table.append(shown | {name: figure(row[name]) if row.get(name) else "" for name in _MEASURES})
    return table, [_NOTE]


SUITE = Suite("cluster", "scenarios on Dask workers", list(_CASES), _run_case, _summarise, ["speed"], 300.0)
