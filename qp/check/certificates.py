"""The checks that award `infeasible` and `unbounded`.

A ray passes if it is exact for a matrix whose entries each differ from the problem's by a relative `_BACKWARD`, and
if what it proves stands well clear of rounding and of the ray's own noise.
"""

from collections.abc import Iterator

import numpy as np

from qp.arrays import Floats
from qp.check.residuals import Verifier, allowed_sign
from qp.problem import Problem

_BACKWARD = 1e-9
_MARGIN, _LEAST_MARGIN = 1e-7, 3e-8  # relative to the terms that make up the proof
_CLEARANCE, _ROUNDING = 1e2, 1e-15  # a proof must be this many times what its errors and rounding could explain
_NOISE_LEVELS = (0.0, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5)


def farkas_vector(
    verifier: Verifier, candidate: Floats, x: Floats | None = None, tol: float = _MARGIN
) -> Floats | None:
    """`candidate`, normalised and rid of noise, if it proves that no point is feasible.

    With z = -A'y, every feasible x has 0 = y'Ax + z'x >= the sum of each multiplier times the bound it points at.
    A positive sum is thus a contradiction. It must be large beside its terms, which may be counted from the bounds
    that are nearest to `x`, as the residuals are. A far origin then hides nothing. A tight `tol` lets a
    smaller contradiction count.
    """
    margin = min(max(3 * tol, _LEAST_MARGIN), _MARGIN)
    proof = _farkas_vector(verifier, verifier.problem, candidate, x, margin)
    if proof is None and (relaxed := verifier.without_far_bounds) is not None:
        return _farkas_vector(verifier, relaxed, candidate, x, margin)  # noise times such a bound can outweigh it
    return proof


def _farkas_vector(verifier: Verifier, p: Problem, candidate: Floats, x: Floats | None, margin: float) -> Floats | None:
    for y in _cleaned(allowed_sign(candidate, p.row_lower, p.row_upper), verifier.row_units):
        exact = -(p.A.T @ y)
        size = verifier.magnitudes.T @ np.abs(y)
        z = allowed_sign(exact, p.lower, p.upper)
        terms = np.concatenate([support(y, p.row_lower, p.row_upper), support(z, p.lower, p.upper)])
        proof, magnitude = terms.sum(), np.abs(terms).sum()
        if proof <= 0:
            return None
        error = np.abs(exact - z)
        backward = np.divide(error, size, out=np.zeros_like(size), where=size > 0).max(initial=0)
        if backward > _BACKWARD or (error - _ROUNDING * size).clip(0).sum() > 1e-4 * proof:
            continue
        noise = verifier.bound_noise * np.abs(np.append(y * verifier.row_units, z))
        proof -= terms[(terms > 0) & (terms <= noise)].sum()  # these bounds may be what rounding has left of a 0
        if proof > margin * magnitude:
            return y
        if x is not None:
            doubt = _CLEARANCE * (backward + _ROUNDING) * (magnitude + size @ np.abs(x))
            moved = verifier.from_origins(x)[0].moved
            start = p.A @ (x - moved)
            demands = np.abs(support(y, p.row_lower - start, p.row_upper - start)).sum()
            if proof > max(doubt, margin * demands, margin * size @ np.abs(moved)):
                return y
    return None


def improving_ray(verifier: Verifier, candidate: Floats) -> Floats | None:
    """`candidate`, normalised and rid of noise, if the objective falls along it for ever and no bound stops it."""
    p = verifier.problem
    candidate = _recession(candidate, p.lower, p.upper)
    if not p.c @ candidate < 0:
        return None
    scale = verifier.column_scales
    for d in _cleaned(candidate, 1 / scale):
        # Each entry may be off by a part of the largest, so a gain that only the tiny ones make is noise.
        if p.c @ d >= -_MARGIN * np.abs(d / scale).max() * (np.abs(p.c) @ (scale * (d != 0))):
            continue
        change = p.A @ d
        error = np.abs(change - _recession(change, p.row_lower, p.row_upper))
        flat = p.Q is None or (np.abs(p.Q @ d) <= _BACKWARD * (abs(p.Q) @ np.abs(d))).all()
        if flat and (error <= _BACKWARD * (verifier.magnitudes @ np.abs(d))).all():
            return d
    return None


def _cleaned(ray: Floats, units: Floats) -> Iterator[Floats]:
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
