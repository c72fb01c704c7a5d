"""The state that the reductions change, and the tape from which they are undone.

No reduction edits the matrix. It changes bounds and costs, so that a row becomes free or a column fixed; those are
deleted later, in one pass. An entry is *live* if it is not zero and its column is not fixed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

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
        ("tied", "i1"),  # the bits CURVED, HELD and DOUBTED
        ("refused", "?"),  # as a slack, since its row was last swept
    ]
)
STEP = np.dtype(
    [("kind", "i2"), ("sides", "i2"), ("row", "i4"), ("entry", "i4"), ("other", "i4")]
    + [(name, "f8") for name in ("value", "row_lower", "row_upper", "lower", "upper")]
)

LOWER, UPPER = 1, 2  # the bits of `sides` and `counted`
CURVED, HELD, DOUBTED = 1, 2, 4  # a column has entries in Q, must stay and keep its bounds, or has unknown counts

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
    """A problem's bounds and costs under reduction. `tape[:top]` holds the steps so far.

    The `journal` has the same reductions in a form that other bounds and costs can be put through. Its rules go
    straight to the rows and columns where they have found something, and do not count the columns' rows. The old counts
    hold for a column unless one of its rows has a side that it lacked here at the same point. It is then `DOUBTED`.
    """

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
        self.journal: list[Entry] = []
        self.offset = problem.offset
        costs = np.sort(np.abs(problem.c[:: 1 + n // _SAMPLE | 1]))
        costs = costs[costs > ROUNDING * costs.max(initial=0)]
        self.low_cost = float(costs[costs.size // 100]) if costs.size else np.inf  # most may be penalties

    def apply(self, reduction: Any, *arguments: Any) -> int:
        """Run a kernel, which returns the new top, the change in the offset, and a count that is passed on."""
        self.top, change, count = reduction(*self.matrix, self.rows, self.columns, self.tape, self.top, *arguments)
        self.offset += change
        return int(count)

    def last_steps(self, count: int) -> Records:
        return self.tape[self.top - count : self.top]

    def note(self, rule: Callable[["Workspace"], object], rows: Ints) -> None:
        """Add to the journal how to repeat the last reduction, which may have changed the sides of these `rows`."""
        self.journal.append(Entry(rule, rows, self._sides(rows)))

    def repeat(self, journal: list["Entry"], first_sides: Ints) -> None:
        """Follow the journal of a problem with the same matrices, whose rows had the `first_sides`."""
        self._doubt(np.flatnonzero(sides_of(self.problem.row_lower, self.problem.row_upper) & ~first_sides))
        for rule, rows, sides in journal:
            rule(self)
            self._doubt(rows[np.flatnonzero(self._sides(rows) & ~sides)])

    def _sides(self, rows: Ints) -> Ints:
        return sides_of(self.rows["lower"][rows], self.rows["upper"][rows])

    def _doubt(self, rows: Ints) -> None:
        if rows.size:
            self.columns["tied"][self.problem.A[rows].indices] |= DOUBTED


class Entry(NamedTuple):
    rule: Callable[[Workspace], object]
    rows: Ints
    sides: Ints


def sides_of(lower: Floats, upper: Floats) -> Ints:
    return LOWER * (lower > -np.inf).view(np.int8) + UPPER * (upper < np.inf).view(np.int8)


def kernel_matrix(A: Sparse) -> tuple[Ints, Pattern, Floats]:
    """The arrays of a CSR matrix, in the one form for which the kernels are compiled."""
    starts, indices = (np.ascontiguousarray(part, np.int32) for part in (A.indptr, A.indices))
    return starts, indices.view(np.uint32), np.ascontiguousarray(A.data)
