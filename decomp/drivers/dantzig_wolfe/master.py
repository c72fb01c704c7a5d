"""The restricted master: the best mixture of the points and rays that the blocks have offered.

    minimise    c'x + (centre + radius)'p - (centre - radius)'q        x = weights @ vectors, and the direct columns
    subject to  lower <= Bx + p - q <= upper,   each block's weights of points sum to 1,   weights, p, q >= 0

The multipliers of the first rows are the prices, which p and q keep within `radius` of `centre`. The root's columns,
and those that are in no block's row, are direct: they enter as they are, and the root's own rows are part of B.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.drivers.columns.hull import Hull
from decomp.structure.splitting import LinkedForm
from qp.arrays import Floats, Mask, Sparse, entry_rows
from qp.check.certificates import support
from qp.check.residuals import allowed_sign
from qp.integer.highs import Mip
from qp.run import Run
from qp.simplex.highs import Outcome, Simplex

_TOL = 1e-9
_PATIENCE = 20  # solves for which an unused column stays
_CROWDED = 3  # columns for each row; a master with fewer keeps them all


class Mixture(NamedTuple):
    """A solution of the master. It meets the linking rows unless it is `boxed_in`, and so needs p or q."""

    x: Floats
    value: float
    prices: Floats
    block_values: Floats  # a point of a block improves the master if it costs less than this at the prices
    boxed_in: bool


class Master:
    """Each row of B is divided by its `unit`, and prices refer to the rows so scaled. `scale` is a typical cost."""

    def __init__(self, run: Run, form: LinkedForm) -> None:
        self._run, blocks, p = run, form.blocks, form.blocks.problem
        self._block_rows, self._links = p.shape[0], form.links
        self._own = own = np.arange(blocks.row_start[int(blocks.nodes[0] == 0)])  # the root's rows
        B = sp.vstack([blocks.linking, p.A[own]], format="csr")
        self.unit = np.sqrt(B.power(2).sum(axis=1) / np.diff(B.indptr))
        self.linking = sp.csr_array(sp.diags_array(1 / self.unit) @ B)
        self.lower = np.append(form.link_lower, p.row_lower[own]) / self.unit
        self.upper = np.append(form.link_upper, p.row_upper[own]) / self.unit
        self.direct = np.flatnonzero((blocks.nodes[blocks.col_block] == 0) | (abs(p.A).sum(axis=0) == 0))
        self.scale = float(np.median(np.abs(p.c[p.c != 0]))) if p.c.any() else 1.0
        self.hull, self.bounds, self._integer = Hull(blocks.col_start, self.linking), (p.lower, p.upper), p.integer
        self._entries = sp.csr_array(self.linking[:, self.direct].T)  # of each direct column
        one = sp.eye_array(self.unit.size)
        fixed = sp.vstack([self._entries, one, -one], format="csr")
        self._fixed, ones = fixed.shape[0], np.ones(len(blocks))
        self._row_bounds = np.append(self.lower, ones), np.append(self.upper, ones)
        self._lp = Simplex(
            np.zeros(0), sp.csr_array((ones.size + self.unit.size, 0)), self._row_bounds, (ones[:0],) * 2, _TOL, True
        )
        self._lp.add_columns(self._padded(fixed))
        self._allowed: Mask = np.zeros(0, bool)

    def prices_of(self, y: Floats) -> Floats:
        """The prices among multipliers of all rows of the linked form."""
        prices = np.append(y[self._block_rows :], y[self._own]) * self.unit
        return allowed_sign(prices, self.lower, self.upper)

    def multipliers(self, of_blocks: Floats, prices: Floats) -> Floats:
        """Those of all rows of the linked form."""
        y = np.append(of_blocks, (prices / self.unit)[: self._links])
        y[self._own] = (prices / self.unit)[self._links :]
        return y

    def dual_value(self, cost: Floats, prices: Floats) -> float:
        """What the linking rows and the direct columns add to the blocks' values in the Lagrangian bound."""
        lower, upper = (bound[self.direct] for bound in self.bounds)
        reduced = cost[self.direct] - self._entries @ prices
        usable = allowed_sign(reduced, lower, upper)
        if (np.abs(reduced - usable) > 10 * _TOL * (self.scale + abs(self._entries) @ np.abs(prices))).any():
            return -np.inf
        return float(support(prices, self.lower, self.upper).sum() + support(usable, lower, upper).sum())

    def restrict(self, lower: Floats, upper: Floats) -> None:
        """Use only the points and rays that keep these bounds."""
        self.bounds, self._allowed = (lower, upper), np.zeros(0, bool)

    def add(self, x: Floats, wanted: Mask, ray: bool = False) -> int:
        """Take the parts of `x` that belong to the `wanted` blocks, unless they are known. Their number."""
        x, before = x.copy(), self.hull.members.size
        x[self.direct] = 0.0
        if count := self.hull.add(x, wanted, ray):
            self._lp.add_columns(self._member_columns(slice(before, None)))
        return count

    def lacking(self) -> Mask:
        """The blocks that have no point within the bounds."""
        members = self.hull.members
        return np.bincount(members["owner"][self._usable() & ~members["ray"]], minlength=self.hull.size) == 0

    def solve(self, cost: Floats, centre: Floats, radius: float) -> Mixture | Outcome:
        """The best mixture, or why there is none."""
        hull, links, lp = self.hull, centre.size, self._lp
        with self._run.phase("master"):
            self._purge()
            costs = np.concatenate([cost[self.direct], centre + radius, radius - centre, hull.vectors @ cost])
            lp.set_costs(costs / self.scale)
            lp.set_bounds(*self._column_bounds(np.inf))
            if (outcome := lp.solve(self._run.check_limits)) is not Outcome.OPTIMAL:
                return outcome
            values, y = lp.solution()
            members = hull.members
            members["weight"] = values[self._fixed :].clip(0)
            members["idle"] = np.where(members["weight"] > 0, 0, members["idle"] + 1)
            prices = allowed_sign(self.scale * y[:links], self.lower, self.upper)
            boxed_in = bool((values[self.direct.size : self._fixed] > _TOL).any())
            return Mixture(self.spread(values), float(costs @ values), prices, self.scale * y[links:], boxed_in)

    def descent(self) -> Floats | None:
        """After `UNBOUNDED`, the direction in which the objective falls, unless it needs p or q."""
        ray = self._lp.ray
        return None if (ray[self.direct.size : self._fixed] > _TOL).any() else self.spread(ray)

    def spread(self, values: Floats) -> Floats:
        """The point that values of the master's columns stand for."""
        x = values[self._fixed :] @ self.hull.vectors
        x[self.direct] = values[: self.direct.size]
        return x

    def variances(self) -> Floats:
        """How much the points of the last mixture differ in each column."""
        hull = self.hull
        weights = hull.members["weight"] * ~hull.members["ray"]
        return (weights @ hull.vectors.power(2) - (weights @ hull.vectors) ** 2).clip(0)

    def with_integers(self, cost: Floats) -> Mip:
        """The master without p and q, in which each block that has integer columns takes just one of its points."""
        hull, slacks = self.hull, self._fixed - self.direct.size
        fixed = self._padded(sp.vstack([self._entries, sp.csr_array((slacks, self.unit.size))], format="csr"))
        pure = (hull.per_simplex(self._integer.astype(float)) > 0)[hull.members["owner"]] & ~hull.members["ray"]
        return Mip(
            np.concatenate([cost[self.direct], np.zeros(slacks), hull.vectors @ cost]),
            sp.vstack([fixed, self._member_columns(slice(None))]).T,
            self._row_bounds,
            self._column_bounds(0.0),
            np.concatenate([self._integer[self.direct], np.zeros(slacks, bool), pure]),
        )

    def _padded(self, columns: Sparse) -> Sparse:
        return sp.hstack([columns, sp.csr_array((columns.shape[0], self.hull.size))], format="csr")

    def _member_columns(self, span: slice) -> Sparse:
        """The master's columns for some members, as the rows of a matrix."""
        members = self.hull.members[span]
        shape, places = (members.size, self.hull.size), (np.arange(members.size), members["owner"])
        return sp.hstack([self.hull.images[span], sp.csr_array((1.0 - members["ray"], places), shape)], format="csr")

    def _column_bounds(self, largest_slack: float) -> tuple[Floats, Floats]:
        lower, upper = (bound[self.direct] for bound in self.bounds)
        others = np.append(np.full(2 * self.unit.size, largest_slack), np.where(self._usable(), np.inf, 0.0))
        return np.append(lower, np.zeros(others.size)), np.append(upper, others)

    def _usable(self) -> Mask:
        """The members that keep the bounds. Only those added since the last call are looked at."""
        hull, known = self.hull, self._allowed.size
        if known < hull.members.size:
            lower, upper = (bound.copy() for bound in self.bounds)
            lower[self.direct], upper[self.direct] = -np.inf, np.inf
            vectors, members = hull.vectors[known:], hull.members[known:]
            owner, j = entry_rows(vectors), vectors.indices
            low, high = (np.where(members["ray"][owner] & np.isfinite(b[j]), 0.0, b[j]) for b in (lower, upper))
            outside = np.bincount(owner, (vectors.data < low - _TOL) | (vectors.data > high + _TOL), members.size)
            nonzero = ((lower > _TOL) | (upper < -_TOL)).astype(float)  # a point must have an entry in these columns
            missing = hull.per_simplex(nonzero)[members["owner"]] - np.bincount(owner, nonzero[j], members.size)
            self._allowed = np.append(self._allowed, (outside == 0) & (members["ray"] | (missing == 0)))
        return self._allowed

    def _purge(self) -> None:
        """Drop the members that have long been unused, but no block's last point."""
        members = self.hull.members
        if members.size <= _CROWDED * self._row_bounds[0].size or members["idle"].max() < 2 * _PATIENCE:
            return
        members["idle"][self._lp.basic()[0][self._fixed :]] = 0
        kept = members["idle"] <= _PATIENCE
        usable = self._usable() & ~members["ray"]
        kept |= usable & (np.bincount(members["owner"][usable & kept], minlength=self.hull.size) == 0)[members["owner"]]
        self._lp.delete_columns(self._fixed + np.flatnonzero(~kept))
        self._allowed = self._allowed[kept]
        self.hull.keep(kept)
