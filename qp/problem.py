"""One linear or convex quadratic program, which may have integer columns."""

import copy
import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qp.arrays import (
    Floats,
    Ints,
    Mask,
    Sparse,
    as_floats,
    as_mask,
    as_sparse,
    as_vector,
    entry_position,
    fingerprint,
    first,
)
from qp.linalg.convexity import concave_column

INFINITE = 1e20  # a bound of this magnitude or more is no bound


class Problem:
    """minimise x'Qx/2 + c'x + offset  subject to  row_lower <= Ax <= row_upper,  lower <= x <= upper.

    Scalars broadcast, and `A=None` means no rows. Q is symmetric and positive semidefinite (negative semidefinite
    with `maximize`). The data is copied: `A` and `Q` become SciPy CSR arrays, and `Q` is None for a linear program.
    `integer` has a truth value for each column, which says whether it must be a whole number.
    """

    relaxed: Mask | None = None  # the columns that a file marks as integer, and that are solved as continuous
    _convex: bytes | None = None  # the `_curvature` that has been checked, or None if it is trusted

    def __init__(
        self,
        c: ArrayLike,
        A: Any = None,
        row_lower: ArrayLike = -np.inf,
        row_upper: ArrayLike = np.inf,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        Q: Any = None,
        offset: float = 0.0,
        maximize: bool = False,
        row_names: Sequence[str] | None = None,
        col_names: Sequence[str] | None = None,
        integer: ArrayLike | None = None,
    ) -> None:
        cost = as_floats(c, "c")
        no_rows = A is None or (isinstance(A, list | tuple) and not A)
        self.A: Sparse = as_sparse(sp.csr_array((0, cost.size)) if no_rows else A, "A")
        m, n = self.A.shape
        if cost.ndim and cost.size != n:
            raise ValueError(f"c has {cost.size} entries, but A has {n} columns")
        self.row_names = _names(row_names, m, "row_names")
        self.col_names = _names(col_names, n, "col_names")
        self._require_finite(self.A, "A")
        self.c: Floats = as_vector(cost, n, "c", self.describe_column)
        if (bad := first(np.isinf(self.c))) is not None:
            raise ValueError(f"c is infinite at {self.describe_column(bad)}")
        self.row_lower, self.row_upper = self._bounds(row_lower, row_upper, "row_")
        self.lower, self.upper = self._bounds(lower, upper, "")
        self.offset = float(as_vector(offset, 1, "offset")[0])
        if np.isinf(self.offset):
            raise ValueError("offset is infinite")
        self.maximize = bool(maximize)
        self.integer: Mask = as_mask(integer, n, "integer")
        self.Q: Sparse | None = None if Q is None else self._hessian(Q)
        self._convex = _curvature(self)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.A.shape

    def objective(self, x: Floats) -> float:
        """The objective's value at `x`."""
        quadratic = 0.0 if self.Q is None else x @ (self.Q @ x) / 2
        return float(self.c @ x + quadratic + self.offset)

    def fractionality(self, x: Floats) -> float:
        """The largest distance of an integer column's value from a whole number."""
        return float(np.abs(x - np.round(x)).max(initial=0, where=self.integer))

    def replace(self, **changes: Any) -> "Problem":
        """A checked copy in which the constructor's arguments in `changes` have new values."""
        data = {name: getattr(self, name) for name in inspect.signature(Problem).parameters}
        for name in changes:
            if name not in data:
                raise ValueError(f"a problem has no {name!r} to replace; it has: {', '.join(data)}")
        same_curvature = self.Q is not None and not (changes.keys() & {"Q", "maximize", "A"} or _bent(self))
        if same_curvature:  # its check would cost a factorisation
            data["Q"] = None
        if not self.integer.any():  # so that the number of columns is free to change
            data["integer"] = None
        changed = Problem(**data | changes)
        if same_curvature:
            changed.Q = as_sparse(self.Q, "Q")
            changed._convex = _curvature(changed)
        if changed.shape[1] == self.shape[1] and self.relaxed is not None:
            changed.relaxed = self.relaxed & ~changed.integer
        return changed

    def describe_row(self, i: int) -> str:
        """Row `i` as messages name it."""
        return f"row {i}" if self.row_names is None else f"row {i} ({self.row_names[i]})"

    def describe_column(self, j: int) -> str:
        """Column `j` as messages name it."""
        return f"column {j}" if self.col_names is None else f"column {j} ({self.col_names[j]})"

    def __repr__(self) -> str:
        return f"<Problem: {kind_of(self)}, {self.shape[0]} rows, {self.shape[1]} columns, {self.A.nnz} nonzeros>"

    def _require_finite(self, matrix: Sparse, name: str) -> None:
        if (bad := first(~np.isfinite(matrix.data))) is not None:
            i, j = entry_position(matrix, bad)
            row = self.describe_row(i) if name == "A" else f"row {i}"
            value = "NaN" if np.isnan(matrix.data[bad]) else "infinite"
            raise ValueError(f"{name} is {value} at {row}, {self.describe_column(j)}")

    def _bounds(self, lower: ArrayLike, upper: ArrayLike, prefix: str) -> tuple[Floats, Floats]:
        size, place = (self.shape[0], self.describe_row) if prefix else (self.shape[1], self.describe_column)
        low = as_vector(-np.inf if lower is None else lower, size, prefix + "lower", place)
        high = as_vector(np.inf if upper is None else upper, size, prefix + "upper", place)
        open_far_bounds(low, high)
        if (bad := first(admits_no_value(low, high))) is not None:
            raise ValueError(f"{place(bad)} admits no value: {prefix}lower is {low[bad]}, {prefix}upper is {high[bad]}")
        return low, high

    def _hessian(self, given: Any) -> Sparse | None:
        Q, n = as_sparse(given, "Q"), self.shape[1]
        if Q.shape != (n, n):
            raise ValueError(f"Q has shape {Q.shape}, expected ({n}, {n})")
        self._require_finite(Q, "Q")
        if not Q.data.any():
            return None
        skew = sp.csr_array(Q - Q.T)
        if (bad := first(np.abs(skew.data) > 1e-10 * np.abs(Q.data).max())) is not None:
            i, j = entry_position(skew, bad)
            raise ValueError(
                f"Q is not symmetric between {self.describe_column(i)} and {self.describe_column(j)}: "
                f"{Q[i, j]} against {Q[j, i]}; give both triangles"
            )
        Q = as_sparse((Q + Q.T) / 2, "Q")
        if (bad := concave_column(-Q if self.maximize else Q)) is not None:
            need = "negative semidefinite in a maximisation" if self.maximize else "positive semidefinite"
            raise ValueError(
                f"the problem is not convex: Q must be {need}, and fails at {self.describe_column(bad)}; "
                "if Q is singular and was rounded, enlarge its diagonal by as much as the rounding"
            )
        return Q


