"""The peer of `sddp`: the method as textbooks give it, with each stage in a warm-started HiGHS of its own.

Each pass samples one path and adds one cut to each stage. It takes minimisations with costs that are never negative,
random right-hand sides and complete recourse, whose rows reach one stage back.
"""

import time
from collections.abc import Iterator

import highspy
import numpy as np
import scipy.sparse as sp

from decomp.scenarios.extensive import StageData
from decomp.scenarios.stagewise import StagewiseProgram
from qp.arrays import Floats

_COST_UNIT = 1e3  # keeps the future cost within the range that suits HiGHS's absolute tolerances


class _Stage:
    def __init__(self, data: StageData, columns_before: int, last: bool) -> None:
        self.data, n = data, len(data.col_names)
        whole = sp.csr_array((data.A.values[0], data.A.pattern.indices, data.A.pattern.indptr), data.A.pattern.shape)
        own, self.T = whole[:, -n:], whole[:, -n - columns_before : -n].toarray()
        self.rows = np.arange(own.shape[0], dtype=np.int32)
        self.highs = highspy.Highs()
        for option, value in {"output_flag": False, "presolve": "off", "solver": "simplex", "threads": 1}.items():
            self.highs.setOptionValue(option, value)
        self.highs.addVars(n + 1, np.append(data.lower[0], 0.0), np.append(data.upper[0], 0.0 if last else np.inf))
        self.highs.changeColsCost(n + 1, np.arange(n + 1, dtype=np.int32), np.append(data.c[0] / _COST_UNIT, 1.0))
        bounds = data.row_lower[0], data.row_upper[0]
        self.highs.addRows(self.rows.size, *bounds, own.nnz, own.indptr[:-1], own.indices, own.data)

    def solve(self, shift: Floats, outcome: int) -> float:
        lower, upper = (bound[outcome % len(bound)] - shift for bound in (self.data.row_lower, self.data.row_upper))
        self.highs.changeRowsBounds(self.rows.size, self.rows, lower, upper)
        for _ in range(2):
            self.highs.run()
            if self.highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                return self.highs.getObjectiveValue()
            self.highs.clearSolver()
        raise RuntimeError(f"HiGHS ended with {self.highs.getModelStatus()}")

    def add_cut(self, value: float, slopes: Floats, x: Floats) -> None:
        columns = np.append(np.flatnonzero(slopes), x.size).astype(np.int32)
        self.highs.addRow(value - slopes @ x, np.inf, columns.size, columns, np.append(-slopes[columns[:-1]], 1.0))


def textbook_sddp(program: StagewiseProgram, seed: int) -> Iterator[tuple[float, float]]:
    """After each pass, the seconds so far and the bound."""
    began, rng = time.perf_counter(), np.random.default_rng(seed)
    widths = [0, *(len(data.col_names) for data in program.stages)]
    stages = [_Stage(data, widths[t], t == len(widths) - 2) for t, data in enumerate(program.stages)]
    while True:
        path = [np.zeros(0)]
        for stage, chances in zip(stages[:-1], program.probabilities, strict=False):
            stage.solve(stage.T @ path[-1], rng.choice(chances.size, p=chances / chances.sum()))
            path.append(np.array(stage.highs.getSolution().col_value[:-1]))
        for t in range(len(stages) - 1, 0, -1):
            stage, value, duals = stages[t], 0.0, np.zeros(stages[t].rows.size)
            shift = stage.T @ path[t]
            for outcome, chance in enumerate(program.probabilities[t]):
                value += chance * stage.solve(shift, outcome)
                duals += chance * np.array(stage.highs.getSolution().row_dual[: duals.size])
            stages[t - 1].add_cut(value, -duals @ stage.T, path[t])
        bound = _COST_UNIT * stages[0].solve(np.zeros(stages[0].rows.size), 0) + program.offset
        yield time.perf_counter() - began, bound
