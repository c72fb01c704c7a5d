"""CPLEX LP files, parsed by HiGHS."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from decomp.io.limits import Limits
from decomp.io.mps import RELAXED
from decomp.io.text import FileError, read_lines, warn
from qp.problem import Problem


def read_lp(path: Path, limits: Limits) -> Problem:
    import highspy

    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "model.lp")
        copy.write_text("\n".join(read_lines(path, limits)) + "\n", encoding="utf-8")
        if solver.readModel(str(copy)) == highspy.HighsStatus.kError:
            raise FileError(path, None, "this is not in the LP format")
    model = solver.getModel()
    lp, Q = model.lp_, None
    if any(int(kind) for kind in lp.integrality_):
        warn(path, None, RELAXED)
    matrix, hessian = lp.a_matrix_, model.hessian_
    A = sp.csc_array((matrix.value_, matrix.index_, matrix.start_), shape=(lp.num_row_, lp.num_col_))
    if hessian.dim_:
        half = sp.csc_array((hessian.value_, hessian.index_, hessian.start_), shape=(hessian.dim_,) * 2)
        Q = half + sp.tril(half, -1).T
    bounds = lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_
    return Problem(lp.col_cost_, A, *bounds, Q, lp.offset_, int(lp.sense_) < 0, lp.row_names_, lp.col_names_)
