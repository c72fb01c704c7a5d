"""Suite `multistage`: how soon `sddp` reaches a bound, beside a textbook SDDP on HiGHS."""

import runpy
from collections.abc import Iterator
from statistics import median
from typing import Any

import decomp
from decomp.scenarios.stagewise import StagewiseProgram
from experiments.benchmark.bench import CORRECT, Bench, Suite, figure, seconds, shown
from experiments.benchmark.cases import EXAMPLES
from experiments.benchmark.peers_sddp import textbook_sddp
from experiments.framework import MissingData, public_case
from experiments.measuring.child import CUT_OFF, Row
from experiments.measuring.sheet import Sheet, Summary

# Without a known optimum, the goal is the peer's own bound after so many seconds, for each of so many seeds.
_RACES = {"example": (0.2, 3), "brazil_12": (10.0, 3), "brazil_120": (100.0, 1)}
_KNOWN = ("hydro_12", "brazil_3")
_NEAR = 5e-4  # to a known optimum
_SEEDS = 5
_OURS = {"sddp, 1 worker": 1, "sddp, 2 workers": 2}
_PEER = "textbook"
_NOTE = f"""Each time is the seconds until the bound reaches the goal, as the median over {_SEEDS} seeds. For \
{" and ".join(_KNOWN)} the goal is {_NEAR:.2%} below the optimum. For the others it is the median of the bounds that \
the peer has after a fixed time, over 3 seeds, or from one run on brazil_120; the peer's time is when it got there. \
The peer is single-threaded, and adds one cut to each stage for each sampled path. A ratio is its time over ours."""

Trace = list[tuple[float, float]]  # seconds and bound, for each iteration


def _run_case(bench: Bench, name: str) -> None:
    program, optimum = _program(name)
    decomp.solve(program, "sddp", max_iter=1, simulations=2)  # loads the kernels
    if optimum is None:
        limit, seeds = _RACES[name]
        traces = [list(_peer(program, seed, min(limit, bench.time_limit))) for seed in range(seeds)]
        goal = median(trace[-1][1] for trace in traces)
        traces = [trace for trace in traces if trace[-1][1] == goal]
    else:
        goal = optimum * (1 - _NEAR)
        traces = [list(_peer(program, seed, bench.time_limit, goal)) for seed in range(_SEEDS)]
    bench.report(bench.sheet.put(name, _PEER, _row(traces, goal, optimum, bench.time_limit)))
    for label, workers in _OURS.items():
        traces = [_ours(program, seed, bench.time_limit, goal, workers) for seed in range(_SEEDS)]
        bench.report(bench.sheet.put(name, label, _row(traces, goal, optimum, bench.time_limit)))


def _program(name: str) -> tuple[StagewiseProgram, float | None]:
    if name != "example":
        case = public_case("multistage", name)
        return case.read(expand=False), case.optimum
    if not (script := EXAMPLES / "hydro_planning.py").is_file():
        raise MissingData("it needs examples/hydro_planning.py")
    return decomp.stochastic_program(list(map(runpy.run_path(str(script))["month"], range(12))), expand=False), None


def _peer(program: StagewiseProgram, seed: int, limit: float, goal: float = float("inf")) -> Iterator[Any]:
    """The passes that end within the limit, and at least one."""
    for count, (spent, bound) in enumerate(textbook_sddp(program, seed)):
        if spent > limit and count:
            return
        yield spent, bound
        if bound >= goal:
            return


def _ours(program: StagewiseProgram, seed: int, limit: float, goal: float, workers: int) -> Trace:
    settings: Row = {"n_jobs": workers, "seed": seed, "time_limit": limit, "tol": 1e-9, "simulations": 2}
    result = decomp.solve(program, "sddp", callback=lambda record: record.objective >= goal, **settings)
    return [(record.time, record.objective) for record in result.history] or [(limit, result.bound)]


def _row(traces: list[Trace], goal: float, optimum: float | None, limit: float) -> Row:
    """A bound above the optimum, which is known to four digits at least, is wrong."""
    times = [trace[-1][0] if trace[-1][1] >= goal else float("inf") for trace in traces]
    highest = max(trace[-1][1] for trace in traces)
    verdict = CORRECT if median(times) <= limit else CUT_OFF
    if optimum is not None and highest > optimum * (1 + 1e-4):
        verdict = "bound too high"
    row = {"verdict": verdict, "seconds": min(median(times), limit), "fastest": min(times), "slowest": max(times)}
    return row | {"iterations": median(map(len, traces)), "goal": goal, "highest bound": highest, "limit": limit}


def _summarise(sheet: Sheet) -> Summary:
    table = []
    for name in _CASES:
        if peer := (runs := sheet.cases.get(name, {})).get(_PEER):
            line = {"case": name, "goal": f"{peer['goal']:,.0f}", _PEER: shown(peer), "its passes": peer["iterations"]}
            for label, workers in _OURS.items():
                line[label] = shown(runs.get(label))
                line[f"ratio with {workers}"] = figure(seconds(peer) / seconds(runs.get(label)))
            table.append(line | {"our passes": runs.get(label, {}).get("iterations")})
    return table, [_NOTE]


_CASES = [*_KNOWN, *_RACES]
SUITE = Suite("multistage", "SDDP beside the textbook's", _CASES, _run_case, _summarise, ["example"])
