"""Suite `general`: Netlib and Kennington by `direct`, against the interior-point peers."""

import math
from collections.abc import Sequence

import numpy as np

from decomp import models
from experiments.benchmark.bench import CORRECT, CUT_OFF, Bench, Suite, seconds
from experiments.benchmark.cases import linear, names_in, public
from experiments.benchmark.profile import draw_profile
from experiments.measuring.child import Row
from experiments.measuring.sheet import Sheet, Summary

_FOLDERS = {name: folder for folder in ("netlib", "kennington") for name in names_in(folder)}
_QUICK = ["adlittle", "afiro", "blend", "sc50b", "share2b"]
_SOLVERS = ("direct", "ipx", "hipo", "piqp", "clarabel")
_SHIFT = 1.0

_NOTE = f"""The mean is the geometric mean of the seconds, shifted by {_SHIFT:g} s. A run that fails or is cut off \
counts at its limit: the suite's time limit for `direct`, and for a peer a multiple of our time if that is less. A \
ratio is the peer's mean over ours, so above 1 we are faster. The last ratio takes only the problems that both \
solved, and no shift. A time counts if the point is feasible and its objective agrees with the reference, both to \
1e-6."""


def shifted_mean(times: Sequence[float], shift: float = _SHIFT) -> float:
    return float(np.exp(np.mean(np.log(np.add(times, shift)))) - shift) if len(times) else math.nan


def _run_case(bench: Bench, name: str) -> None:
    stored = bench.store(name, public(_FOLDERS[name], name), linear(models.thesis_blocks()))
    for solver in sorted(bench.solvers(_SOLVERS), key=_SOLVERS.index):
        bench.solve(stored, solver, limit=0 if solver == "direct" else bench.peer_limit(bench.runs(name).get("direct")))


def _columns(sheet: Sheet) -> dict[str, list[Row]]:
    """Each solver's runs, on the problems that all have tried."""
    rows = [row for runs in sheet.cases.values() for row in runs.values() if row["verdict"] != "unavailable"]
    solvers = [solver for solver in _SOLVERS if any(row["solver"] == solver for row in rows)]
    cases = [runs for runs in sheet.cases.values() if all(solver in runs for solver in solvers)]
    return {solver: [runs[solver] for runs in cases] for solver in solvers if cases}


def _summarise(sheet: Sheet) -> Summary:
    columns = _columns(sheet)
    means = {
        solver: shifted_mean([row["seconds" if row["verdict"] == CORRECT else "limit"] for row in rows])
        for solver, rows in columns.items()
    }
    table = []
    for solver, rows in columns.items():
        correct, late = (sum(row["verdict"] == verdict for row in rows) for verdict in (CORRECT, CUT_OFF))
        line = {"solver": solver, "problems": len(rows), "correct": correct, "cut off": late}
        line |= {"failed": len(rows) - correct - late, "mean": means[solver]}
        if "direct" in columns:
            ratios = [seconds(row) / seconds(ours) for row, ours in zip(rows, columns["direct"], strict=True)]
            line["ratio"] = means[solver] / means["direct"]
            line["ratio where both solved"] = shifted_mean([each for each in ratios if not math.isnan(each)], 0)
        table.append(line)
    return table, [_NOTE]


def _draw(sheet: Sheet) -> None:
    if columns := _columns(sheet):
        times = {solver: [seconds(row) for row in rows] for solver, rows in columns.items()}
        draw_profile(times, "Netlib and Kennington", f"{sheet.path}-profile.png")


SUITE = Suite(
    "general", "LPs with no structure given", list(_FOLDERS), _run_case, _summarise, _QUICK, 15.0, False, _draw
)
