"""Running a suite: storing its problems, timing solvers in child processes, and judging their answers."""

import math
import pickle
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

from experiments.benchmark.cases import Instance
from experiments.benchmark.solvers import PEERS, Job, measure
from experiments.framework import MissingData
from experiments.measuring.checks import objective_error
from experiments.measuring.child import CRASHED, CUT_OFF, Child, Row
from experiments.measuring.sheet import Sheet, Summary

CORRECT = "correct"
_LEAST_CUTOFF = 3.0  # seconds; a shorter wait saves nothing
USUAL_CUTOFF = 15.0  # times our time
_GRACE = 3.0  # seconds for one of our methods to stop by itself


@dataclass(frozen=True)
class Plan:
    """The choices of the command line. Empty lists and missing limits leave them to the suite."""

    only: Sequence[str] = ()
    solvers: Sequence[str] = ()
    quick: bool = False
    cutoff: float | None = None
    time_limit: float | None = None


class Suite(NamedTuple):
    name: str
    title: str
    cases: Sequence[str]
    run_case: Callable[["Bench", str], None]
    summarise: Callable[[Sheet], Summary]
    quick_cases: Sequence[str]
    time_limit: float = 120.0
    fresh: bool = True  # a new process for each solve, whose peak memory is then the solve's own
    draw: Callable[[Sheet], None] = lambda sheet: None


class Stored(NamedTuple):
    """A problem on disk, and the small one that loads our kernels."""

    case: str
    path: Path
    warm_up: Path
    optimum: float | None
    facts: Row


class Bench:
    """One run of one suite."""

    def __init__(self, plan: Plan, suite: Suite, sheet: Sheet, scratch: Path) -> None:
        self.plan, self.sheet, self.scratch, self._suite = plan, sheet, scratch, suite
        self.time_limit = plan.time_limit or suite.time_limit
        self.faults = 0
        self._children: dict[str, Child] = defaultdict(Child)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for child in self._children.values():
            child.stop()

    def run(self) -> None:
        suite, only = self._suite, self.plan.only
        usual = suite.quick_cases if self.plan.quick else suite.cases
        cases = [case for case in suite.cases if case in (only or usual)]
        for count, case in enumerate(cases, 1):
            say(f"[{count}/{len(cases)}] {suite.name}: {case}")
            try:
                suite.run_case(self, case)
            except MissingData as missing:
                say(f"  skipped: {missing}")
                self.faults += bool(only)
        if cases and self.sheet.cases:
            suite.draw(self.sheet)
            say(f"See {self.sheet.path}.md")

    def solvers(self, usual: Sequence[str], others: Sequence[str] = ()) -> list[str]:
        """The suite's usual solvers, or those asked for that it can use."""
        return [name for name in self.plan.solvers or usual if name in (*usual, *others)]

    def store(self, case: str, instance: Instance, warm_up: Instance) -> Stored:
        """Write both problems for the children. Saved rows that belong to other data are dropped."""
        paths = self.scratch / "problem.pickle", self.scratch / "warm-up.pickle"
        for path, each in zip(paths, (instance, warm_up), strict=True):
            with open(path, "wb") as stream:
                pickle.dump(each.problem, stream, pickle.HIGHEST_PROTOCOL)
        if any(row.get("data") != instance.facts["data"] for row in self.runs(case).values()):
            del self.sheet.cases[case]
        return Stored(case, *paths, instance.optimum, instance.facts)

    def runs(self, case: str) -> dict[str, Row]:
        return self.sheet.cases.get(case, {})

    def solve(
        self, stored: Stored, solver: str, label: str = "", limit: float = 0, accuracy: float = 1e-6, **options: Any
    ) -> Row:
        """Time a solver, judge its answer, and save. `label` names the row, and `options` go to `decomp.solve`."""
        limit = min(limit or self.time_limit, self.time_limit)
        job = Job(solver, stored.path, stored.warm_up, limit, options)
        child = self._children[solver]
        row = child.run(partial(measure, job), limit + (0 if solver in PEERS else _GRACE))
        if self._suite.fresh:
            child.stop()
        else:
            row = {column: value for column, value in row.items() if "MB" not in column}
        row = {"verdict": None, **row, "limit": limit, "accuracy": accuracy, **stored.facts}
        row = self.sheet.put(stored.case, label or solver, row)
        judge(list(self.runs(stored.case).values()), stored.optimum)
        self.faults += solver not in PEERS and row["status"].startswith(CRASHED)
        self.report(row)
        return row

    def report(self, row: Row) -> None:
        self.sheet.save()
        detail = row["status"] if ":" in row.get("status", "") else shown(row)
        say(f"  {row['solver']}: {detail}" + " s" * (row["verdict"] in (CORRECT, CUT_OFF)))

    def peer_limit(self, ours: Row | None, factor: float = USUAL_CUTOFF) -> float:
        """How long a peer is worth waiting for: `factor` times our time, unless the command line has another."""
        if ours is None or ours["verdict"] != CORRECT:
            return self.time_limit
        return min(self.time_limit, max(_LEAST_CUTOFF, (self.plan.cutoff or factor) * ours["seconds"]))


