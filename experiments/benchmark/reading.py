"""Suite `reading`: `decomp.read` beside highspy's `readModel`, on the same uncompressed LP and MPS files."""

import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

import decomp
import qp
from decomp.io.locate import uncompressed
from decomp.io.text import read_text
from experiments.benchmark.bench import CORRECT, Bench, Suite, figure, ratio, shown
from experiments.framework import public_case
from experiments.measuring.sheet import Sheet, Summary

_MODELS = ("pypsa_grid", "pypsa_node", "pypsa_stoch", "pypsa_dispatch", "oemof", "hydro")
_FOLDERS = {
    **dict.fromkeys((*_MODELS, *(f"{name}_small" for name in _MODELS)), "tools"),
    **dict.fromkeys(("ken-18", "osa-30", "pds-20", "cre-b", "ken-11"), "kennington"),
    "pilot87": "netlib",
}
_OURS, _PEER = "decomp.read", "highspy"
_LARGE = 10**7  # bytes; such a file is read three times, and a smaller one nine
_NOTE = """Seconds to read an uncompressed file, as the median of three readings, or of nine below 10 MB. The readers \
take turns, and each uses one thread. `speed-up` is highspy's time over ours. A time counts only if both readers \
give the same names, costs, bounds and matrix."""


def _run_case(bench: Bench, name: str) -> None:
    source = public_case(_FOLDERS[name], name).paths[0]
    path = bench.scratch / uncompressed(source).name
    size = path.write_bytes(read_text(source))
    readers: dict[str, Callable[[Path], Any]] = {_OURS: _read_by_us, _PEER: _read_by_highs}
    times: dict[str, list[float]] = {reader: [] for reader in readers}
    models = {}
    for _ in range(3 if size > _LARGE else 9):
        for reader, read in readers.items():
            began = time.perf_counter()
            model = read(path)
            times[reader].append(time.perf_counter() - began)
            models[reader] = model  # the one before is freed here, outside the timing
    path.unlink()
    same = _agree(models[_OURS], models[_PEER].getLp())
    bench.faults += not same
    facts = {"verdict": CORRECT if same else "models differ", "format": path.suffix[1:].upper(), "MB": size / 1e6}
    for reader, seconds in times.items():
        bench.report(bench.sheet.put(name, reader, facts | {"seconds": statistics.median(seconds)}))


def _read_by_us(path: Path) -> qp.Problem:
    with warnings.catch_warnings(action="ignore"):
        return decomp.read(path).problem


def _read_by_highs(path: Path) -> Any:
    import highspy

    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(path))
    return solver


def _agree(p: qp.Problem, lp: Any) -> bool:
    """HiGHS drops entries of at most 1e-9."""
    if (p.row_names, p.col_names) != (lp.row_names_, lp.col_names_):
        return False
    A = sp.csc_array((lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_), shape=p.shape)
    ours = p.c, p.lower, p.upper, p.row_lower, p.row_upper
    theirs = lp.col_cost_, lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_
    return all(map(np.array_equal, ours, theirs)) and abs(p.A - A).max() <= 1e-9


def _summarise(sheet: Sheet) -> Summary:
    table = [
        {"case": name, "format": runs[_OURS]["format"], "MB": figure(runs[_OURS]["MB"])}
        | {reader: shown(runs.get(reader)) for reader in (_OURS, _PEER)}
        | {"speed-up": ratio([runs[_PEER]], runs[_OURS]) if _PEER in runs else ""}
        for name, runs in sheet.cases.items()
    ]
    return table, [_NOTE]


SUITE = Suite("reading", "reading LP and MPS files", list(_FOLDERS), _run_case, _summarise, ["hydro_small", "pilot87"])