def with_free_rows(problem: Problem, rows: Ints | Mask) -> Problem:
    """A copy in which these rows have no bounds."""
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    lower[rows], upper[rows] = -np.inf, np.inf
    return derive(problem, row_lower=lower, row_upper=upper)


def derive(problem: Problem, **changes: Any) -> Problem:
    """A problem that shares the arrays of `problem` but for `changes`, which are trusted: no copy, no check."""
    derived = copy.copy(problem)
    vars(derived).update(changes)
    if changes.keys() & {"Q", "maximize"}:
        derived._convex = None
    if derived.shape != problem.shape:
        derived.row_names, derived.col_names = changes.get("row_names"), changes.get("col_names")
        derived.relaxed = changes.get("relaxed")
    if derived.integer.size != derived.shape[1]:
        derived.integer = np.zeros(derived.shape[1], bool)
    return derived


def kind_of(p: Problem) -> str:
    """LP, QP, MILP or MIQP."""
    return "MI" * bool(p.integer.any()) + ("LP" if p.Q is None else "QP")


def require_intact(p: Problem) -> None:
    """Refuse data that has been edited in place into something that the constructor would have refused.

    Bounds that have been set to stand for infinity become infinite, as they do there.
    """
    m, n = p.shape
    for name, size in (("c", n), ("lower", n), ("upper", n), ("row_lower", m), ("row_upper", m)):
        vector = getattr(p, name)
        if not (isinstance(vector, np.ndarray) and vector.shape == (size,) and vector.dtype == np.float64):
            raise ValueError(f"{name} is no longer an array of {size} floats; to change it, use replace({name}=...)")
    if not (isinstance(p.integer, np.ndarray) and p.integer.shape == (n,) and p.integer.dtype == bool):
        raise ValueError(f"integer is no longer an array of {n} truth values; to change it, use replace(integer=...)")
    entries = [p.c, *(matrix.data for matrix in (p.A, p.Q) if matrix is not None)]
    finite = np.isfinite(p.offset) and all(np.isfinite(values).all() for values in entries)
    sides = ((p.lower, p.upper), (p.row_lower, p.row_upper))
    crossed = any(not (low <= high).all() or admits_no_value(low, high).any() for low, high in sides)
    if not finite or crossed or _bent(p):
        p.replace(Q=p.Q)  # the constructor names the fault
        p._convex = _curvature(p)
    (p.lower, p.upper), (p.row_lower, p.row_upper) = (open_far_bounds(low, high) for low, high in sides)


