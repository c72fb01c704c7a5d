"""The master problem as a QP, as small as the hull allows.

With the violation written as t = offset + r + p - q, the Huber function is the least of a QP, and so is the master:

    minimise    f(x) - shift't + (slope / width) |r|^2 / 2 + slope sum(p + q)        x = weights @ vectors
    subject to  link_lower <= Bx - t <= link_upper,   the weights of each simplex sum to 1,   weights, p, q >= 0

The multipliers of its first rows are the prices. A row that has the same price all over the hull, because it is slack,
or because all points agree on it, is left out and charged at that price. So is a p or q that cannot become positive.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.drivers.smoothed_penalty.penalty import Penalty
from qp.arrays import Floats, Ints, Sparse, as_sparse, entry_rows
from qp.problem import Problem, derive

_BLANK = Problem([0.0])


class Mixture(NamedTuple):
    """The master's unknowns: the weights of the points, simplex by simplex, and then those that stand alone."""

    owner: Ints  # the simplex of each point
    cost: Floats
    curvature: Sparse | None
    effect: Sparse  # of each unknown, which is a column, on the linking rows
    lower: Floats
    upper: Floats  # 1 for a point


class Program:
    """`lower` and `upper` bound the linking rows' `effect` less their violation beyond the offset."""

    def __init__(self, mixture: Mixture, lower: Floats, upper: Floats, penalty: Penalty) -> None:
        self._mixture, self._bounds, self._penalty = mixture, (lower, upper), penalty
        least, most = (self._excess(activity) for activity in _ranges(mixture))
        self._prices = self._price(least)
        self._rows = rows = np.flatnonzero(self._prices != self._price(most))
        self._prices[rows] = 0.0
        above, below = np.flatnonzero(most[rows] > penalty.width), np.flatnonzero(least[rows] < -penalty.width)
        self._row_of = np.concatenate([np.arange(rows.size), above, below])  # for each r, p and q
        self._sign = np.repeat([1.0, 1.0, -1.0], [rows.size, above.size, below.size])
        self.problem = self._assemble()

    def read(self, x: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
        """From the QP's solution: the mixture's unknowns, the prices, and the violations beyond the offset."""
        values, rest = np.split(x, [self._mixture.cost.size])
        prices, excess = self._prices.copy(), self._excess(self._mixture.effect @ values)
        prices[self._rows] = y[: self._rows.size]
        excess[self._rows] = np.bincount(self._row_of, self._sign * rest, self._rows.size)
        return values, prices, excess

    def orders(self) -> list[Ints]:
        """Two orders of pivots, over the columns and then the rows: with the linking rows early, and with them late.

        The first simplex comes last in both: it is the root's if there is one, which shares rows with all others.
        """
        owner, count, (m, n) = self._mixture.owner, self._mixture.cost.size, self.problem.shape
        alone, links = np.arange(owner.size, count), n + np.arange(self._rows.size)
        short = np.bincount(self.problem.A.indices, minlength=n)[alone] <= 1
        sums = np.arange(n + links.size, n + m)
        simplices = np.append(np.arange(owner.size), sums)[np.argsort(np.append(owner, sums - sums[0]), kind="stable")]
        root, others = np.split(simplices, [np.count_nonzero(owner == 0) + 1])
        first, last = np.append(np.arange(count, n), alone[short]), np.append(alone[~short], root)
        return [np.concatenate([first, *middle, last]) for middle in ((links, others), (others, links))]

    def _excess(self, activity: Floats) -> Floats:
        """The cheapest violation for this activity."""
        penalty, (lower, upper) = self._penalty, self._bounds
        balanced = penalty.shift * penalty.width / penalty.slope  # where the price is 0, unless that is never
        wish = np.where(np.abs(penalty.shift) <= penalty.slope, balanced, np.copysign(np.inf, penalty.shift))
        excess = np.minimum(np.maximum(wish, activity - upper), activity - lower)
        return np.where(np.isfinite(excess), excess, balanced)

    def _price(self, excess: Floats) -> Floats:
        penalty = self._penalty
        balanced = penalty.shift * penalty.width / penalty.slope
        return (balanced - np.clip(excess, -penalty.width, penalty.width)) * (penalty.slope / penalty.width)

    def _assemble(self) -> Problem:
        mixture, penalty, rows, row_of, sign = self._mixture, self._penalty, self._rows, self._row_of, self._sign
        owner, effect, count = mixture.owner, mixture.effect[rows], mixture.cost.size
        ones, linear = np.ones(owner[-1] + 1), np.arange(sign.size) >= rows.size
        i = np.concatenate([entry_rows(effect), row_of, rows.size + owner])
        j = np.concatenate([effect.indices, count + np.arange(sign.size), np.arange(owner.size)])
        values, n = np.concatenate([effect.data, -sign, np.ones(owner.size)]), count + sign.size
        squares = count + np.arange(rows.size)
        Q = sp.csr_array((np.full(rows.size, penalty.slope / penalty.width), (squares, squares)), (n, n))
        if mixture.curvature is not None:
            entries = mixture.curvature.tocoo()
            Q = Q + sp.csr_array((entries.data, entries.coords), (n, n))
        cost = mixture.cost - self._prices @ mixture.effect, penalty.slope * linear - sign * penalty.shift[rows[row_of]]
        return derive(  # convex by construction, whatever rounding does to it
            _BLANK,
            c=np.concatenate(cost),
            A=as_sparse(sp.csr_array((values, (i, j)), (rows.size + ones.size, n)), "A"),
            Q=as_sparse(Q, "Q") if Q.nnz else None,
            row_lower=np.append(self._bounds[0][rows], ones),
            row_upper=np.append(self._bounds[1][rows], ones),
            lower=np.append(mixture.lower, np.where(linear, 0.0, -np.inf)),
            upper=np.concatenate(
                [np.full(owner.size, np.inf), mixture.upper[owner.size :], np.full(sign.size, np.inf)]
            ),
        )


def _ranges(mixture: Mixture) -> tuple[Floats, Floats]:
    """The least and the greatest effect on each linking row that the hull allows."""
    effect, owner = mixture.effect, mixture.owner
    if not effect.nnz:
        return np.zeros(effect.shape[0]), np.zeros(effect.shape[0])
    row, column = entry_rows(effect), effect.indices
    group = np.append(owner, owner.size + np.arange(effect.shape[1] - owner.size))[column]
    starts = np.flatnonzero(np.append(True, (np.diff(group) != 0) | (np.diff(row) != 0)))
    ends = effect.data * mixture.lower[column], effect.data * mixture.upper[column]
    least, most = (
        np.bincount(row[starts], extreme.reduceat(extreme(*ends), starts), effect.shape[0])
        for extreme in (np.minimum, np.maximum)
    )
    return least.astype(float), most.astype(float)
