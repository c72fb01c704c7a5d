"""The checks that award `infeasible` and `unbounded`.

A ray passes if it is exact for a matrix whose entries each differ from the problem's by a relative `_BACKWARD`, and
if what it proves stands well clear of rounding. Both conditions ignore the units of rows, columns and objective.
"""

from collections.abc import Iterator

import numpy as np

from qp.arrays import Floats
from qp.check.residuals import Verifier, allowed_sign
from qp.problem import Problem

_BACKWARD = 1e-9
_MARGIN = 1e-7  # relative to the terms that make up the proof
_NOISE_LEVELS = (0.0, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5)


def farkas_vector(verifier: Verifier, candidate: Floats) -> Floats | None:
    """`candidate`, normalised and rid of noise, if it proves that no point is feasible.

    With z = -A'y, every feasible x has 0 = y'Ax + z'x >= the sum of each multiplier times the bound it points at.
    A positive sum is thus a contradiction.
    """
    proof = _farkas_vector(verifier, verifier.problem, candidate)
    if proof is None and (relaxed := verifier.without_far_bounds) is not None:
        return _farkas_vector(verifier, relaxed, candidate)  # noise times such a bound can outweigh the proof
    return proof


def _farkas_vector(verifier: Verifier, p: Problem, candidate: Floats) -> Floats | None:
    for y in _cleaned(allowed_sign(candidate, p.row_lower, p.row_upper), verifier.row_units):
        exact = -(p.A.T @ y)
        size = verifier.magnitudes.T @ np.abs(y)
        z = allowed_sign(exact, p.lower, p.upper)
        terms = np.concatenate([support(y, p.row_lower, p.row_upper), support(z, p.lower, p.upper)])
        if terms.sum() <= 0:
            return None
        error = np.abs(exact - z)
        clear = terms.sum() > _MARGIN * np.abs(terms).sum() + 1e-10 * np.abs(y) @ verifier.row_units
        if clear and (error <= _BACKWARD * size).all() and error.sum() <= 1e-4 * terms.sum():
            return y
    return None


def improving_ray(verifier: Verifier, candidate: Floats) -> Floats | None:
    """`candidate`, normalised and rid of noise, if the objective falls along it for ever and no bound stops it."""
    p = verifier.problem
    for d in _cleaned(_recession(candidate, p.lower, p.upper), 1.0):
        if p.c @ d >= -_MARGIN * (np.abs(p.c) @ np.abs(d)):
            return None
        change = p.A @ d
        error = np.abs(change - _recession(change, p.row_lower, p.row_upper))
        flat = p.Q is None or (np.abs(p.Q @ d) <= _BACKWARD * (abs(p.Q) @ np.abs(d))).all()
        if flat and (error <= _BACKWARD * (verifier.magnitudes @ np.abs(d))).all():
            return d
    return None


def _cleaned(ray: Floats, units: Floats | float) -> Iterator[Floats]:
    """The ray with largest entry 1, and with ever more of its smallest entries dropped."""
    largest = np.abs(ray).max(initial=0)
    if not 0 < largest < np.inf:
        return
    ray = ray / largest
    weight = np.abs(ray) * units
    count = -1
    for level in _NOISE_LEVELS:
        kept = weight > level * weight.max()
        if count != (count := int(kept.sum())):
            yield np.where(kept, ray, 0.0)


def support(multiplier: Floats, lower: Floats, upper: Floats) -> Floats:
    """Each multiplier times the bound that it points at."""
    return multiplier * np.where(multiplier > 0, lower, np.where(multiplier < 0, upper, 0.0))


def _recession(direction: Floats, lower: Floats, upper: Floats) -> Floats:
    return np.where(np.isfinite(np.where(direction < 0, lower, upper)), 0.0, direction)
