"""Saved measurements: NAME-runs.{csv,md} has a row for each case and solver, and NAME.{csv,md} their summary."""

import contextlib
import json
import os
import platform
import time
import zlib
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import joblib
import psutil

from decomp.io.output import atomic_write
from experiments.fetch import read_index
from experiments.framework.output import write_table
from experiments.measuring.child import Row

_PACKAGES = "blockdecomp numpy scipy numba highspy highspy-extras piqp clarabel cvxopt pypower casadi"
_VARIABLES = ("OPENBLAS_CORETYPE", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")
_WORDS = ("case", "solver", "setup", "data")  # columns that stay text even if they look like numbers

Summary = tuple[list[Row], list[str]]  # a table, and the paragraphs under it


class Sheet:
    """Starts from the saved rows, so that a run of some cases or solvers replaces only theirs."""

    def __init__(self, path: Path, title: str, summarise: Callable[["Sheet"], Summary]) -> None:
        self.path, self._title, self._summarise = path, title, summarise
        self._runs = path.with_name(f"{path.name}-runs")
        self._setups = path.with_name(f"{path.name}-setups.json")
        self._setup = describe_setup()
        self._setup_name = f"{zlib.crc32(self._setup.encode()):08x}"
        self.cases: dict[str, dict[str, Row]] = {}
        for line in read_index(Path(f"{self._runs}.csv")):
            row = {column: text if column in _WORDS else _number(text) for column, text in line.items() if text}
            self.cases.setdefault(line["case"], {})[line["solver"]] = row

    def put(self, case: str, solver: str, row: Row) -> Row:
        row = {"case": case, "solver": solver, **row, "date": time.strftime("%Y-%m-%d"), "setup": self._setup_name}
        self.cases.setdefault(case, {})[solver] = row
        return row

    def save(self) -> None:
        rows = [row for runs in self.cases.values() for row in runs.values()]
        known = json.loads(self._setups.read_text(encoding="utf-8")) if self._setups.exists() else {}
        known[self._setup_name] = self._setup
        setups = {row["setup"]: known.get(row["setup"], "not recorded") for row in rows}
        with atomic_write(self._setups) as stream:
            stream.write(json.dumps(setups, indent=1) + "\n")
        origins = [
            f"Setup {name}, on {', '.join(sorted({row['date'] for row in rows if row['setup'] == name}))}: {text}."
            for name, text in setups.items()
        ]
        write_table(self._runs, "every run", rows, origins)
        table, paragraphs = self._summarise(self)
        write_table(self.path, self._title, table, [*paragraphs, *origins])


def describe_setup() -> str:
    """The hardware, the versions, and the variables that steer BLAS."""
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    parts = [processor, f"{joblib.cpu_count()} cores", f"{psutil.virtual_memory().total / 2**30:.0f} GB"]
    parts += [platform.system(), f"Python {platform.python_version()}"]
    for package in _PACKAGES.split():
        with contextlib.suppress(metadata.PackageNotFoundError):
            parts.append(f"{package} {metadata.version(package)}")
    return ", ".join(parts + [f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ])


def pick(row: Row, columns: Sequence[str]) -> Row:
    return {column: row.get(column) for column in columns}


def _number(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text
