"""Suites `scaling` and `huge`: more workers, more scenarios, the speed of the factorisation, and the largest cases."""

import math
import timeit
from collections.abc import Callable
from functools import partial

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

from experiments.benchmark.bench import CORRECT, Bench, Suite, seconds, shown
from experiments.benchmark.cases import Instance, energy, public, sampled
from experiments.benchmark.solvers import OURS
from experiments.benchmark.structured import CASES, Case, store
from experiments.measuring.checks import objective_error
from experiments.measuring.child import Row
from experiments.measuring.sheet import Sheet, Summary, pick

_WORKERS = ("20term", "ssn", "storm_indep", "stormG2_1000")
# Each has its model by size, the size that warms the kernels up, and the two sizes of a quick and of a full run.
_GROWTH: dict[str, tuple[Callable[[int], Instance], int, tuple[int, int], tuple[int, int]]] = {
    "20term-growth": (partial(sampled, "20term"), 16, (4, 40), (200, 2000)),
    "ssn-growth": (partial(sampled, "ssn"), 16, (4, 40), (200, 2000)),
    "pypsa-growth": (lambda count: energy("expansion", buses=3, snapshots=count), 200, (48, 480), (876, 8760)),
}
_LABELS = ("1 worker", "2 workers")
_HUGE = {
    "gbd": Case(partial(public, "smps", "gbd"), partial(public, "smps", "baa99")),
    "pltexpA4_16": Case(partial(public, "smps", "pltexpA4_16"), CASES["pltexpA4_6"].small),
    "pypsa_year": Case(partial(energy, "expansion", buses=10, snapshots=8760), CASES["pypsa_grid"].small),
}

_NOTE = """Pairs are "first, second": one and two workers, or in the growth cases few and ten times as many \
scenarios or snapshots. The time of an iteration is the median. The solve's memory is the process's peak less that \
before the solve. The factorisation's share and speed are those of the second run. \
dgemm multiplies two square matrices."""


def _run_case(bench: Bench, name: str) -> None:
    if name == "dgemm":
        _time_dgemm(bench)
    elif name in _GROWTH:
        model, least, quick, full = _GROWTH[name]
        small = model(least)
        for count in quick if bench.plan.quick else full:
            stored = bench.store(f"{name} {count}", model(count), small)
            for solver in bench.solvers(["schur"], OURS):
                bench.solve(stored, solver)
    else:
        stored = store(bench, name, CASES[name])
        for solver in bench.solvers(["auto"], OURS):
            for n_jobs, label in enumerate(_LABELS, 1):
                bench.solve(stored, solver, f"{solver}, {label}", n_jobs=n_jobs)


def _time_dgemm(bench: Bench) -> None:
    n = 200 if bench.plan.quick else 2000
    a, b, product = np.random.default_rng(0).random((3, n, n))
    for threads in sorted({1, joblib.cpu_count()}):
        with threadpool_limits(threads):
            time = float(np.median(timeit.repeat(lambda: np.matmul(a, b, out=product), number=1, repeat=3)))
        row = {"verdict": CORRECT, "seconds": time, "rows": n, "GFLOP/s": 2 * n**3 / time / 1e9}
        bench.report(bench.sheet.put("dgemm", f"{threads} thread" + "s" * (threads > 1), row))


def _summarise(sheet: Sheet) -> Summary:
    table = []
    for solver in OURS:
        for name in _WORKERS:
            one, two = (sheet.cases.get(name, {}).get(f"{solver}, {label}") for label in _LABELS)
            if one and two:
                difference = objective_error(one.get("objective", math.nan), two.get("objective", math.nan))
                measures = {"speed-up": seconds(one) / seconds(two), "difference of optima": difference}
                table.append(_pair(name, solver, one, two) | measures)
        for name in _GROWTH:
            rows = [runs[solver] for case, runs in sheet.cases.items() if case.startswith(name) and solver in runs]
            if len(rows) == 2:
                table.append(_growth(name, solver, *sorted(rows, key=lambda row: row["rows"])))
    speeds = [f"{row['GFLOP/s']:.0f} GFLOP/s on {label}" for label, row in sheet.cases.get("dgemm", {}).items()]
    return table, [f"dgemm reaches {' and '.join(speeds)}." * bool(speeds), _NOTE]


def _pair(name: str, solver: str, first: Row, second: Row) -> Row:
    row = {"case": name, "solver": solver, "seconds": f"{shown(first)}, {shown(second)}"}
    row["iterations"] = f"{first.get('iterations', '')}, {second.get('iterations', '')}"
    return row | pick(second, ["method", "factor share", "factor GFLOP/s", "peak MB"])


def _growth(name: str, solver: str, few: Row, many: Row) -> Row:
    row = _pair(f"{few['case']}, {many['case'].split()[-1]}", solver, few, many)
    if few["verdict"] == many["verdict"] == CORRECT:
        row["growth of an iteration's time"] = many["iteration seconds"] / few["iteration seconds"]
        before, after = (run.get("peak MB", math.nan) - run.get("MB before", math.nan) for run in (few, many))
        row["growth of peak memory"] = many.get("peak MB", math.nan) / few.get("peak MB", math.nan)
        row["growth of the solve's memory"] = after / before if before > 0 else math.nan
    return row


def _run_huge(bench: Bench, name: str) -> None:
    stored = store(bench, name, _HUGE[name])
    for solver in bench.solvers(["auto"], OURS):
        bench.solve(stored, solver)


def _summarise_huge(sheet: Sheet) -> Summary:
    sizes, measures = ["case", "rows", "columns", "blocks", "solver", "method"], ["iterations", "peak MB", "objective"]
    rows = [row for runs in sheet.cases.values() for row in runs.values()]
    return [pick(row, sizes) | {"seconds": shown(row)} | pick(row, measures) for row in rows], []


_CASES = [*_WORKERS, *_GROWTH, "dgemm"]
SUITE = Suite("scaling", "workers, scenarios and the factorisation", _CASES, _run_case, _summarise, _CASES)
HUGE = Suite(
    "huge", "the largest scenario trees and energy model", list(_HUGE), _run_huge, _summarise_huge, list(_HUGE), 600.0
)
