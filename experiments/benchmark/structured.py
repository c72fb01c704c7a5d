"""Suite `structured`: block problems, against the fastest of five general solvers."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from decomp import models
from experiments.benchmark.bench import CORRECT, CUT_OFF, Bench, Suite, fastest, ratio, seconds, shown
from experiments.benchmark.cases import Instance, demo, linear, multicommodity, public, sampled
from experiments.benchmark.profile import draw_profile
from experiments.benchmark.solvers import LP_PEERS, OURS
from experiments.measuring.child import Row
from experiments.measuring.sheet import Sheet, Summary, pick


class Case(NamedTuple):
    """`small` warms our kernels up, and stands in for `full` in a quick run. `first` is the likeliest fastest peer."""

    full: Callable[[], Instance]
    small: Callable[[], Instance]
    target: float | None
    first: str = "piqp"


def _sample(name: str, target: float, first: str) -> Case:
    return Case(partial(sampled, name, 512), partial(sampled, name, 16), target, first)


def _tree(name: str, small: str, target: float, first: str) -> Case:
    return Case(partial(public, "smps", name), partial(public, "smps", small), target, first)


CASES = {
    "20term": _sample("20term", 10, "piqp"),
    "ssn": _sample("ssn", 10, "hipo"),
    "storm_indep": _sample("storm_indep", 5, "simplex"),
    "stormG2_1000": _tree("stormG2_1000", "stormG2_27", 5, "simplex"),
    "fxm3_16": _tree("fxm3_16", "fxm3_6", 3, "hipo"),
    "fxm4_16": _tree("fxm4_16", "fxm3_6", 3, "hipo"),
    "pltexpA5_6": _tree("pltexpA5_6", "pltexpA3_6", 3, "simplex"),
    "pltexpA4_6": _tree("pltexpA4_6", "pltexpA3_6", 2, "simplex"),
    "telecom": Case(lambda: linear(models.telecom("jlg", 720)), lambda: linear(models.telecom("jlg", 16)), 2),
    "capacity": Case(
        lambda: linear(models.capacity_expansion(600, 3, 24)), lambda: linear(models.capacity_expansion(16, 3, 6)), 2
    ),
    "ken-18": Case(partial(multicommodity, "ken-18"), partial(multicommodity, "ken-07"), 1, "simplex"),
    "pds-20": Case(partial(multicommodity, "pds-20"), partial(multicommodity, "pds-02"), 1, "simplex"),
    "demo": Case(demo, partial(demo, scenarios=16), None),
}

_NOTE = """Times are in seconds, on the same cores, without reading, importing and compiling. A time counts if the \
point is feasible and its objective agrees with the reference, both to 1e-6. `simplex`, `ipx` and `hipo` are HiGHS, \
the last two without crossover. A peer is stopped ("> t") once another peer has been faster, or at a multiple of our \
time. The ratio is the time of the fastest correct peer over that of `auto`; with ">" it is a lower bound. 20term, \
ssn and storm_indep are sampled. Peak memory is that of the whole process."""


def _run_case(bench: Bench, name: str) -> None:
    case, solvers = CASES[name], bench.solvers(["auto", *LP_PEERS], OURS)
    small = case.small()
    stored = bench.store(name, small if bench.plan.quick else case.full(), small)
    for solver in solvers:
        if solver in OURS:
            bench.solve(stored, solver)
    runs = bench.runs(name)
    waiting = [solver for solver in solvers if solver in LP_PEERS]
    waiting.sort(key=lambda peer: (_correct_time(runs.get(peer)), peer != case.first))
    ours = runs.get("auto") or next((runs[solver] for solver in OURS if solver in runs), None)
    best = min((_correct_time(runs.get(peer)) for peer in LP_PEERS if peer not in waiting), default=math.inf)
    for peer in waiting:
        row = bench.solve(stored, peer, limit=min(best, bench.peer_limit(ours, case.target or 5)))
        best = min(best, _correct_time(row))


def _correct_time(row: Row | None) -> float:
    return row["seconds"] if row and row["verdict"] == CORRECT else math.inf


def _peers(runs: dict[str, Row]) -> list[Row]:
    return [runs[peer] for peer in LP_PEERS if peer in runs]


def _summarise(sheet: Sheet) -> Summary:
    table = []
    solvers = [solver for solver in (*OURS, *LP_PEERS) if any(solver in runs for runs in sheet.cases.values())]
    for name, case in CASES.items():
        if runs := sheet.cases.get(name):
            ours, peers = runs.get("auto"), _peers(runs)
            row = pick(next(iter(runs.values())), ["case", "rows", "columns", "blocks"])
            row |= pick(ours or {}, ["method", "iterations"]) | {solver: shown(runs.get(solver)) for solver in solvers}
            row |= {"ratio": ratio(peers, ours), "target": case.target, "met": _met(peers, ours, case.target)}
            winner = min(peers, key=_correct_time, default={})
            row["auto MB"] = (ours or {}).get("peak MB")
            row["fastest peer MB"] = winner.get("peak MB") if winner.get("verdict") == CORRECT else None
            table.append(row)
    return table, [_NOTE]


def _met(peers: list[Row], ours: Row | None, target: float | None) -> str:
    if target is None or ours is None:
        return ""
    if ours["verdict"] != CORRECT or min(map(_correct_time, peers), default=math.inf) < target * ours["seconds"]:
        return "no"
    tried = [row for row in peers if row["verdict"] not in ("unavailable", "crashed", "unconfirmed")]
    early = any(row["verdict"] == CUT_OFF and row["limit"] < target * ours["seconds"] for row in tried)
    return "not shown" if early or len(tried) < len(LP_PEERS) else "yes"


def _draw(sheet: Sheet) -> None:
    """The slower peers were stopped early, so only the fastest of each case has a time to draw."""
    cases = [runs for runs in sheet.cases.values() if _peers(runs)]
    ours = [solver for solver in OURS if cases and all(solver in runs for runs in cases)]
    if ours:
        times = {solver: [seconds(runs[solver]) for runs in cases] for solver in ours}
        ends = [fastest(_peers(runs)) for runs in cases]
        label = "fastest peer" + " (counted as done where cut off)" * any(bound for _, bound in ends)
        draw_profile(times | {label: [time for time, _ in ends]}, "Block problems", f"{sheet.path}-profile.png")


SUITE = Suite(
    "structured",
    "block problems against general solvers",
    list(CASES),
    _run_case,
    _summarise,
    list(CASES),
    150.0,
    draw=_draw,
)
