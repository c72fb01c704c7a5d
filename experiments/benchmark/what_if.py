"""Suite `what-if`: a solve that starts from an earlier result, beside a cold one, after a 2% change of the data."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import decomp
import qp
from decomp import models
from experiments.benchmark.bench import CORRECT, Bench, Suite
from experiments.benchmark.cases import Instance, linear, public, sampled
from experiments.benchmark.structured import CASES, Case
from experiments.measuring.checks import objective_error
from experiments.measuring.child import Row
from experiments.measuring.sheet import Sheet, Summary
from qp.arrays import Floats

_CHANGE, _PAIRS = 0.02, 5
_MATTERS = 1e-3  # of the mean worth of a right-hand side; an interior point leaves a little on every one
_KINDS = ("typical", "one", "equations", "all", "random")


def _flows(commodities: int, nodes: int) -> Instance:
    return linear(models.multicommodity_flow(commodities, nodes))


_STORM = Case(partial(public, "smps", "stormG2_27"), partial(public, "smps", "stormG2_8"))
_FLOWS = Case(partial(_flows, 10, 40), partial(_flows, 4, 12))
_LARGER_FLOWS = Case(partial(_flows, 20, 60), _FLOWS.small)
_CHARGING = Case(lambda: linear(models.vehicle_charging(1000)), lambda: linear(models.vehicle_charging(50)))
_BY_SCHUR = ("pypsa_node", "pypsa_stoch", "pypsa_dispatch", "oemof", "hydro", "20term", "ssn", "ken-18")
_CASES = {f"{name}:schur": CASES[name] for name in _BY_SCHUR} | {
    "storm_indep:benders": CASES["storm_indep"],
    "20term:benders": Case(partial(sampled, "20term", 64), CASES["20term"].small),
    "demo:benders": CASES["demo"],
    **{
        f"{name}:{driver}": case
        for driver in ("partial-inverse", "dqa")
        for name, case in (("stormG2_27", _STORM), ("charging", _CHARGING))
    },
    **{
        f"{name}:{driver}": case
        for driver in ("partial-inverse", "dqa", "smoothed-penalty", "dantzig-wolfe")
        for name, case in (("flows", _FLOWS), ("larger flows", _LARGER_FLOWS))
    },
}
_NOTE = f"""Each figure is the time of the warm solve over that of the cold one, as the median of {_PAIRS} pairs, and \
then their iterations. `one` raises by 2% the right-hand side that matters most to the objective, and `typical` the \
middle one of those that matter. Both take an inequality if the equation cannot change alone. `equations` raises those \
of all equations, `all` every one, and `random` moves each by up to 2% either way. Where raising them only scales the \
solution, the warm solve needs no iteration. A change that leaves no solution, or changes nothing, has no figure. \
The cold time of `schur` includes finding the blocks where the problem has no labels. Both solves must end `optimal` \
at the method's default tolerance, and agree to 1e-5."""


def _factors(kind: str, p: qp.Problem, y: Floats) -> Iterator[Floats]:
    """The changes of a kind, from the first choice on."""
    if kind == "random":
        yield 1 + _CHANGE * np.random.default_rng(0).uniform(-1, 1, y.size)
    elif kind in ("equations", "all"):
        yield 1 + _CHANGE * ((kind == "all") | ((p.row_lower == p.row_upper) & (p.row_lower != 0)))
    else:
        worth = np.abs(y * np.nan_to_num(np.where(y > 0, p.row_lower, p.row_upper), posinf=0, neginf=0))
        ranked = np.argsort(-worth, kind="stable")[: np.count_nonzero(worth > _MATTERS * worth.mean())]
        for rows in (ranked, ranked[(p.row_lower < p.row_upper)[ranked]]):
            if rows.size:
                yield 1 + _CHANGE * (np.arange(y.size) == rows[0 if kind == "one" else rows.size // 2])


def _run_case(bench: Bench, name: str) -> None:
    case, method = _CASES[name], name.partition(":")[2]
    instance = case.small() if bench.plan.quick else case.full()
    blocks, p = instance.problem, instance.problem.problem
    # Only `auto` looks for blocks, and it chooses `schur` for the models that have no labels.
    solve = partial(decomp.solve, method=method if blocks.parent.size > 1 else "auto", time_limit=bench.time_limit)
    earlier = solve(blocks)
    for kind in _KINDS:
        for factors in _factors(kind, p, earlier.y):
            changed = blocks.replace(row_lower=factors * p.row_lower, row_upper=factors * p.row_upper)
            if (factors != 1).any() and decomp.solve(changed, time_limit=bench.time_limit).status != "infeasible":
                row = _compare(partial(solve, changed), earlier, 1 if bench.plan.quick else _PAIRS)
                bench.report(bench.sheet.put(name, kind, row | instance.facts))
                break


def _compare(solve: Callable[..., qp.Result], earlier: qp.Result, pairs: int) -> Row:
    times = []
    for _ in range(pairs):
        cold, warm = solve(), solve(warm_start=earlier)
        if failed := [str(result.status) for result in (cold, warm) if result.status != "optimal"]:
            return {"verdict": failed[0]}
        times.append((cold.timings["total"], warm.timings["total"]))
    before, after = np.transpose(times)
    return {
        "verdict": CORRECT if objective_error(warm.objective, cold.objective) <= 1e-5 else "objective off",
        "seconds": float(np.median(after)),
        "cold seconds": float(np.median(before)),
        "ratio": float(np.median(after / before)),
        "method": warm.method,
        "iterations": warm.iterations,
        "cold iterations": cold.iterations,
    }


def _summarise(sheet: Sheet) -> Summary:
    table = []
    for name, runs in sheet.cases.items():
        line: Row = dict(zip(("case", "method"), name.split(":"), strict=True))
        for kind in _KINDS:
            if (row := runs.get(kind)) and row["verdict"] == CORRECT:
                line[kind] = f"{row['ratio']:.2f} ({row['iterations']} of {row['cold iterations']})"
            else:
                line[kind] = row and f"failed ({row['verdict']})"
        table.append(line)
    return table, [_NOTE]


_QUICK = ["flows:partial-inverse"]
SUITE = Suite("what-if", "warm starts after a change of the data", list(_CASES), _run_case, _summarise, _QUICK, 30.0)
