"""The only place that calls a user's callbacks: it checks what they return and gives matrices a steady pattern."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qp.arrays import Floats, Ints, Sparse, as_floats, entry_position, first
from qp.problem import Problem

Structure: TypeAlias = tuple[Ints, Ints] | None


class CallbackError(ValueError):
    """A callback raised, or returned something of the wrong kind."""


class Undefined(CallbackError):
    """A function has no value at this point; it may have one nearer to the last."""


@dataclass(frozen=True)
class Callbacks:
    objective: Any
    gradient: Any
    hessian: Any
    constraints: Any
    jacobian: Any

    def __post_init__(self) -> None:
        for name, callback in vars(self).items():
            if not callable(callback) and not (callback is None and name in ("constraints", "jacobian")):
                raise ValueError(f"{name} must be callable, not {type(callback).__name__}")

    def call(self, name: str, x: Floats, *others: Any) -> Any:
        """What a callback returns, as an array of doubles or a sparse matrix. It gets a copy of x."""
        try:
            with np.errstate(all="ignore"):
                value = getattr(self, name)(x.copy(), *others)
        except Exception as error:
            # Python and its math module raise these two outside a function's domain; any other is a fault.
            kind = Undefined if isinstance(error, ArithmeticError | ValueError) else CallbackError
            raise kind(f"{name} raised {type(error).__name__}: {error}") from error
        if value is None:
            raise CallbackError(f"{name} returned None")
        return value if sp.issparse(value) and name in ("jacobian", "hessian") else as_floats(value, name)


class Functions:
    """The functions of one solve. Each remembers its last value, which callers must not change."""

    def __init__(self, callbacks: Callbacks, outline: Problem, jacobian: Structure, hessian: Structure, sense: float):
        self.outline = outline
        self._callbacks, self._sense = callbacks, sense
        self._structures = {"jacobian": jacobian, "hessian": hessian}
        m, n = outline.shape
        self._jacobian, self._hessian = _Pattern((m, n)), _Pattern((n, n))
        self._last: dict[str, tuple[Floats, Any]] = {}

    def objective(self, x: Floats) -> float:
        return self._sense * float(self._vector("objective", x, 1)[0])

    def gradient(self, x: Floats) -> Floats:
        return self._sense * self._vector("gradient", x, x.size)

    def constraints(self, x: Floats) -> Floats:
        m = self.outline.shape[0]
        return self._vector("constraints", x, m) if m else np.zeros(0)

    def jacobian(self, x: Floats) -> Sparse:
        if not self.outline.shape[0]:
            return sp.csr_array(self.outline.shape)
        if not self._remembers("jacobian", x):
            matrix = self._jacobian.assemble(*self._entries("jacobian", self.outline.shape, x))
            self._last["jacobian"] = x.copy(), self._finite(matrix, "jacobian")
        return self._last["jacobian"][1]

    def hessian(self, x: Floats, multipliers: Floats, factor: float = 1.0) -> Sparse:
        """Both triangles of the Hessian of  factor f + multipliers'c."""
        rows, columns, values = self._entries("hessian", (x.size, x.size), x, multipliers.copy(), self._sense * factor)
        whole = values[rows > columns].any() and values[rows < columns].any()
        weight = 0.5 if whole else np.where(rows == columns, 0.5, 1.0)
        both = np.concatenate([rows, columns]), np.concatenate([columns, rows])
        matrix = self._finite(self._hessian.assemble(*both, np.tile(weight * values, 2)), "hessian")
        if whole:
            self._require_symmetric(self._hessian.assemble(*both, np.concatenate([values, -values])), values)
        return matrix

    def require_defined(self, x: Floats) -> None:
        """Refuse a starting point at which some function has no value."""
        try:
            for function in (self.objective, self.gradient, self.constraints, self.jacobian):
                function(x)
            self.hessian(x, np.ones(self.outline.shape[0]))
        except Undefined as error:
            raise CallbackError(f"at the starting point, {error}") from error

    def _remembers(self, name: str, x: Floats) -> bool:
        return name in self._last and np.array_equal(self._last[name][0], x)

    def _vector(self, name: str, x: Floats, size: int) -> Floats:
        if not self._remembers(name, x):
            value = self._callbacks.call(name, x)
            if value.size != size or (value.ndim > 1 and size not in value.shape):
                expected = "one number" if name == "objective" else f"({size},)"
                raise CallbackError(f"{name} returned shape {value.shape}, expected {expected}")
            value = value.ravel()
            if (bad := first(~np.isfinite(value))) is not None:
                describe = self.outline.describe_row if name == "constraints" else self.outline.describe_column
                raise Undefined(f"{name} returned {value[bad]}" + (f" for {describe(bad)}" * (name != "objective")))
            self._last[name] = x.copy(), value
        return self._last[name][1]

    def _entries(self, name: str, shape: tuple[int, int], x: Floats, *others: Any) -> tuple[Ints, Ints, Floats]:
        value = self._callbacks.call(name, x, *others)
        if (structure := self._structures[name]) is not None:
            if value.shape != structure[0].shape:
                count = structure[0].size
                raise CallbackError(f"{name} returned shape {value.shape}, but its structure has {count} entries")
            return *structure, value
        if value.ndim < 2 and 1 in shape and np.prod(value.shape) == np.prod(shape):
            value = value.reshape(shape)
        if value.shape != shape:
            raise CallbackError(f"{name} returned shape {value.shape}, expected {shape}")
        entries = sp.coo_array(value)
        return entries.row, entries.col, as_floats(entries.data, name)

    def _finite(self, matrix: Sparse, name: str) -> Sparse:
        if (bad := first(~np.isfinite(matrix.data))) is not None:
            i, j = entry_position(matrix, bad)
            row = self.outline.describe_row(i) if name == "jacobian" else self.outline.describe_column(i)
            raise Undefined(f"{name} returned {matrix.data[bad]} for {row}, {self.outline.describe_column(j)}")
        return matrix

    def _require_symmetric(self, skew: Sparse, values: Floats) -> None:
        # Loose enough for a Hessian made by finite differences.
        if (bad := first(np.abs(skew.data) > 1e-4 * (1e-4 + np.abs(values).max()))) is not None:
            i, j = map(self.outline.describe_column, entry_position(skew, bad))
            raise CallbackError(f"hessian is neither symmetric nor one triangle: it differs between {i} and {j}")


