"""Suite `choice`: `auto` beside each of our own methods that might beat it, at the same tolerance."""

from functools import partial

from experiments.benchmark.bench import Bench, Suite, fastest, figure, seconds, shown
from experiments.benchmark.cases import public
from experiments.benchmark.solvers import OURS
from experiments.benchmark.structured import CASES, Case, store
from experiments.measuring.sheet import Sheet, Summary, pick

_RIVALS = ("schur", "direct", "benders")
_TOL = 1e-8  # the default of `auto`; that of `benders` is looser
_CASES = CASES | {"rand1_4000": Case(partial(public, "smps", "rand1_4000"), CASES["stormG2_1000"].small)}
_NOTE = """Seconds, as medians. A method is stopped ("> t") once it has taken as long as `auto`, or three seconds if \
that is longer. `slowdown` is the time of `auto` over that of the fastest method, itself included. `benders` refuses \
a problem that has linking rows or no blocks."""


def _run_case(bench: Bench, name: str) -> None:
    stored = store(bench, name, _CASES[name])
    for solver in bench.solvers(["auto", *_RIVALS], OURS):
        limit = 0 if solver == "auto" else bench.peer_limit(bench.runs(name).get("auto"), 1)
        bench.solve(stored, solver, limit=limit, tol=_TOL)


def _summarise(sheet: Sheet) -> Summary:
    table = []
    for name, runs in sheet.cases.items():
        row = {"case": name} | pick(runs.get("auto", {}), ["method"]) | {solver: shown(runs[solver]) for solver in runs}
        table.append(row | {"slowdown": figure(seconds(runs.get("auto")) / fastest(list(runs.values()))[0])})
    return table, [_NOTE]


SUITE = Suite("choice", "`auto` against our other methods", list(_CASES), _run_case, _summarise, list(CASES))
