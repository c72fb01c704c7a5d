"""Suite `coordination`: the papers' three drivers on public block problems, beside `schur` on the whole problem."""

import math

from decomp import models
from experiments.benchmark.bench import CORRECT, Bench, Suite, figure, seconds, shown
from experiments.benchmark.cases import linear, public
from experiments.benchmark.general import shifted_mean
from experiments.fetch import MANIFEST, read_index
from experiments.measuring.sheet import Sheet, Summary

_BASELINE, _DRIVERS = "schur", ("partial-inverse", "dqa", "smoothed-penalty")
_TOL, _FEWEST_ROWS, _MOST_ROWS = 1e-4, 1000, 20_000
_FOLDERS = {
    row["name"]: folder
    for folder in ("dec", "smps")
    for row in read_index(MANIFEST / f"{folder}.csv")
    if row["status"] == "optimal" and (folder == "dec" or _FEWEST_ROWS <= int(row["rows"]) <= _MOST_ROWS)
}
_NOTE = f"""The cases are all problems of the set `dec`, and all of the set `smps` that have a known optimum and from \
{_FEWEST_ROWS:,} to {_MOST_ROWS:,} rows. Every method gets a tolerance of {_TOL:g}, and a time counts if the point is \
feasible and its objective agrees with the reference to that tolerance. Times are in seconds. A ratio is a driver's \
time over that of `schur`, and the last line has the geometric means of the ratios, in which a run that fails or is \
cut off counts at the time limit."""


def _run_case(bench: Bench, name: str) -> None:
    stored = bench.store(name, public(_FOLDERS[name], name), linear(models.multicommodity_flow()))
    for solver in bench.solvers([_BASELINE, *_DRIVERS]):
        bench.solve(stored, solver, accuracy=_TOL, tol=_TOL)


def _summarise(sheet: Sheet) -> Summary:
    table, ratios = [], {driver: list[float]() for driver in _DRIVERS}
    for name, runs in sheet.cases.items():
        line = {"case": name, "rows": next(iter(runs.values()))["rows"], _BASELINE: shown(runs.get(_BASELINE))}
        for driver in filter(runs.get, _DRIVERS):
            row = runs[driver]
            ratio = row["seconds" if row["verdict"] == CORRECT else "limit"] / seconds(runs.get(_BASELINE))
            line |= {driver: shown(row), f"{driver} ratio": "> " * (row["verdict"] != CORRECT) + figure(ratio)}
            ratios[driver] += [] if math.isnan(ratio) else [ratio]
        table.append(line)
    means = {f"{driver} ratio": figure(shifted_mean(own, 0)) for driver, own in ratios.items() if own}
    return [*table, {"case": "geometric mean"} | means], [_NOTE]


_QUICK = ["gap8_4", "ken-07", "sgpf3y3"]
SUITE = Suite(
    "coordination", "the drivers on public problems", list(_FOLDERS), _run_case, _summarise, _QUICK, 60.0, False
)
