"""The passes over the data behind the check, fused so that it costs about as much as two products with A."""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats, Ints
from qp.runtime.jit import inner_kernel, kernel
from qp.runtime.simd import raw

# The terms of a sum excuse an error in full only up to the size of the data. Beyond that they count with this
# weight, so a diverging point cannot pass by being large.
_BEYOND_DATA = 1e-5
# A multiplier this small, in its own units, is rounding noise. It is dropped if it points at a bound that is `_FAR`
# times the value away, such as a 1e15 that stands for no bound: their product would swamp the gap.
_NOISE, _FAR = 1e-12, 1e4
_ROUNDING = 2.0**-52


class Side(NamedTuple):
    """The rows or the columns of a point: bounds, values, multipliers, and the magnitudes of the terms of each sum."""

    lower: Floats
    upper: Floats
    value: Floats
    multiplier: Floats
    terms: Floats


@kernel
def clip_columns(columns: Side, x: Floats) -> float:
    """Put x into its bounds. Returns the largest value that has come close to a bound, and so counts as data."""
    largest = 0.0
    for j in range(x.size):
        lower, upper = columns.lower[j], columns.upper[j]
        value = columns.value[j] = lower if x[j] < lower else upper if x[j] > upper else x[j]
        if abs(value) > largest and (value - lower <= 1e-2 * abs(value) or upper - value <= 1e-2 * abs(value)):
            largest = abs(value)
    return largest


@kernel
def measure_rows(
    starts: Ints,
    indices: Ints,
    entries: Floats,
    rows: Side,
    columns: Side,
    reduced: Floats,
    cost_unit: float,
    data_size: float,
) -> tuple[float, float, float]:
    """Take A'y from `reduced`, and return the primal residual, the rows' share of the gap, and y'violation.

    Here `rows.terms` holds each row's unit.
    """
    index, entry, x, cost, cost_terms = raw(indices), raw(entries), raw(columns.value), raw(reduced), raw(columns.terms)
    worst = slackness = drift = 0.0
    for i in range(rows.lower.size):
        lower, upper = rows.lower[i], rows.upper[i]
        activity = terms = 0.0
        for p in range(starts[i], starts[i + 1]):
            activity += entry[p] * x[index[p]]
            terms += abs(entry[p] * x[index[p]])
        unit = rows.terms[i]
        y = rows.multiplier[i] = _allowed(rows.multiplier[i], lower, upper, cost_unit / unit, unit + terms)
        for p in range(starts[i], starts[i + 1]):
            cost[index[p]] -= entry[p] * y
            cost_terms[index[p]] += abs(entry[p] * y)
        nearest = lower if activity < lower else upper if activity > upper else activity
        if unit > 1 and 0 < abs(nearest) < unit:  # large entries do not excuse missing a small bound
            unit = abs(nearest) if abs(nearest) > 1 else 1.0
        worst = _worse(worst, activity - nearest, unit, nearest, terms, data_size)
        slackness += y * (activity - (lower if y > 0 else upper if y < 0 else 0.0))
        drift += y * (activity - nearest)
    return worst, slackness, drift


@kernel
def measure_columns(
    columns: Side, c: Floats, reduced: Floats, unit: float, data_size: float, reach: float
) -> tuple[float, float, float, float, float]:
    """The dual residual, the columns' share of the gap, x'residual, |c|'|x| for x up to the `reach` of the data, and
    the rounding error of c'x for the rest."""
    worst = slackness = drift = terms = beyond = 0.0
    for j in range(c.size):
        lower, upper, x = columns.lower[j], columns.upper[j], columns.value[j]
        z = columns.multiplier[j] = _allowed(columns.multiplier[j], lower, upper, unit + columns.terms[j], 1 + abs(x))
        worst = _worse(worst, reduced[j] - z, unit, c[j], columns.terms[j], data_size)
        slackness += z * (x - (lower if z > 0 else upper if z < 0 else 0.0))
        drift += x * (reduced[j] - z)
        within = abs(x) if abs(x) < reach else reach
        terms += abs(c[j]) * within
        beyond += abs(c[j]) * (abs(x) - within)
    return worst, slackness, drift, terms, _ROUNDING * beyond


@kernel
def fill_row_units(starts: Ints, entries: Floats, units: Floats) -> None:
    entry = raw(entries)
    for i in range(units.size):
        smallest, largest = np.inf, 0.0
        for p in range(starts[i], starts[i + 1]):
            size = abs(entry[p])
            largest = size if size > largest else largest
            smallest = size if 0 < size < smallest else smallest
        units[i] = largest if 0 < largest < 1 else smallest if 1 < smallest < np.inf else 1.0


@inner_kernel
def _allowed(multiplier: float, lower: float, upper: float, unit: float, value: float) -> float:
    distance = -lower if multiplier > 0 else upper if multiplier < 0 else 0.0
    return 0.0 if distance == np.inf or (distance > _FAR * value and abs(multiplier) < _NOISE * unit) else multiplier


@inner_kernel
def _worse(worst: float, error: float, unit: float, own_data: float, terms: float, data_size: float) -> float:
    excuse = terms if terms < data_size else data_size if data_size > _BEYOND_DATA * terms else _BEYOND_DATA * terms
    relative = abs(error) / (unit + (excuse if excuse > abs(own_data) else abs(own_data)))
    return worst if relative <= worst else relative if relative == relative else np.inf
