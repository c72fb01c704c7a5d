"""The master LP: the first stage, and the cuts as a model of the second.

    minimise  c'x + sum of unit_g theta_g   subject to the first stage,  slope'x + unit_g theta_g >= constant,  a box

`unit_g` is the size of group g's costs, so that the cuts reach HiGHS without the probabilities in them.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.drivers.benders.recourse import Cuts
from qp.arrays import Floats, Mask, Sparse, entry_rows
from qp.integer.highs import Mip
from qp.problem import Problem
from qp.run import Run
from qp.simplex.highs import Outcome, Simplex

_TOL = 1e-9
_VALUE_UNITS = 1.0, 2.0**10, 2.0**20  # on values of 1e9, HiGHS may fail or even call a box unbounded
_CROWDED = 5  # cuts for each column; a master with fewer keeps them all
_CUT = np.dtype([("round", int), ("group", int), ("optimality", bool), ("scale", float), ("idle", int)])


class Model(NamedTuple):
    """Cuts as the master has scaled them:  rows @ x + (the group's theta, in an optimality cut) >= constant."""

    cuts: np.ndarray
    rows: Sparse
    constant: Floats


class Master:
    """After an optimal `solve`, `x` is the solution and `value` the model there. `cuts` describes the cuts' rows."""

    def __init__(self, run: Run, first: Problem, units: Floats) -> None:
        self._run, self.first = run, first
        self._scale = _objective_unit(first.c, units)
        self._units = np.where(units > 0, units, self._scale / units.size)
        self._modelled = np.zeros(units.size, bool)  # theta is held at 0 until its group has an optimality cut
        self._cost = np.append(first.c, self._units) / self._scale
        self._rows = sp.csr_array(first.A)  # of the first stage and the cuts, over x alone
        self._lp = Simplex(self._cost, first.A, (first.row_lower, first.row_upper), self._bounds(None, 0), _TOL)
        self._constant, self._y = np.zeros(0), np.zeros(first.shape[0])
        self._coarse = False  # whether the LP's rows are in a larger unit
        self.cuts = np.zeros(0, _CUT)
        self.x, self.value, self.region_binds = np.zeros(first.c.size), -np.inf, False

    def solve(self, centre: Floats | None, radius: float) -> Outcome:
        """Minimise the model within `radius` of `centre`, or without a box. `region_binds` says if it matters."""
        lower, upper = self._bounds(centre, radius)
        with self._run.phase("master"):
            for unit in _VALUE_UNITS:
                outcome = self._solve_in(unit, lower, upper)
                if outcome is not Outcome.FAILED and (outcome is not Outcome.UNBOUNDED or centre is None):
                    break
            if outcome is Outcome.OPTIMAL:
                solution, self._y = self._lp.solution()
                first, n, solution = self.first, self.x.size, unit * solution
                self.x = np.clip(solution[:n], lower[:n], upper[:n])
                self.value = self._scale * float(self._cost @ solution)
                reduced = self._cost[:n] - self._y @ self._rows
                held = ((reduced > _TOL) & (lower[:n] > first.lower)) | ((reduced < -_TOL) & (upper[:n] < first.upper))
                self.region_binds = bool(held.any())
        return outcome

    def add(self, number: int, cuts: Cuts, x: Floats | None) -> int:
        """Take those of a round's cuts that improve the model at `x`, or all of them. Their number."""
        gain = cuts.constant - cuts.slope @ x - self._units * self._model(x) if x is not None else np.inf
        noise = _TOL * self._units + 1e-13 * np.abs(cuts.constant)
        groups = np.flatnonzero((cuts.feasible & (gain > noise)) | self._distinct_conditions(cuts))
        new = np.zeros(groups.size, _CUT)
        new["round"], new["group"], new["optimality"] = number, groups, cuts.feasible[groups]
        rows = cuts.slope[groups]
        owner = entry_rows(rows)
        # A condition of feasibility is never scaled down, so the master meets it at least as well as the block asks.
        length = np.sqrt(np.bincount(owner, rows.data**2, groups.size))
        new["scale"] = np.where(new["optimality"], 1 / self._units[groups], 10 / np.clip(length, 1e-3, 1))
        rows.data *= new["scale"][owner]
        self.adopt(Model(new, rows, new["scale"] * cuts.constant[groups]))
        return groups.size

    def adopt(self, model: Model) -> None:
        """Take cuts that are scaled already."""
        new, rows, constant = model
        with self._run.phase("master"):
            self._lp.add_rows(self._with_theta(rows, new), constant, np.full(new.size, np.inf))
        self._rows, self._constant = sp.vstack([self._rows, rows], format="csr"), np.append(self._constant, constant)
        self.cuts, self._y = np.append(self.cuts, new), np.append(self._y, np.zeros(new.size))
        self._modelled[new["group"][new["optimality"]]] = True

    def model(self) -> Model:
        """A copy of the cuts that bind, or did so in the last round."""
        m = self.first.shape[0]
        kept = np.flatnonzero((self.cuts["idle"] == 0) | (self._y[m:] != 0))
        return Model(self.cuts[kept], self._rows[m + kept], self._constant[kept])

    def values(self, points: Floats) -> Floats:
        """The model at each row of `points`; infinite if it violates a row of the first stage or a condition."""
        first, m, optimality = self.first, self.first.shape[0], self.cuts["optimality"]
        activity = self._rows @ points.T
        needed = self._constant[:, None] - activity[m:]
        excess = [first.row_lower[:, None] - activity[:m], activity[:m] - first.row_upper[:, None], needed[~optimality]]
        groups = np.where(optimality, self.cuts["group"], -1)
        theta = [needed[groups == g].max(axis=0, initial=-np.inf) for g in range(self._units.size)]
        return np.where((np.vstack(excess) > _TOL).any(axis=0), np.inf, points @ first.c + self._units @ theta)

    def completed(self, x: Floats) -> Floats:
        """A first-stage point with its least thetas."""
        return np.append(x, self._model(x))

    def with_integers(self, offset: float) -> Mip:
        """The master with the first stage's integrality and without a box, in the units of the objective."""
        first, m = self.first, self.first.shape[0]
        own = sp.hstack([first.A, sp.csr_array((m, self._units.size))])
        rows = sp.vstack([own, self._with_theta(self._rows[m:], self.cuts)], format="csr")
        integer = np.pad(first.integer, (0, self._units.size))
        return Mip(self._scale * self._cost, rows, self._sides(), self._bounds(None, 0), integer, offset)

    def prune(self, patience: int) -> None:
        """Delete the optimality cuts that have been slack at the end of more than `patience` rounds in a row."""
        m = self.first.shape[0]
        self.cuts["idle"] = np.where(self._lp.basic()[1][m:], self.cuts["idle"] + 1, 0)
        kept = (self.cuts["idle"] <= patience) | ~self.cuts["optimality"]
        crowded = np.count_nonzero(self.cuts["optimality"]) > _CROWDED * self._cost.size
        if not kept.all() and (crowded or self.first.integer.any()):  # each cut slows every node of a search
            self._lp.delete_rows(m + np.flatnonzero(~kept))
            rows = np.append(np.ones(m, bool), kept)
            self._rows, self._y = self._rows[rows], self._y[rows]
            self.cuts, self._constant = self.cuts[kept], self._constant[kept]

    def multipliers(self) -> tuple[Floats, Floats]:
        """Those of the first stage's rows, and the cuts' weights; a group's optimality cuts weigh 1 together."""
        y, weights = self._in_given_units(self._scale * self._y)
        optimality = np.flatnonzero(self.cuts["optimality"])
        groups = self.cuts["group"][optimality]
        weights[optimality] += 1e-200  # so that a group too improbable for the LP's tolerance gets its cuts' mean
        weights[optimality] /= np.bincount(groups, weights[optimality])[groups]
        return y, np.where(weights > 1e-100, weights, 0.0)

    def farkas(self) -> tuple[Floats, Floats]:
        """After `INFEASIBLE`, the proof's weights of the first stage's rows and of the cuts."""
        y, weights = self._in_given_units(self._lp.ray)
        return y, weights * ~self.cuts["optimality"]

    def direction(self) -> Floats:
        """After `UNBOUNDED`, a first-stage direction in which the model falls for ever."""
        direction = self._lp.ray[: self.x.size]
        return direction / (np.abs(direction).max(initial=0) or 1.0)

    def _solve_in(self, unit: float, lower: Floats, upper: Floats) -> Outcome:
        """Solve with all values in this unit, which leaves the multipliers as they are."""
        if unit > 1 or self._coarse:
            self._lp.set_row_bounds(*(side / unit for side in self._sides()))
        self._coarse = unit > 1
        self._lp.set_bounds(lower / unit, upper / unit)
        return self._lp.solve(self._run.check_limits)

    def _sides(self) -> tuple[Floats, Floats]:
        open_ends = np.full(self.cuts.size, np.inf)
        return np.append(self.first.row_lower, self._constant), np.append(self.first.row_upper, open_ends)

    def _with_theta(self, rows: Sparse, cuts: np.ndarray) -> Sparse:
        """The rows of some cuts, with a 1 for the theta of each optimality cut."""
        own = cuts["optimality"]
        ends, start = rows.indptr[1:][own], rows.indptr + np.append(0, np.cumsum(own))
        columns = np.insert(rows.indices, ends, self.x.size + cuts["group"][own])
        return sp.csr_array((np.insert(rows.data, ends, 1.0), columns, start), (cuts.size, self._cost.size))

    def _in_given_units(self, y: Floats) -> tuple[Floats, Floats]:
        m = self.first.shape[0]
        return y[:m], np.maximum(y[m:], 0.0) * self.cuts["scale"]

    def _bounds(self, centre: Floats | None, radius: float) -> tuple[Floats, Floats]:
        lower, upper = self.first.lower, self.first.upper
        if centre is not None:
            lower, upper = np.maximum(lower, centre - radius), np.minimum(upper, centre + radius)
        free = np.where(self._modelled, np.inf, 0.0)
        return np.append(lower, -free), np.append(upper, free)

    def _model(self, x: Floats) -> Floats:
        """The least theta of each group that the cuts allow at `x`."""
        bound = self._constant - (self._rows @ x)[self.first.shape[0] :]
        theta, optimality = np.full(self._units.size, -np.inf), self.cuts["optimality"]
        np.maximum.at(theta, self.cuts["group"][optimality], bound[optimality])
        return theta

    @staticmethod
    def _distinct_conditions(cuts: Cuts) -> Mask:
        """The feasibility cuts; of those with one slope, as sibling scenarios often give, only the strongest."""
        chosen = np.zeros(cuts.feasible.size, bool)
        groups = np.flatnonzero(~cuts.feasible)
        if groups.size:
            groups = groups[np.argsort(-cuts.constant[groups], kind="stable")]
            fingerprint = cuts.slope[groups] @ np.random.default_rng(0).uniform(1, 2, cuts.slope.shape[1])
            chosen[groups[np.unique(fingerprint, return_index=True)[1]]] = True
        return chosen


def _objective_unit(c: Floats, units: Floats) -> float:
    """A typical cost, but low enough that most groups' costs stay clear of the LP's tolerance."""
    costs = np.abs(np.append(c, units.sum()))
    typical = np.median(costs[costs > 0]) if costs.any() else 1.0
    return float(min(typical, units.sum() or typical))
