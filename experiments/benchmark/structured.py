"""Suites `energy` and `structured`: flat files and block problems, against the fastest of five general solvers."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from decomp import models
from experiments.benchmark.bench import CORRECT, Bench, Stored, Suite, fastest, ratio, seconds, shown
from experiments.benchmark.cases import Instance, demo, energy, linear, multicommodity, public, sampled
from experiments.benchmark.profile import draw_profile
from experiments.benchmark.solvers import LP_PEERS, OURS
from experiments.measuring.child import Row
from experiments.measuring.sheet import Sheet, Summary, pick


class Case(NamedTuple):
    """`small` warms our kernels up, and stands in for `full` in a quick run. `first` is the likeliest fastest peer.

    A peer has to be right to `accuracy`.
    """

    full: Callable[[], Instance]
    small: Callable[[], Instance]
    first: str = "piqp"
    accuracy: float = 1e-6


def _sample(name: str, first: str) -> Case:
    return Case(partial(sampled, name, 512), partial(sampled, name, 16), first)


def _tree(name: str, small: str, first: str) -> Case:
    return Case(partial(public, "smps", name), partial(public, "smps", small), first)


def _tool(name: str, generator: str, first: str = "piqp", **sizes: tuple[Any, Any]) -> Case:
    """`sizes` has each argument of the generator, for the full and for the small model."""
    full, small = ({key: pair[k] for key, pair in sizes.items()} for k in (0, 1))
    return Case(partial(energy, generator, name, **full), partial(energy, generator, f"{name}_small", **small), first)


_ENERGY = {
    "pypsa_node": _tool("pypsa_node", "expansion", buses=(1, 1), snapshots=(8760, 730)),
    "pypsa_stoch": _tool("pypsa_stoch", "expansion", "clarabel", buses=(2, 1), snapshots=(168, 96), scenarios=(16, 8)),
    "pypsa_dispatch": _tool("pypsa_dispatch", "dispatch", buses=(300, 80), snapshots=(72, 24)),
    "oemof": _tool("oemof", "district", hours=(8760, 672)),
    "pypsa_grid": _tool("pypsa_grid", "expansion", buses=(5, 4), snapshots=(2190, 120))._replace(accuracy=1e-4),
    "hydro": _tool("hydro", "hydro", "clarabel", branching=((6, 6, 6), (3, 3, 3)), periods=(4, 3)),
}
_BLOCKS = {
    "20term": _sample("20term", "piqp"),
    "ssn": _sample("ssn", "hipo"),
    "storm_indep": _sample("storm_indep", "simplex"),
    "stormG2_1000": _tree("stormG2_1000", "stormG2_27", "simplex"),
    "fxm3_16": _tree("fxm3_16", "fxm3_6", "hipo"),
    "fxm4_16": _tree("fxm4_16", "fxm3_6", "hipo"),
    "pltexpA5_6": _tree("pltexpA5_6", "pltexpA3_6", "simplex"),
    "pltexpA4_6": _tree("pltexpA4_6", "pltexpA3_6", "simplex"),
    "telecom": Case(lambda: linear(models.telecom("jlg", 720)), lambda: linear(models.telecom("jlg", 16))),
    "capacity": Case(
        lambda: linear(models.capacity_expansion(600, 3, 24)), lambda: linear(models.capacity_expansion(16, 3, 6))
    ),
    "ken-18": Case(partial(multicommodity, "ken-18"), partial(multicommodity, "ken-07"), "simplex"),
    "pds-20": Case(partial(public, "kennington", "pds-20"), partial(public, "kennington", "pds-02"), "simplex"),
    "demo": Case(demo, partial(demo, scenarios=16)),
}
CASES = _ENERGY | _BLOCKS

_NOTE = """Times are in seconds, on the same cores, without reading, importing and compiling. Each is the median of \
five solves, or of as many as begin within nine seconds. A time counts if the point is feasible and its objective \
agrees with the reference, both to 1e-6; for the peers on pypsa_grid, to 1e-4. `simplex`, `ipx` and `hipo` are HiGHS, \
the last two without crossover. A peer is stopped ("> t") once another peer has been faster, or at the time limit. \
The ratio is the time of the fastest correct peer over that of `auto`; with ">" it is a lower bound. Peak memory is \
that of the whole process."""


def store(bench: Bench, name: str, case: Case) -> Stored:
    small = case.small()
    return bench.store(name, small if bench.plan.quick else case.full(), small)


def _run_case(bench: Bench, name: str) -> None:
    case, solvers = CASES[name], bench.solvers(["auto", *LP_PEERS], OURS)
    stored = store(bench, name, case)
    for solver in solvers:
        if solver in OURS:
            bench.solve(stored, solver)
    runs = bench.runs(name)
    waiting = [solver for solver in solvers if solver in LP_PEERS]
    waiting.sort(key=lambda peer: (_correct_time(runs.get(peer)), peer != case.first))
    ours = runs.get("auto") or next((runs[solver] for solver in OURS if solver in runs), None)
    best = min((_correct_time(runs.get(peer)) for peer in LP_PEERS if peer not in waiting), default=math.inf)
    for peer in waiting:
        row = bench.solve(stored, peer, limit=min(best, bench.peer_limit(ours, math.inf)), accuracy=case.accuracy)
        best = min(best, _correct_time(row))


def _correct_time(row: Row | None) -> float:
    return row["seconds"] if row and row["verdict"] == CORRECT else math.inf


def _peers(runs: dict[str, Row]) -> list[Row]:
    return [runs[peer] for peer in LP_PEERS if peer in runs]


def _summarise(sheet: Sheet) -> Summary:
    table = []
    solvers = [solver for solver in (*OURS, *LP_PEERS) if any(solver in runs for runs in sheet.cases.values())]
    for name in CASES:
        if runs := sheet.cases.get(name):
            ours, peers = runs.get("auto"), _peers(runs)
            row = pick(next(iter(runs.values())), ["case", "rows", "columns", "blocks"])
            row |= pick(ours or {}, ["method", "iterations"]) | {solver: shown(runs.get(solver)) for solver in solvers}
            row["ratio"] = ratio(peers, ours)
            winner = min(peers, key=_correct_time, default={})
            row["auto MB"] = (ours or {}).get("peak MB")
            row["fastest peer MB"] = winner.get("peak MB") if winner.get("verdict") == CORRECT else None
            table.append(row)
    return table, [_NOTE]


def _draw(title: str, sheet: Sheet) -> None:
    """The slower peers were stopped early, so only the fastest of each case has a time to draw."""
    cases = [runs for runs in sheet.cases.values() if _peers(runs)]
    ours = [solver for solver in OURS if cases and all(solver in runs for runs in cases)]
    if ours:
        times = {solver: [seconds(runs[solver]) for runs in cases] for solver in ours}
        ends = [fastest(_peers(runs)) for runs in cases]
        label = "fastest peer" + " (counted as done where cut off)" * any(bound for _, bound in ends)
        draw_profile(times | {label: [time for time, _ in ends]}, title.capitalize(), f"{sheet.path}-profile.png")


def _suite(name: str, title: str, cases: dict[str, Case]) -> Suite:
    return Suite(name, title, list(cases), _run_case, _summarise, list(cases), draw=partial(_draw, title))


ENERGY = _suite("energy", "flat files of energy models against general solvers", _ENERGY)
SUITE = _suite("structured", "block problems against general solvers", _BLOCKS)
