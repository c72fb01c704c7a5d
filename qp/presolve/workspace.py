"""The state that the reductions change, and the tape from which they are undone.

No reduction edits the matrix. It changes bounds and costs, so that a row becomes free or a column fixed; those are
deleted later, in one pass. An entry is *live* if it is not zero and its column is not fixed.
"""

from typing import Any, TypeAlias

import numpy as np

from qp.arrays import Floats, Ints, Mask, Sparse
from qp.problem import Problem

Records: TypeAlias = Any  # an array of ROW, COLUMN or STEP; kernels read the fields as attributes
Pattern: TypeAlias = Any  # an array of unsigned 32-bit indices, which spare kernels the test for negative ones

_SAMPLE = 2000  # costs, which show what a low one is
MANY = 32000  # where a 16-bit count stops for good

ROW = np.dtype(
    [
        ("lower", "f8"),
        ("upper", "f8"),
        ("first", "i4"),  # live entry
        ("last", "i4"),
        ("slack", "i4"),  # a column singleton on offer, or -1
        ("count", "i2"),  # of live entries; 0 in a free row
        ("counted", "i1"),  # the sides with which the row is in the columns' counts
        ("swept", "?"),  # since its own bounds last changed
    ]
)
COLUMN = np.dtype(
    [
        ("lower", "f8"),
        ("upper", "f8"),
        ("cost", "f8"),
        ("down", "i4"),  # the number of rows that limit its fall
        ("up", "i4"),
        ("row", "i4"),  # the exclusive or of its rows, which for a singleton is its row
        ("count", "i2"),  # of its rows that are not free
        ("tied", "i1"),  # 0, CURVED or HELD
        ("refused", "?"),  # as a slack, since its row was last swept
    ]
)
STEP = np.dtype(
    [("kind", "i2"), ("sides", "i2"), ("row", "i4"), ("entry", "i4"), ("other", "i4")]
    + [(name, "f8") for name in ("value", "row_lower", "row_upper", "lower", "upper")]
)

LOWER, UPPER = 1, 2  # the bits of `sides` and `counted`
CURVED, HELD = 1, 2  # a column has entries in Q, or must stay and keep its bounds

# The kinds of step.
BOUND = 0  # `row` gave the column of `entry` its bounds on `sides`
MERGE = 1  # `row`, which is `value` times row `other`, gave that row its bounds on `sides`
SLACK = 2  # `row` took in the column of `entry`, and `value` times the row left the costs; the bounds are the old ones
SUBSTITUTE = 3  # the same, and in all other rows the column of entry `other` stands in for it

ROUNDING = 1e-13  # a difference this small beside its terms is zero
ABSORBED = 1e-9  # a violation this small is a tenth of the default tolerance, and too small to prove infeasibility
PENALTY = 1e5  # adding a price this many times a cost would leave that cost too few digits
PIVOT = 1e-3  # dividing by a smaller fraction of a row's largest entry would cost more than three digits


class Workspace:
    """A problem's bounds and costs under reduction. `tape[:top]` holds the steps so far."""

    def __init__(self, problem: Problem, held: Mask | None = None) -> None:
        m, n = problem.shape
        self.problem = problem
        self.matrix = kernel_matrix(problem.A)
        self.rows: Records = np.zeros(m, ROW)
        self.rows["lower"], self.rows["upper"] = problem.row_lower, problem.row_upper
        self.columns: Records = np.zeros(n, COLUMN)
        self.columns["lower"], self.columns["upper"], self.columns["cost"] = problem.lower, problem.upper, problem.c
        if problem.Q is not None:
            self.columns["tied"] = CURVED * (problem.Q.diagonal() != 0)
        if held is not None:
            self.columns["tied"][held] = HELD
        self.changed = np.zeros(n, np.int8)  # the last sweep that changed each column's bounds
        self.tape: Records = np.empty(m + n, STEP)  # each step frees a row or fixes a column
        self.top = 0
        self.offset = problem.offset
        costs = np.sort(np.abs(problem.c[:: 1 + n // _SAMPLE | 1]))
        costs = costs[costs > ROUNDING * costs.max(initial=0)]
        self.low_cost = float(costs[costs.size // 100]) if costs.size else np.inf  # most may be penalties

    def apply(self, reduction: Any, *arguments: Any) -> int:
        """Run a kernel, which returns the new top, the change in the offset, and a count that is passed on."""
        self.top, change, count = reduction(*self.matrix, self.rows, self.columns, self.tape, self.top, *arguments)
        self.offset += change
        return int(count)


def kernel_matrix(A: Sparse) -> tuple[Ints, Pattern, Floats]:
    """The arrays of a CSR matrix, in the one form for which the kernels are compiled."""
    starts, indices = (np.ascontiguousarray(part, np.int32) for part in (A.indptr, A.indices))
    return starts, indices.view(np.uint32), np.ascontiguousarray(A.data)
