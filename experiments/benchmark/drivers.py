"""Suite `drivers`: the drivers on one and two workers, and beside the thesis' recurrences."""

from collections.abc import Callable
from functools import partial

import decomp
from decomp import models
from experiments.benchmark.bench import Bench, Suite, seconds, shown
from experiments.benchmark.cases import linear
from experiments.framework import reference_optimum
from experiments.measuring.child import Row
from experiments.measuring.sheet import Sheet, Summary

_DRIVERS = ("dqa", "partial-inverse", "smoothed-penalty")
_BASELINE = "direct"
_GENERATED: dict[str, Callable[[], decomp.BlockProblem]] = {
    "tiny": partial(models.thesis_blocks, 4, 2, independent_cost=True),
    "large": partial(models.thesis_blocks, 16, 4, 120, 300, independent_cost=True),
    "thesis": partial(models.thesis_blocks, 8, 4),
    "independent": partial(models.thesis_blocks, 32, 20, independent_cost=True),
}
_WORKERS: dict[str, Row] = {"1 worker": {"n_jobs": 1}, "2 workers": {"n_jobs": 2}}
_RECURRENCES: dict[str, Row] = {"default": {}, "paper": {"recurrence": "paper"}}
_VARIANTS = {"tiny": _WORKERS, "large": _WORKERS, "thesis": _RECURRENCES, "independent": _RECURRENCES}
_PAPER_LIMIT = 3.0  # seconds; where the thesis' recurrences need more, they need far more

_NOTE = """The cases are of the thesis' family, all but `thesis` with independent costs, and are solved to 1e-6. A \
time counts if the point is feasible and its objective agrees with the reference to that tolerance. The ratio is a \
run's time over that of the line above it, and `over direct` over that of the interior-point method on the whole \
problem, at the same tolerance."""


def _run_case(bench: Bench, name: str) -> None:
    problem, tol = _GENERATED[name](), 1e-6
    instance = linear(problem, reference_optimum(problem))
    stored = bench.store(name, instance, linear(_GENERATED["tiny"]()))
    for baseline in bench.solvers([_BASELINE]):
        bench.solve(stored, baseline, tol=tol)
    for driver in bench.solvers(_DRIVERS):
        for label, options in _VARIANTS[name].items():
            limit = _PAPER_LIMIT if label == "paper" else 0
            bench.solve(stored, driver, f"{driver}, {label}", limit, accuracy=tol, tol=tol, **options)


def _summarise(sheet: Sheet) -> Summary:
    table = []
    for name in _CASES:
        for driver in _DRIVERS:
            previous = None
            for label in _VARIANTS[name]:
                if row := sheet.cases.get(name, {}).get(f"{driver}, {label}"):
                    line = {"case": name, "columns": row["columns"], "driver": driver, "run": label}
                    line |= {"rounds": row.get("iterations"), "seconds": shown(row)}
                    line |= {"ratio": seconds(row) / seconds(previous), "objective error": row.get("objective error")}
                    table.append(line | {"over direct": seconds(row) / seconds(sheet.cases[name].get(_BASELINE))})
                previous = row
    return table, [_NOTE]


_CASES = list(_GENERATED)
SUITE = Suite("drivers", "the coordination methods", _CASES, _run_case, _summarise, ["tiny"], 60.0, False)