def _curvature(p: Problem) -> bytes:
    return b"" if p.Q is None else fingerprint(sp.csr_array(p.Q), np.array(p.maximize))


def _bent(p: Problem) -> bool:
    """Whether Q or the sense has been edited in place since convexity was checked."""
    return p._convex not in (None, _curvature(p))


def open_far_bounds(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Make the bounds that stand for infinity infinite: in place, unless an array is read-only."""

    def opened(bound: Floats, sign: int) -> Floats:
        if (far := (sign * bound >= INFINITE) & np.isfinite(bound)).any():
            bound = np.require(bound, requirements="W")
            bound[far] = sign * np.inf
        return bound

    return opened(lower, -1), opened(upper, 1)


def admits_no_value(lower: Floats, upper: Floats) -> Mask:
    return (lower > upper) | (lower >= INFINITE) | (upper <= -INFINITE)


def count_relaxed(problem: Problem) -> int:
    """How many integer columns are solved as continuous ones."""
    return 0 if problem.relaxed is None else int(problem.relaxed.sum())


def restrict(p: Problem, rows: slice, cols: slice) -> Problem:
    """The problem of some rows and columns alone, without the objective's constant."""
    Q = None if p.Q is None else p.Q[cols, cols]
    return derive(
        p,
        c=p.c[cols],
        A=p.A[rows, cols],
        Q=Q if Q is not None and Q.nnz else None,
        row_lower=p.row_lower[rows],
        row_upper=p.row_upper[rows],
        lower=p.lower[cols],
        upper=p.upper[cols],
        integer=p.integer[cols],
        offset=0.0,
    )


def as_minimisation(problem: Problem) -> Problem:
    """The problem itself, or the minimisation of its negated objective."""
    if not problem.maximize:
        return problem
    Q = None if problem.Q is None else -problem.Q
    return derive(problem, c=-problem.c, Q=Q, offset=-problem.offset, maximize=False)


def _names(names: Sequence[str] | None, size: int, label: str) -> Sequence[str] | None:
    if names is None:
        return None
    if isinstance(names, list | np.ndarray) or not isinstance(names, Sequence):
        names = list(map(str, names))  # any other sequence is kept, so it can make its names on demand
    if len(names) != size:
        raise ValueError(f"{label} has {len(names)} entries, expected {size}")
    return names
