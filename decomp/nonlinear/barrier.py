"""The scaled problem with slacks that the loop works on:  minimise f(v)  subject to  g(v) = 0  and bounds on v.

v holds the columns that are not fixed, then a slack for each inequality. Rows without bounds are left out.
"""

from typing import NamedTuple

import numpy as np

from decomp.nonlinear.functions import Functions
from decomp.nonlinear.problem import push_inside
from decomp.nonlinear.verify import row_maxima
from qp.arrays import Floats, Sparse

_STEEPEST = 100.0  # functions are scaled down to this slope at the start
_PULL = 1e-5  # times mu, the slope that keeps a variable with one bound from drifting off (the same, 3.7)


class Values(NamedTuple):
    """A point v, its distances from the bounds, and the functions there."""

    v: Floats
    distance: Floats
    objective: float
    residual: Floats

    @property
    def violation(self) -> float:
        return float(np.abs(self.residual).sum())


class Iterate(NamedTuple):
    """A point with its multipliers: y for the rows, and a positive z for each finite bound."""

    values: Values
    y: Floats
    z: Floats


class Barrier:
    """Bound k is on `v[bounded[k]]`; its `side` is +1 for a lower bound and -1 for an upper one."""

    def __init__(self, functions: Functions, start: Floats, tol: float) -> None:
        p = functions.outline
        self._functions, self._start = functions, start
        self.columns = np.flatnonzero(p.lower < p.upper)
        self.rows = np.flatnonzero(np.isfinite(p.row_lower) | np.isfinite(p.row_upper))
        self.inequalities = np.flatnonzero((p.row_lower < p.row_upper)[self.rows])
        self.size = self.columns.size + self.inequalities.size
        slope = np.abs(functions.gradient(start)[self.columns]).max(initial=0)
        self.objective_scale = float(_scale(slope))
        self.unit = self.objective_scale * (min(1.0, float(slope)) or 1.0)  # what the user's objective counts in
        self.row_scale = _scale(row_maxima(functions.jacobian(start))[self.rows])
        low, high = self.row_scale * p.row_lower[self.rows], self.row_scale * p.row_upper[self.rows]
        self._target = np.where(low == high, low, 0.0)
        give = 1e-3 * tol * np.minimum(1, self.row_scale)[self.inequalities]  # gives touching inequalities an interior
        self.lower = np.concatenate([p.lower[self.columns], low[self.inequalities] - give])
        self.upper = np.concatenate([p.upper[self.columns], high[self.inequalities] + give])
        below, above = np.flatnonzero(np.isfinite(self.lower)), np.flatnonzero(np.isfinite(self.upper))
        self.bounded = np.concatenate([below, above])
        self.side = np.repeat([1.0, -1.0], [below.size, above.size])
        self._bound = np.concatenate([self.lower[below], self.upper[above]])
        self._pull = _PULL * np.isinf(self.upper - self.lower)[self.bounded]
        self._box = np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf)

    def place(self, x: Floats, margin: float) -> Values:
        """The point with these columns, and the slacks that suit them, at least `margin` inside the bounds."""
        n = self.columns.size
        v = push_inside(x[self.columns], self.lower[:n], self.upper[:n], margin)
        slacks = self._rows_at(v)[self.inequalities]
        return self.evaluate(np.append(v, push_inside(slacks, self.lower[n:], self.upper[n:], margin)))

    def evaluate(self, v: Floats) -> Values:
        v = np.clip(v, *self._box)  # rounding must not put a point on its bound
        residual = self._rows_at(v) - self._target
        residual[self.inequalities] -= v[self.columns.size :]
        distance = np.maximum(self.side * (v[self.bounded] - self._bound), 1e-100)
        return Values(v, distance, self.objective_scale * self._functions.objective(self.x(v)), residual)

    def logarithms(self, values: Values) -> float:
        """The barrier term for mu = 1."""
        return float(self._pull @ values.distance - np.log(values.distance).sum())

    def repulsion(self, values: Values) -> Floats:
        """The gradient of `logarithms`."""
        return self.gather(self.side * (self._pull - 1 / values.distance))

    def gather(self, by_bound: Floats) -> Floats:
        """Sum a value for each bound into one for each variable."""
        return np.bincount(self.bounded, by_bound, self.size).astype(float, copy=False)

    def gradient(self, v: Floats) -> Floats:
        gradient = self.objective_scale * self._functions.gradient(self.x(v))[self.columns]
        return np.append(gradient, np.zeros(self.inequalities.size))

    def transposed_product(self, v: Floats, y: Floats) -> Floats:
        """G'y, with G the Jacobian of g."""
        return np.append((self._all_rows(y) @ self.jacobian(v))[self.columns], -y[self.inequalities])

    def jacobian(self, v: Floats) -> Sparse:
        """The user's Jacobian: unscaled, with all rows and columns."""
        return self._functions.jacobian(self.x(v))

    def hessian(self, v: Floats, y: Floats, factor: float = 1.0) -> Sparse:
        """The Hessian of  factor f - y'g, with all of the user's columns."""
        return self._functions.hessian(self.x(v), -self._all_rows(y), factor * self.objective_scale)

    def x(self, v: Floats) -> Floats:
        x = self._start.copy()
        x[self.columns] = v[: self.columns.size]
        return x

    def restore(self, point: Iterate) -> tuple[Floats, Floats, Floats]:
        """The user's x, y and z. Inequalities report the multipliers of their slacks' bounds, whose signs are right."""
        v, n = point.values.v, self.columns.size
        x, signed, y = self.x(v), self.gather(self.side * point.z), point.y.copy()
        y[self.inequalities] = signed[n:]
        y = self._all_rows(y) / self.objective_scale
        z = self._functions.gradient(x) - y @ self.jacobian(v) if n < x.size else np.empty(n)
        z[self.columns] = signed[:n] / self.objective_scale
        return x, y, z

    def multipliers(self, y: Floats, z: Floats) -> tuple[Floats, Floats]:
        """The user's y and z as the loop's; the inverse of `restore`."""
        y = self.objective_scale * y[self.rows] / self.row_scale
        signed = np.append(self.objective_scale * z[self.columns], y[self.inequalities])
        return y, np.maximum(self.side * signed[self.bounded], 0)

    def _rows_at(self, v: Floats) -> Floats:
        return self.row_scale * self._functions.constraints(self.x(v))[self.rows]

    def _all_rows(self, y: Floats) -> Floats:
        spread = np.zeros(self._functions.outline.shape[0])
        spread[self.rows] = self.row_scale * y
        return spread


def _scale(slope: Floats) -> Floats:
    return np.maximum(_STEEPEST / np.maximum(slope, _STEEPEST), 1e-12)
