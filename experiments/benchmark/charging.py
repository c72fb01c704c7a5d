"""Suite `charging`: strongly convex QPs with thousands of linking rows, beside general QP solvers."""

from decomp import models
from experiments.benchmark.bench import Bench, Suite, ratio, shown
from experiments.benchmark.cases import linear
from experiments.measuring.sheet import Sheet, Summary, pick

_CASES = {f"{vehicles}-vehicles": (vehicles, sites) for vehicles, sites in ((200, 20), (2000, 150), (4000, 300))}
_OURS, _PEERS = ("auto", "dqa", "schur"), ("osqp", "piqp", "clarabel")
_NOTE = """The cases are `vehicle_charging` with 24 periods. Times are in seconds, and one counts if the point is \
feasible and its objective agrees with the best-proved one, both to 1e-6. OSQP's tolerances are 1e-7, and all other \
solvers have their defaults. The ratio is the time of the fastest of OSQP, PIQP and Clarabel over that of `auto`."""


def _run_case(bench: Bench, name: str) -> None:
    stored = bench.store(name, linear(models.vehicle_charging(*_CASES[name])), linear(models.vehicle_charging()))
    for solver in bench.solvers([*_OURS, *_PEERS]):
        bench.solve(stored, solver, limit=0 if solver == "auto" else bench.peer_limit(bench.runs(name).get("auto")))


def _summarise(sheet: Sheet) -> Summary:
    table = []
    for name, runs in sheet.cases.items():
        line = {"case": name} | pick(runs.get("auto", {}), ["rows", "columns", "method"])
        line |= {solver: shown(row) for solver, row in runs.items()}
        table.append(line | {"ratio": ratio([runs[peer] for peer in _PEERS if peer in runs], runs.get("auto"))})
    return table, [_NOTE]


SUITE = Suite("charging", "QPs with many linking rows", list(_CASES), _run_case, _summarise, ["200-vehicles"])
