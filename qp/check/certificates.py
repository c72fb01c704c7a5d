"""The checks that award `infeasible` and `unbounded`.

A ray passes if it is exact for a matrix whose entries each differ from the problem's by a relative `_BACKWARD`, and
if what it proves stands well clear of rounding and of the ray's own noise.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from qp.arrays import Floats
from qp.check.residuals import COST_NOISE, Verifier, allowed_sign
from qp.problem import Problem
from qp.runtime.group import Group

_BACKWARD = 1e-9
_MARGIN, _LEAST_MARGIN = 1e-7, 3e-8  # relative to the terms that make up the proof
_CLEARANCE, _ROUNDING = 1e2, 1e-15  # a proof must be this many times what its errors and rounding could explain
_HAIR = 1e-7  # of the largest row's terms
_PLAY = 1e-3  # of an entry of a ray that is not 0; a mending could otherwise take the whole ray back
_NOISE_LEVELS = (0.0, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5)


def farkas_vector(
    verifier: Verifier, candidate: Floats, x: Floats | None = None, tol: float = _MARGIN
) -> Floats | None:
    """`candidate`, normalised and rid of noise, if it proves that no point is feasible.

    With z = -A'y, every feasible x has 0 = y'Ax + z'x >= the sum of each multiplier times the bound it points at.
    A positive sum is thus a contradiction. It must be large beside its terms, which may be counted from the bounds
    that are nearest to `x`, as the residuals are, or from those nearest to 0, as in a solve that has no point yet.
    A far origin then hides nothing. A tight `tol` lets a smaller contradiction count.
    """
    margin = min(max(3 * tol, _LEAST_MARGIN), _MARGIN)
    proof = _farkas_vector(verifier, verifier.problem, candidate, x, margin, mend=verifier.group.size == 1)
    if proof is None and verifier.group.any(verifier.without_far_bounds):
        relaxed = verifier.without_far_bounds or verifier.problem
        return _farkas_vector(verifier, relaxed, candidate, x, margin)  # noise times such a bound can outweigh it
    return proof


def _farkas_vector(
    verifier: Verifier, p: Problem, candidate: Floats, x: Floats | None, margin: float, mend: bool = False
) -> Floats | None:
    group = verifier.group

    def total(rows: Floats, columns: Floats) -> float:
        return verifier.total(rows, columns=False) + verifier.total(columns, columns=True)

    for y in _cleaned(allowed_sign(candidate, p.row_lower, p.row_upper), verifier.row_units, group):
        pressure, size = verifier.product(y, transposed=True)
        z = allowed_sign(-pressure, p.lower, p.upper)
        terms = support(y, p.row_lower, p.row_upper), support(z, p.lower, p.upper)
        proof, magnitude = total(*terms), total(*map(np.abs, terms))
        if proof <= 0:
            return None
        error = np.abs(pressure + z)
        backward = group.largest(np.divide(error, size, out=np.zeros_like(size), where=size > 0).max(initial=0))
        if backward > _BACKWARD or verifier.total((error - _ROUNDING * size).clip(0), columns=True) > 1e-4 * proof:
            if mend:
                mend, mended = False, _mended_multipliers(verifier, y, pressure, size)
                if (found := _farkas_vector(verifier, p, mended, x, margin)) is not None:
                    return found
            continue
        # A bound this small may be what rounding has left of a 0.
        noise = verifier.bound_noise * np.abs(y * verifier.row_units), verifier.bound_noise * np.abs(z)
        proof -= total(*(term * ((term > 0) & (term <= level)) for term, level in zip(terms, noise, strict=True)))
        if proof > margin * magnitude:
            return y
        if x is not None:
            doubt = _CLEARANCE * (backward + _ROUNDING) * (magnitude + verifier.total(size * np.abs(x), columns=True))
            for at in (x, np.clip(0.0, verifier.problem.lower, verifier.problem.upper)):
                moved = verifier.from_origins(at)[0].moved
                start = verifier.product(at - moved)[0]
                demands = verifier.total(np.abs(support(y, p.row_lower - start, p.row_upper - start)), columns=False)
                if proof > max(doubt, margin * demands, margin * verifier.total(size * np.abs(moved), columns=True)):
                    return y
    return None


def _mended_multipliers(verifier: Verifier, y: Floats, pressure: Floats, terms: Floats) -> Floats:
    """`y` with the moves that take the last `pressure` off the columns that have no bound to bear it.

    In PyPSA's models a column's bounds are rows, whose multipliers can take all of it. That needs few moves, and a
    search may offer many candidates, so the effort is small.
    """
    from qp.check.moves import Ranged, move_into_range  # importing the package must not load Numba

    def signs(fall: Floats, rise: Floats) -> tuple[Floats, Floats]:
        return np.where(np.isfinite(fall), -np.inf, 0.0), np.where(np.isfinite(rise), np.inf, 0.0)

    p = verifier.problem
    values, sums = Ranged(y.copy(), *signs(p.row_upper, p.row_lower)), Ranged(pressure, *signs(p.lower, p.upper))
    move_into_range(verifier.transpose, p.A, values, sums, _BACKWARD / 2 * terms + 1e-300, readings=1)
    return np.where(np.abs(values.value) > _BACKWARD * np.abs(y), values.value, 0.0)  # what rounding leaves of a 0


def shortfalls(p: Problem) -> Floats:
    """How far each row's bounds lie above all that its columns' bounds let it reach; negative if they lie below."""
    from qp.check import kernels, units  # importing the package must not load Numba

    found, unused = np.empty(p.shape[0]), np.empty(0)
    rows, columns = kernels.Side(p.row_lower, p.row_upper, unused), kernels.Side(p.lower, p.upper, unused)
    kernels.fill_shortfalls(units.arrays(p.A), rows, columns, found)
    return found


def improving_ray(verifier: Verifier, candidate: Floats) -> Floats | None:
    """`candidate`, normalised and rid of noise, if the objective falls along it for ever and no bound stops it."""
    p, group, total = verifier.problem, verifier.group, partial(verifier.total, columns=True)
    candidate = _recession(candidate, p.lower, p.upper)
    if not total(p.c * candidate) < 0:
        return None
    scale = verifier.column_scales
    weight = np.abs(p.c) * scale
    # A cost this small, also in the unit of its column, may be what rounding has left of a 0.
    c = p.c * ((np.abs(p.c) >= COST_NOISE) | (weight >= COST_NOISE * group.largest(weight.max(initial=0))))

    def gains(d: Floats) -> bool:
        """Each entry may be off by a part of the largest, so a gain that only the tiny ones make is noise."""
        largest = group.largest(np.abs(d / scale).max(initial=0))
        return max(total(p.c * d), total(c * d)) < -_MARGIN * largest * total(weight * (d != 0))

    for d in filter(gains, _cleaned(candidate, 1 / scale, group)):
        if _meets_nothing(verifier, d, *(image := verifier.product(d))):
            return d
        mended = _mended(verifier, d, *image) if group.size == 1 else None
        if mended is not None and gains(mended) and _meets_nothing(verifier, mended, *verifier.product(mended)):
            return mended / np.abs(mended).max()
    return None


def _meets_nothing(verifier: Verifier, d: Floats, change: Floats, terms: Floats) -> bool:
    """Whether no row and no curvature stops a direction, which makes a `change` of these `terms` in each row."""
    p = verifier.problem
    errors = [(change - _recession(change, p.row_lower, p.row_upper), terms)]
    errors += [] if p.Q is None else [verifier.curvature(d)]
    return not verifier.group.any(not all((np.abs(error) <= _BACKWARD * size).all() for error, size in errors))


def _mended(verifier: Verifier, d: Floats, change: Floats, terms: Floats) -> Floats | None:
    """If rows stop `d` by only a hair, `d` with the tiny entries that pass this on.

    A plant whose output in some hour is 1e-16 of its capacity must export that much, which no method's digits show.
    """
    from qp.check.moves import Ranged, move_into_range  # importing the package must not load Numba

    p = verifier.problem
    misses = np.abs(change - _recession(change, p.row_lower, p.row_upper))
    misses = misses[misses > _BACKWARD * terms]
    if not 0 < misses.max(initial=0) <= _HAIR * terms.max(initial=0):
        return None
    bounds = np.where(d == 0, cone(p.lower, p.upper), d + np.outer([-_PLAY, _PLAY], np.abs(d)))
    values, sums = Ranged(d.copy(), *bounds), Ranged(change, *cone(p.row_lower, p.row_upper))
    allowed = _BACKWARD / 2 * np.maximum(terms, misses.max())
    move_into_range(p.A, verifier.transpose, values, sums, allowed)
    return values.value


def _cleaned(ray: Floats, units: Floats, group: Group) -> Iterator[Floats]:
    """The ray with largest entry 1, and with ever more of its smallest entries dropped."""
    largest = group.largest(np.abs(ray).max(initial=0))
    if not 0 < largest < np.inf:
        return
    ray = ray / largest
    weight = np.abs(ray) * units
    count, heaviest = -1, group.largest(weight.max(initial=0))
    for level in _NOISE_LEVELS:
        kept = weight > level * heaviest
        if count != (count := group.total(int(kept.sum()))):
            yield np.where(kept, ray, 0.0)


def support(multiplier: Floats, lower: Floats, upper: Floats) -> Floats:
    """Each multiplier times the bound that it points at."""
    return multiplier * np.where(multiplier > 0, lower, np.where(multiplier < 0, upper, 0.0))


def _recession(direction: Floats, lower: Floats, upper: Floats) -> Floats:
    return np.where(np.isfinite(np.where(direction < 0, lower, upper)), 0.0, direction)


def cone(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The bounds on a direction that never meets these."""
    return np.where(np.isinf(lower), lower, 0.0), np.where(np.isinf(upper), upper, 0.0)
