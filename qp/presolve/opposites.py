"""Pairs of columns that undo each other, such as the charge and the discharge of a store without losses or costs.

Only their difference matters, so one column takes that over. Left as two, they could grow together without end, and
their multipliers would have no interior.
"""

import numpy as np

from qp.arrays import Floats, Ints, Mask, Sparse
from qp.presolve.structure import Structure, anywhere_in_class
from qp.problem import Problem, derive


class Netting:
    """A pass after which each column that `stays` is its excess over one that `goes`. Points cross it as a `Stage`."""

    def __init__(self, shape: tuple[int, int], stays: Ints, goes: Ints) -> None:
        self.stays, self.goes = stays, goes
        self.rows, self.columns = np.arange(shape[0]), np.delete(np.arange(shape[1]), goes)

    def primal(self, reduced: Floats, ray: bool = False) -> Floats:
        """One column of each pair is 0."""
        x = self._mirrored(reduced)
        for side in (self.stays, self.goes):
            x[side] = np.maximum(x[side], 0.0)
        return x

    def dual(self, x: Floats, reduced_y: Floats, reduced_z: Floats) -> tuple[Floats, Floats]:
        return reduced_y, self._mirrored(reduced_z)

    def farkas(self, reduced: Floats) -> Floats:
        return reduced

    def restrict(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        net = x.copy()
        net[self.stays] -= x[self.goes]
        return net[self.columns], y

    def _mirrored(self, reduced: Floats) -> Floats:
        whole = np.empty(self.columns.size + self.goes.size)
        whole[self.columns] = reduced
        whole[self.goes] = -whole[self.stays]
        return whole


def net_opposites(p: Problem, structure: Structure | None, fewest: float) -> tuple[Problem, Netting] | None:
    """The problem with such pairs netted, unless there are no more than `fewest` and all of them have a limit."""
    eligible = _eligible(p) if structure is None or structure.held is None else _eligible(p) & ~structure.held[1]
    stays, goes = _suspects(p, eligible)
    if goes.size <= fewest and not (np.minimum(p.upper[stays], p.upper[goes]) == np.inf).any():
        return None
    sound = (p.c[stays] == -p.c[goes]) & (abs(p.A[:, stays] + p.A[:, goes]).sum(axis=0) == 0)
    if structure is not None:
        left = np.ones(p.shape[1], np.bool_)
        left[goes] = ~sound | (structure.col_label[stays] != structure.col_label[goes])
        sound = ~anywhere_in_class(left, structure.col_class)[goes]
    if not sound.any():
        return None
    netting = Netting(p.shape, stays[sound], goes[sound])
    return net_again(netting, p.A[:, netting.columns], p)


def net_again(netting: Netting, A: Sparse, p: Problem) -> tuple[Problem, Netting] | None:
    """Net the same pairs, which leads to the matrix `A`; or None, if their bounds or costs no longer allow it."""
    stays, goes, columns, eligible = netting.stays, netting.goes, netting.columns, _eligible(p)
    if not (eligible[stays] & eligible[goes] & (p.c[stays] == -p.c[goes])).all():
        return None
    lower, Q = p.lower.copy(), None if p.Q is None else p.Q[columns][:, columns]
    lower[stays] = -p.upper[goes]
    return derive(p, A=A, Q=Q, c=p.c[columns], lower=lower[columns], upper=p.upper[columns]), netting


def _eligible(p: Problem) -> Mask:
    eligible = (p.lower == 0) & (p.upper > 0)
    return eligible if p.Q is None else eligible & (p.Q.diagonal() == 0)


def _suspects(p: Problem, eligible: Mask) -> tuple[Ints, Ints]:
    """The earlier and the later columns of pairs whose entries and costs give opposite sums, under random weights."""
    key = (np.random.default_rng(0).uniform(1, 2, p.shape[0]) @ p.A + p.c) * eligible
    ordered = np.sort(key)  # far quicker than the search for the pairs themselves, and mostly there are none
    negated, positive = -ordered[ordered < 0][::-1], ordered[ordered > 0]
    shared = negated[np.append(positive, np.inf)[np.searchsorted(positive, negated)] == negated]
    alike = np.flatnonzero(np.isin(np.abs(key), shared))
    one, two = alike[key[alike] > 0], alike[key[alike] < 0]
    _, i, j = np.intersect1d(key[one], -key[two], return_indices=True)
    return np.minimum(one[i], two[j]), np.maximum(one[i], two[j])
