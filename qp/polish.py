"""Polishing: a last point is replaced by the solution of the equations that hold on its active set.

A small gap does not make x accurate. Where a bound is active but its multiplier is 0, an error of e in the objective
allows one of sqrt(e) in x. The equations of the active set have no such loss.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Mask, as_sparse, entry_rows
from qp.check.residuals import Point
from qp.linalg.dense import LARGEST_DENSE, DenseLU
from qp.linalg.ldl import LDL
from qp.linalg.scaling import ruiz_scales, typical_size
from qp.problem import Problem

_MOST_ENTRIES, _MOST_FLOPS = 20_000, 2e7  # beyond these, another factorisation is no longer cheap
_MOST_IN_AN_LP = 2000  # entries: an optimal x of an LP is seldom much less accurate than its objective
_DECIDED = 1e-7  # if the smaller of each distance and its multiplier is below this, x is accurate already
_PROXIMAL = 1e-7  # keeps the equations solvable, and their solution near the point where it is not unique
_REFINEMENTS = 5
_GUESSES = 4
_NOISE = 1e-11


def polished(p: Problem, point: Point, needed: bool, always: bool = False) -> Iterator[tuple[Floats, Floats]]:
    """The x and y for a guess at the active set, and for corrections of that guess.

    Unless better points are `needed` or `always` wanted, there are none for a point whose active set leaves no doubt.
    """
    entries = sum(p.shape) + p.A.nnz + (0 if p.Q is None else p.Q.nnz)
    if not p.shape[1] or entries > (_MOST_IN_AN_LP if p.Q is None and not needed else _MOST_ENTRIES):
        return
    system = _Equations(p, point.x)
    value = np.append(point.x, p.A @ point.x) / system.unit
    multiplier = np.append(point.z, point.y) * system.unit / system.objective_unit
    distance = np.where(multiplier > 0, value - system.lower, system.upper - value)
    if not (needed or always) and np.minimum(distance, np.abs(multiplier)).max() <= _DECIDED:
        return
    factors = DenseLU(system.matrix) if system.sign.size <= LARGEST_DENSE else LDL(system.matrix, system.sign)
    if factors.flops > _MOST_FLOPS:
        return
    guess = (distance < np.abs(multiplier)) & (multiplier > 0), (distance < np.abs(multiplier)) & (multiplier < 0)
    # Rows that depend on each other let the multipliers drift far. A start from 0 finds the smallest ones.
    for start in (multiplier, 0 * multiplier)[: 1 + needed]:
        yield from system.solutions(factors, value, start, *guess)


class _Equations:
    """The optimality conditions in units in which the data is near 1. Vectors run over the columns, then the rows."""

    def __init__(self, p: Problem, x: Floats) -> None:
        m, self.n = p.shape
        rows, columns = ruiz_scales(p.A)
        Q = sp.csr_array((self.n, self.n)) if p.Q is None else p.Q
        self.unit = np.append(columns, 1 / rows) * (typical_size(x / columns, power=0.5) or 1.0)
        self.objective_unit = typical_size((np.abs(p.c) + abs(Q) @ np.abs(x)) * self.unit[: self.n], power=0.5) or 1.0
        self.lower, self.upper = (
            np.append(p.lower, p.row_lower) / self.unit,
            np.append(p.upper, p.row_upper) / self.unit,
        )
        self.cost = p.c * self.unit[: self.n] / self.objective_unit
        self.sign = np.repeat([-1, 1], [self.n, m])
        scale = self.unit**-self.sign
        self.matrix = as_sparse(sp.block_array([[-Q / self.objective_unit, p.A.T], [p.A, None]], format="csr"), "K")
        self.matrix.data *= scale[entry_rows(self.matrix)] * scale[self.matrix.indices]

    def solutions(
        self, factors: LDL | DenseLU, value: Floats, multiplier: Floats, low: Mask, high: Mask
    ) -> Iterator[tuple[Floats, Floats]]:
        """Hold the `low` and `high` values at those bounds. Then add violated bounds, and free those that pull."""
        n, K, fixed = self.n, self.matrix, self.lower == self.upper
        for _ in range(_GUESSES):
            held, target = low | high | fixed, np.where(high, self.upper, np.where(low | fixed, self.lower, value))
            unknown = np.append(~held[:n], held[n:])
            if not factors.factor(K.data * (unknown[entry_rows(K)] & unknown[K.indices]), _PROXIMAL * self.sign):
                return
            v, rhs = np.append(target[:n], multiplier[n:] * held[n:]), np.append(self.cost, target[n:])
            for _ in range(_REFINEMENTS):
                v += factors.solve((rhs - K @ v) * unknown)
            yield v[:n] * self.unit[:n], v[n:] * self.objective_unit / self.unit[n:]
            product = K @ v
            reached, pull = np.append(v[:n], product[n:]), np.append(self.cost - product[:n], v[n:])
            new_low = np.where(held, low & (pull > -_NOISE), reached < self.lower - _NOISE)
            new_high = np.where(held, high & (pull < _NOISE), reached > self.upper + _NOISE)
            if (((new_low == low) & (new_high == high)) | fixed).all():
                return
            low, high = new_low, new_high
