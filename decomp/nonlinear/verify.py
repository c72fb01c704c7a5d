"""The check that awards `optimal` to a nonlinear problem: the KKT conditions, from the user's own callbacks."""

import numpy as np

from decomp.nonlinear.functions import Functions, Undefined
from qp.arrays import Floats, Sparse, entry_rows
from qp.check.residuals import Point, Verifier, allowed_sign

# Products of derivatives and values excuse an error with this weight only, which is enough for their rounding
# errors, and too little for a diverging point to pass by being large.
_TERMS = 1e-4


class KKTVerifier(Verifier):
    """Measures points of a nonlinear minimisation, each row and column against its own size.

    1 is the unit of a row or of the objective unless its derivatives are all smaller, at the start too.
    """

    convex = False

    def __init__(self, functions: Functions, start: Floats) -> None:
        super().__init__(functions.outline)
        self._functions = functions
        curvature = functions.hessian(start, np.zeros(self.problem.shape[0])).data
        self._first_slope = np.abs(np.concatenate([functions.gradient(start), curvature])).max()
        self._first_row_slopes = row_maxima(functions.jacobian(start))

    def measure(self, x: Floats, y: Floats, z: Floats | None = None) -> Point:
        p = self.problem
        x, y = np.clip(x, p.lower, p.upper), allowed_sign(y, p.row_lower, p.row_upper)
        try:
            with np.errstate(all="ignore"):
                return self._measure(x, y, z)
        except Undefined:
            return Point(x, y, np.zeros(x.size), np.nan, np.inf, np.inf, np.inf)

    def row_errors(self, point: Point) -> Floats:
        return self._row_errors(point.x, self._functions.constraints(point.x), abs(self._functions.jacobian(point.x)))

    def _row_errors(self, x: Floats, activity: Floats, magnitudes: Sparse) -> Floats:
        nearest = np.clip(activity, self.problem.row_lower, self.problem.row_upper)
        units = np.minimum(1.0, np.maximum(self._first_row_slopes, row_maxima(magnitudes)))
        sizes = np.where(units > 0, units, 1.0) + np.abs(nearest) + _TERMS * (magnitudes @ np.abs(x))
        return np.abs(activity - nearest) / sizes

    def _measure(self, x: Floats, y: Floats, z: Floats | None) -> Point:
        p, functions = self.problem, self._functions
        value, gradient = functions.objective(x), functions.gradient(x)
        activity, jacobian = functions.constraints(x), functions.jacobian(x)
        reduced = gradient - y @ jacobian
        z = allowed_sign(reduced if z is None else z, p.lower, p.upper)
        slope, magnitudes = np.abs(gradient).max(), abs(jacobian)
        unit = min(1.0, max(self._first_slope, slope)) or 1.0

        primal = self._row_errors(x, activity, magnitudes).max(initial=0)

        slackness = _slackness(y, activity, p.row_lower, p.row_upper) + _slackness(z, x, p.lower, p.upper)
        gap = slackness / (unit + abs(value))

        terms = np.abs(y) @ magnitudes
        column_sizes = unit + np.maximum(np.abs(gradient), np.minimum(terms, slope)) + _TERMS * terms
        dual = np.max(np.abs(reduced - z) / column_sizes)
        if dual > max(primal, gap):  # only then can the rounding error of the gradient itself matter
            column_sizes += _TERMS**2 * (abs(functions.hessian(x, -y)) @ np.abs(x))
            dual = np.max(np.abs(reduced - z) / column_sizes)
        return Point(x, y, z, value, float(primal), float(dual), float(gap))


def row_maxima(matrix: Sparse) -> Floats:
    """The largest magnitude in each row."""
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, entry_rows(matrix), np.abs(matrix.data))
    return largest


def _slackness(multiplier: Floats, value: Floats, lower: Floats, upper: Floats) -> float:
    """The sum of the products of multipliers and distances, none of which may cancel another."""
    bound = np.where(multiplier > 0, lower, np.where(multiplier < 0, upper, 0.0))
    return float(np.abs(multiplier) @ np.abs(value - bound))
