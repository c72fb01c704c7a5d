"""The standard form of a linear program:  minimise c'v  subject to  Av = b,  0 <= v <= upper."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Sparse, as_sparse, entry_rows
from qp.linalg.scaling import ruiz_scales, typical_size
from qp.problem import Problem

_FAR = 1e4  # measuring a variable from a bound beyond this would cost too many of its digits
_SCALING_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class StandardForm:
    """A scaled standard form, and the way back.

    The problem's columns and then its row activities make up one vector, which is `shift + expansion @ v`. Column k
    stands for entry `origin[k]` of that vector, and row i for the problem's row `rows[i]`. The objective is the
    problem's, less a constant, in units of `objective_unit`.
    """

    problem: Problem
    A: Sparse
    b: Floats
    c: Floats
    upper: Floats
    rows: Ints
    origin: Ints
    shift: Floats
    expansion: Sparse
    dual_scale: Floats
    objective_unit: float

    def point(self, v: Floats) -> Floats:
        """The problem's x for a point of the standard form."""
        return self.shift[: self.problem.shape[1]] + self.direction(v)

    def direction(self, v: Floats) -> Floats:
        """The change in the problem's x for a change in v."""
        return (self.expansion @ v)[: self.problem.shape[1]]

    def multipliers(self, y: Floats) -> Floats:
        """The problem's row multipliers for those of the standard form."""
        original = np.zeros(self.problem.shape[0])
        original[self.rows] = self.dual_scale * y
        return original

    def image(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The v, moved into its bounds, and the multipliers that stand for a point of the problem."""
        moved = np.append(x, self.problem.A @ x) - self.shift
        return np.clip(moved[self.origin] / self.expansion.sum(axis=0), 0, self.upper), y[self.rows] / self.dual_scale


def standard_form(problem: Problem, scale: bool = True) -> StandardForm:
    """Give each inequality a slack, drop fixed columns and free rows, and measure each variable from a bound.

    A variable with no bound near zero becomes the difference of two. Q is left aside, and the sense is taken to be a
    minimisation. `scale` equilibrates A, and brings the typical entries of b and c to 1.
    """
    m, n = problem.shape
    binding = np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
    low = np.append(problem.lower, np.where(binding, problem.row_lower, 0))
    high = np.append(problem.upper, np.where(binding, problem.row_upper, 0))
    split = (low < -_FAR) & (high > _FAR)
    downward = ~split & (np.abs(high) < np.abs(low))
    shift = np.where(split, 0, np.where(downward, high, low))
    moving, negatives = np.flatnonzero(low < high), np.flatnonzero(split)
    origin = np.append(moving, negatives)
    sign = np.append(np.where(downward[moving], -1.0, 1.0), -np.ones(negatives.size))
    upper = np.where(sign > 0, (high - shift)[origin], (shift - low)[origin])

    rows = np.flatnonzero(binding)
    extended = sp.hstack([problem.A, -sp.eye_array(m)], format="csr")[rows]
    A = as_sparse(extended[:, origin], "A")
    A.eliminate_zeros()
    A.data *= sign[A.indices]
    b, c = -(extended @ shift), sign * np.append(problem.c, np.zeros(m))[origin]
    row_scale, column_scale, primal_unit, cost_unit = np.ones(rows.size), np.ones(origin.size), 1.0, 1.0
    if scale:
        row_scale, column_scale = _equilibrate(A, origin >= n)
        primal_unit = typical_size(row_scale * b) or min(typical_size(upper / column_scale), _FAR) or 1.0
        cost_unit = typical_size(column_scale * c) or 1.0
    entries = sign * column_scale * primal_unit, (origin, np.arange(origin.size))
    return StandardForm(
        problem,
        A,
        row_scale * b / primal_unit,
        column_scale * c / cost_unit,
        upper / column_scale / primal_unit,
        rows,
        origin,
        shift,
        sp.csr_array(entries, shape=(n + m, origin.size)),
        row_scale * cost_unit,
        primal_unit * cost_unit,
    )


def _equilibrate(A: Sparse, slack: np.ndarray) -> tuple[Floats, Floats]:
    """Scale A in place so that each row and column has a largest entry near 1. Slacks follow their rows."""
    rows, columns = entry_rows(A), A.indices
    row_scale, column_scale = ruiz_scales(A @ sp.diags_array(1.0 * ~slack), _SCALING_ROUNDS)
    column_scale[columns[slack[columns]]] = 1 / row_scale[rows[slack[columns]]]
    A.data *= row_scale[rows] * column_scale[columns]
    return row_scale, column_scale
