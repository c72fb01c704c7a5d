"""Suite `choice`: `auto` beside each of our own methods that might beat it, at the same tolerance."""

import pickle
from functools import partial
from statistics import median

import decomp
from experiments.benchmark.bench import CORRECT, Bench, Stored, Suite, seconds, shown
from experiments.benchmark.cases import public
from experiments.benchmark.solvers import OURS
from experiments.benchmark.structured import CASES, Case, store
from experiments.measuring.sheet import Sheet, Summary, pick

_RIVALS = ("schur", "direct", "benders")
_TOL = 1e-8  # the default of `auto`; that of `benders` is looser
_CASES = CASES | {"rand1_4000": Case(partial(public, "smps", "rand1_4000"), CASES["stormG2_1000"].small)}
_PAIRS = 5
_NOTE = f"""Seconds, as medians. A method is stopped ("> t") once it has taken as long as `auto`, or three seconds if \
that is longer. `benders` refuses a problem that has linking rows or no blocks. The machine's speed drifts between \
these runs, so `auto` and the fastest `rival` then take turns in one process. `slowdown` is the time of `auto` over \
that of the rival, as the median of {_PAIRS} such pairs. It is missing where no rival has finished, or where a solve \
of `auto` or of a pair has failed."""


def _run_case(bench: Bench, name: str) -> None:
    stored = store(bench, name, _CASES[name])
    for solver in bench.solvers(["auto", *_RIVALS], OURS):
        limit = 0 if solver == "auto" else bench.peer_limit(bench.runs(name).get("auto"), 1)
        bench.solve(stored, solver, limit=limit, tol=_TOL)
    runs = bench.runs(name)
    finished = [solver for solver in _RIVALS if runs.get(solver, {}).get("verdict") == CORRECT]
    if ours := runs.get("auto"):
        rival = min(finished, key=lambda solver: seconds(runs[solver]), default=None)
        slowdown = _in_turns(bench, stored, rival) if rival and ours["verdict"] == CORRECT else None
        ours |= {"rival": rival, "slowdown": slowdown}
        bench.sheet.save()


def _in_turns(bench: Bench, stored: Stored, rival: str) -> float | None:
    """The median of our time over the rival's, or None if a solve fails. Each goes first in every other pair."""
    problem, ratios = pickle.loads(stored.path.read_bytes()), []
    for pair in range(1 if bench.plan.quick else _PAIRS):
        order = (rival, "auto") if pair % 2 else ("auto", rival)
        results = {name: decomp.solve(problem, name, tol=_TOL, time_limit=bench.time_limit) for name in order}
        if any(result.status != "optimal" for result in results.values()):
            return None
        ratios.append(results["auto"].timings["total"] / results[rival].timings["total"])
    return median(ratios)


def _summarise(sheet: Sheet) -> Summary:
    table = []
    for name, runs in sheet.cases.items():
        row = {"case": name} | pick(runs.get("auto", {}), ["method"]) | {solver: shown(runs[solver]) for solver in runs}
        table.append(row | pick(runs.get("auto", {}), ["rival", "slowdown"]))
    return table, [_NOTE]


SUITE = Suite("choice", "`auto` against our other methods", list(_CASES), _run_case, _summarise, list(CASES))
