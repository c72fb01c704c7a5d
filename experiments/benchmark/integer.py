"""Suite `integer`: problems with integer columns, beside HiGHS's branch and cut on the whole problem."""

from experiments.benchmark.bench import Bench, Suite, ratio, shown
from experiments.benchmark.cases import Instance, linear, names_in
from experiments.framework import public_case
from experiments.measuring.sheet import Sheet, Summary

_PEER = "branch-and-cut"
_GAP, _GAPS = 1e-4, {"dcap233_200": 2e-3}
_WARM_UP = "sslp_5_25_50"
_COLUMN_GENERATION_LIMIT = 120.0  # seconds

_NOTE = """Every solver runs to the gap shown. A time counts if the point is integral and feasible, and its objective \
agrees with the published optimum to that gap. `branch-and-cut` is HiGHS with its default options and all cores on \
offer, and the ratio is its time over that of `auto`. The server location cases (sslp) are not given to \
`dantzig-wolfe`."""


def _instance(name: str) -> Instance:
    case = public_case("integer", name)
    return linear(case.read(integers=True), case.optimum)


def _run_case(bench: Bench, name: str) -> None:
    stored, gap = bench.store(name, _instance(name), _instance(_WARM_UP)), _GAPS.get(name, _GAP)
    usual = ["auto", *["dantzig-wolfe"] * (not name.startswith("sslp")), _PEER]
    for solver in bench.solvers(usual, ["benders", "dantzig-wolfe", "highs"]):
        limits = {_PEER: bench.peer_limit(bench.runs(name).get("auto")), "dantzig-wolfe": _COLUMN_GENERATION_LIMIT}
        bench.solve(stored, solver, limit=limits.get(solver, 0), accuracy=gap, mip_gap=gap)


def _summarise(sheet: Sheet) -> Summary:
    table = []
    for name in _CASES:
        if runs := sheet.cases.get(name):
            ours, facts = runs.get("auto"), next(iter(runs.values()))
            line = {"case": name, "blocks": facts["blocks"], "columns": facts["columns"], "gap": facts["accuracy"]}
            line |= {"auto takes": ours and ours.get("method")}
            line |= {solver: shown(runs.get(solver)) for solver in ("auto", "dantzig-wolfe", _PEER)}
            table.append(line | {"ratio": ratio([runs[_PEER]] if _PEER in runs else [], ours)})
    return table, [_NOTE]


_CASES = names_in("integer")
SUITE = Suite("integer", "integer columns, in seconds", _CASES, _run_case, _summarise, [_WARM_UP], 300.0)