def judge(rows: Sequence[Row], optimum: float | None) -> None:
    """Give each run of one case its verdict.

    Without a known optimum, the reference is the objective of the answer that best meets the KKT conditions, or
    failing that the least among the feasible answers. A peer is judged by its point alone, whatever it says of it.
    """
    feasible = [row for row in rows if row.get("infeasibility", math.inf) <= row["accuracy"]]
    proved = [row for row in feasible if row.get("KKT error", math.inf) <= row["accuracy"]]
    if optimum is None and proved:
        optimum = min(proved, key=lambda row: row["KKT error"])["objective"]
    elif optimum is None and feasible:
        best = min(row["objective"] for row in feasible)
        if sum(objective_error(row["objective"], best) <= row["accuracy"] for row in feasible) > 1:
            optimum = best  # one answer alone would only agree with itself
    for row in rows:
        if optimum is not None and "objective" in row:
            row["objective error"] = objective_error(row["objective"], optimum)
        row["verdict"] = _verdict(row, optimum is not None)


def _verdict(row: Row, has_reference: bool) -> str:
    status = row["status"]
    if status in (CUT_OFF, "time_limit"):
        return CUT_OFF
    if "objective" not in row or (row["solver"] not in PEERS and status != "optimal"):
        return status.partition(":")[0]
    if not row["infeasibility"] <= row["accuracy"]:
        return "not feasible"
    if not has_reference:
        return "unconfirmed"
    return CORRECT if row["objective error"] <= row["accuracy"] else "objective off"


def seconds(row: Row | None) -> float:
    """The time of a correct answer, and NaN for any other."""
    return row["seconds"] if row and row["verdict"] == CORRECT else math.nan


def shown(row: Row | None) -> str:
    """A run as a table's cell."""
    if row is None:
        return ""
    if row["verdict"] == CUT_OFF:
        return f"> {figure(row['limit'])}"
    return figure(row["seconds"]) if row["verdict"] == CORRECT else f"failed ({row['verdict']})"


def figure(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def fastest(rows: Sequence[Row]) -> tuple[float, bool]:
    """The least time of a correct answer, and whether it is only a lower bound because a run was cut off sooner."""
    ends = [(row["seconds"], False) for row in rows if row["verdict"] == CORRECT]
    ends += [(row["limit"], True) for row in rows if row["verdict"] == CUT_OFF]
    # Limits that were set to the best time come back from the file with twelve digits.
    return min(ends, key=lambda end: end[0] * (1 + 1e-9 * end[1]), default=(math.nan, False))


def ratio(rows: Sequence[Row], ours: Row | None) -> str:
    """The time of the fastest of `rows` over ours."""
    best, bound = fastest(rows)
    return (text := figure(best / seconds(ours))) and "> " * bound + text


def say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)
