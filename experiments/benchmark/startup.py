"""Suite `startup`: the whole of `decomp solve` on a tiny file, the first time and later."""

import json
import os
import shutil
import subprocess
import sys
import time

import decomp
from experiments.benchmark.bench import CORRECT, Bench, Suite, shown
from experiments.benchmark.cases import EXAMPLES
from experiments.framework import reference_optimum
from experiments.measuring.checks import objective_error
from experiments.measuring.child import CRASHED, CUT_OFF, Row
from experiments.measuring.sheet import Sheet, Summary

_MODEL = EXAMPLES / "bakery"
_RUNS = {"cold": 3, "warm": 5}
_NOTE = """`decomp solve examples/bakery`, from the start of the process to its end. `cold` has an empty \
NUMBA_CACHE_DIR, so it compiles what that solve needs. \
It is the median of three runs, and `warm` that of five later ones."""


def _run_case(bench: Bench, name: str) -> None:
    optimum, rows = reference_optimum(decomp.read(_MODEL)), []
    for _ in range(_RUNS[name]):
        cache = bench.scratch / "kernels"
        if name == "cold":
            shutil.rmtree(cache, ignore_errors=True)
        environment = os.environ | ({"NUMBA_CACHE_DIR": str(cache)} if name == "cold" or cache.exists() else {})
        rows.append(_solve(environment, optimum, bench.time_limit))
    median = sorted(rows, key=lambda row: row["seconds"])[len(rows) // 2]
    row = next((row for row in rows if row["verdict"] != CORRECT), median)
    bench.faults += row["verdict"] == CRASHED
    bench.report(bench.sheet.put(name, "decomp solve", row))


def _solve(environment: dict[str, str], optimum: float, limit: float) -> Row:
    command, began = [sys.executable, "-m", "decomp", "solve", str(_MODEL), "--json"], time.perf_counter()
    try:
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return {"verdict": CUT_OFF, "seconds": limit, "limit": limit}
    row = {"seconds": time.perf_counter() - began, "said it compiles": "yes" if "Compiling" in done.stderr else "no"}
    if done.returncode:
        last_words = "".join(done.stderr.splitlines()[-1:])
        return {"verdict": CRASHED, "status": f"{CRASHED}: {last_words}", **row}
    return {
        "verdict": CORRECT
        if objective_error(json.loads(done.stdout)["objective"], optimum) <= 1e-6
        else "objective off",
        **row,
    }


def _summarise(sheet: Sheet) -> Summary:
    rows = [runs["decomp solve"] for runs in sheet.cases.values()]
    return [{"case": r["case"], "seconds": shown(r), "said it compiles": r.get("said it compiles")} for r in rows], [
        _NOTE
    ]


SUITE = Suite("startup", "compiling and starting", ["cold", "warm"], _run_case, _summarise, ["warm"], 300.0)
