"""Piecewise linear costs, from points that a file may have rounded or repeated."""

from itertools import pairwise

import numpy as np

from qp.arrays import Floats

# A point may be off by the last digit that the file shows, but within these fractions of the cost's whole range.
_LEAST_ROUNDING, _MOST_ROUNDING = 2.5e-5, 5e-3


def cost_lines(output: Floats, cost: Floats, fixed: bool) -> Floats:
    """The slopes and levels of the lines whose maximum is the cost. A unit with a `fixed` output needs one point."""
    steps = np.diff(output)
    if (steps < 0).any() or not (steps.any() or (fixed and output.size)):
        raise ValueError("a piecewise linear cost needs two or more points with rising outputs")
    distinct = np.append(True, steps > 0)
    if np.abs(np.diff(cost)[steps == 0]).max(initial=0) > _rounding(output[distinct], cost[distinct]):
        raise ValueError("the piecewise linear cost has two values for one output")
    if not steps.any():
        return np.array([[0.0], cost[:1]])
    corners = _corners(output := output[distinct], cost := cost[distinct])
    slope = np.diff(cost[corners]) / np.diff(output[corners])
    return np.array([slope, cost[corners[1:]] - slope * output[corners[1:]]])


def _corners(output: Floats, cost: Floats) -> list[int]:
    """The points of the lower convex hull, less those that only rounding sets off from a straight stretch."""

    def height(left: int, middle: int, right: int) -> float:
        return float(cost[middle] - np.interp(output[middle], output[[left, right]], cost[[left, right]]))

    hull: list[int] = []
    for k in range(output.size):
        while len(hull) > 1 and height(hull[-2], hull[-1], k) > 0:
            hull.pop()
        hull.append(k)
    rounding = _rounding(output, cost)
    corners = hull[:1]
    for middle, right in pairwise(hull[1:]):
        left = corners[-1]
        dented = right - left > 2  # a point between them has been dropped
        if not dented or max(abs(height(left, k, right)) for k in range(left + 1, right)) > rounding:
            corners.append(middle)
    corners.append(hull[-1])
    if (cost - np.interp(output, output[corners], cost[corners])).max() > rounding:
        raise ValueError("the piecewise linear cost is not convex")
    return corners


def _rounding(output: Floats, cost: Floats) -> float:
    """How far rounding can lift a point above the line through two others. Whole outputs are taken as exact."""
    steepest = np.abs(np.diff(cost) / np.diff(output)).max(initial=0)
    digits = _last_digit(cost) + steepest * (_last_digit(output) % 1)
    return float(np.clip(digits, _LEAST_ROUNDING * np.ptp(cost), _MOST_ROUNDING * np.ptp(cost)))


def _last_digit(values: Floats) -> float:
    return next((10.0**-places for places in range(12) if (values.round(places) == values).all()), 0.0)
