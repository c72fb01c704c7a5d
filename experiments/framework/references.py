"""What runs are compared with: the papers' figures, the public problems' optima, and HiGHS's for generated ones."""

import csv
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import decomp
import qp
from experiments.fetch import data_folder

_HOW = "run `python -m experiments fetch`, or set DECOMP_DATA to a folder that it has filled"
_PUBLISHED = Path(__file__).parents[1] / "published"


class MissingData(Exception):
    """Skips an experiment whose public problems are not at hand."""


@dataclass(frozen=True)
class Case:
    """A public problem. `optimum` is None if its index has none; `row` is its whole line there."""

    name: str
    paths: list[Path]
    optimum: float | None
    row: dict[str, str]

    def read(self, **options: Any) -> Any:
        """`decomp.read` on the case, without the warnings about its file's form."""
        dec = [path for path in self.paths if ".dec" in path.suffixes]
        model = next(path for path in self.paths if path not in dec)
        if dec:
            options.setdefault("dec", dec[0])
        with warnings.catch_warnings(action="ignore"):
            return decomp.read(model, **options)


def public_case(folder: str, name: str) -> Case:
    """Find a case in a folder's index, under DECOMP_DATA or else the cache of `fetch`; or raise `MissingData`."""
    if (index := data_folder() / folder / "index.csv").is_file():
        with open(index, newline="", encoding="utf-8") as lines:
            row = next((row for row in csv.DictReader(lines) if row["name"] == name), None)
        if row is not None:
            paths = [index.parent / file for file in row["files"].split()]
            if all(path.is_file() for path in paths):
                return Case(name, paths, float(row["optimum"]) if row.get("optimum") else None, row)
    raise MissingData(f"it needs the public problem {folder}/{name}; {_HOW}")


def published(name: str) -> list[dict[str, Any]]:
    """The rows of a paper's table, such as "colombo-4.4", with its numbers as printed. An empty cell is None."""
    with open(_PUBLISHED / f"{name}.csv", newline="", encoding="utf-8") as lines:
        return [{heading: _value(cell) for heading, cell in row.items()} for row in csv.DictReader(lines)]


def _value(cell: str) -> int | float | str | None:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(cell)
    return cell or None


def reference_optimum(problem: qp.Problem | decomp.BlockProblem, time_limit: float = 600.0) -> float:
    """The optimum by HiGHS, or NaN if it finds none, which fails every run that is checked against it."""
    import highspy

    p = problem.problem if isinstance(problem, decomp.BlockProblem) else problem
    sense = -1.0 if p.maximize else 1.0
    solver, model = highspy.Highs(), highspy.HighsModel()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("time_limit", float(time_limit))
    lp, A = model.lp_, p.A.tocsc()
    lp.num_row_, lp.num_col_ = A.shape
    lp.col_cost_, lp.offset_ = sense * p.c, sense * p.offset
    lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_ = p.lower, p.upper, p.row_lower, p.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = A.indptr, A.indices, A.data
    if p.Q is not None:
        from scipy.sparse import tril

        Q, hessian = tril(sense * p.Q, format="csc"), model.hessian_
        hessian.dim_, hessian.start_, hessian.index_, hessian.value_ = Q.shape[0], Q.indptr, Q.indices, Q.data
    solver.passModel(model)
    solver.run()
    solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return sense * solver.getInfo().objective_function_value if solved else np.nan
