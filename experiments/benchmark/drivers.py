"""Suite `drivers`: the drivers on one and two workers, beside the thesis' recurrences, and on real models."""

from collections.abc import Callable
from functools import partial

import decomp
from decomp import models
from experiments.benchmark.bench import Bench, Suite, seconds, shown
from experiments.benchmark.cases import linear, public
from experiments.framework import reference_optimum
from experiments.measuring.child import Row
from experiments.measuring.sheet import Sheet, Summary

_DRIVERS = ("dqa", "partial-inverse", "smoothed-penalty")
_GENERATED: dict[str, Callable[[], decomp.BlockProblem]] = {
    "tiny": partial(models.thesis_blocks, 4, 2, independent_cost=True),
    "large": partial(models.thesis_blocks, 16, 4, 120, 300, independent_cost=True),
    "thesis": partial(models.thesis_blocks, 8, 4),
    "independent": partial(models.thesis_blocks, 32, 20, independent_cost=True),
}
_PUBLIC = dict.fromkeys(["ken-07", "pds-02", "atm_5_10_1"], "dec")
_PUBLIC |= dict.fromkeys(["lands", "farmer_pysp", "pltexpA2_6"], "smps")
_WORKERS: dict[str, Row] = {"1 worker": {"n_jobs": 1}, "2 workers": {"n_jobs": 2}}
_RECURRENCES: dict[str, Row] = {"default": {}, "paper": {"recurrence": "paper"}}
_VARIANTS = {"tiny": _WORKERS, "large": _WORKERS, "thesis": _RECURRENCES, "independent": _RECURRENCES}
_PAPER_LIMIT = 3.0  # seconds; where the thesis' recurrences need more, they need far more

_NOTE = """The generated cases are of the thesis' family, all but `thesis` with independent costs, and are solved to \
1e-6; the public ones to 1e-4. A time counts if the point is feasible and its objective agrees with the reference to \
that tolerance. The ratio is a run's time over that of the line above it."""


def _run_case(bench: Bench, name: str) -> None:
    if name in _PUBLIC:
        instance, tol = public(_PUBLIC[name], name), 1e-4
    else:
        problem, tol = _GENERATED[name](), 1e-6
        instance = linear(problem, reference_optimum(problem))
    stored = bench.store(name, instance, linear(_GENERATED["tiny"]()))
    for driver in bench.solvers(_DRIVERS):
        for label, options in _VARIANTS.get(name, {"default": {}}).items():
            limit = _PAPER_LIMIT if label == "paper" else 0
            bench.solve(stored, driver, f"{driver}, {label}", limit, accuracy=tol, tol=tol, **options)


def _summarise(sheet: Sheet) -> Summary:
    table = []
    for name in _CASES:
        for driver in _DRIVERS:
            previous = None
            for label in _VARIANTS.get(name, ["default"]):
                if row := sheet.cases.get(name, {}).get(f"{driver}, {label}"):
                    line = {"case": name, "columns": row["columns"], "driver": driver, "run": label}
                    line |= {"rounds": row.get("iterations"), "seconds": shown(row)}
                    line |= {"ratio": seconds(row) / seconds(previous), "objective error": row.get("objective error")}
                    table.append(line)
                previous = row
    return table, [_NOTE]


_CASES = [*_GENERATED, *_PUBLIC]
SUITE = Suite("drivers", "the coordination methods", _CASES, _run_case, _summarise, ["tiny", "lands"], 60.0, False)