class _Pattern:
    """Sums entries into a CSR matrix. The pattern only ever grows, so the count of entries tells if it has changed."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._keys = np.zeros(0, np.int64)
        self._locate(self._keys, self._keys)

    def assemble(self, rows: Ints, columns: Ints, values: Floats) -> Sparse:
        if not (np.array_equal(rows, self._rows) and np.array_equal(columns, self._columns)):
            self._locate(rows, columns)
        data = np.bincount(self._slots, values, self._keys.size).astype(float, copy=False)
        return sp.csr_array((data, self._indices, self._indptr), shape=self._shape)

    def _locate(self, rows: Ints, columns: Ints) -> None:
        m, n = self._shape
        self._rows, self._columns = rows.copy(), columns.copy()
        keys = np.concatenate([self._keys, rows.astype(np.int64) * n + columns])
        self._keys, slots = np.unique(keys, return_inverse=True)
        self._slots = slots[keys.size - rows.size :]
        self._indices = (self._keys % n).astype(np.int32)
        self._indptr = np.searchsorted(self._keys, np.arange(m + 1) * n).astype(np.int32)


def as_structure(given: tuple[ArrayLike, ArrayLike] | None, shape: tuple[int, int], name: str) -> Structure:
    """Check and copy a pair of row and column numbers."""
    if given is None:
        return None
    pair = as_floats(given, name)
    if pair.ndim != 2 or len(pair) != 2:
        raise ValueError(f"{name} must be a pair (rows, columns) of equal length")
    if (bad := first(((pair != np.round(pair)) | (pair < 0) | (shape <= pair.T).T).any(axis=0))) is not None:
        raise ValueError(
            f"entry {bad} of {name}, ({pair[0, bad]:g}, {pair[1, bad]:g}), is no place in a {shape} matrix"
        )
    return pair[0].astype(np.int32), pair[1].astype(np.int32)
