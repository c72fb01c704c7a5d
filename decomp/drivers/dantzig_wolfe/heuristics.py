"""Integer points from a mixture that is not one."""

from itertools import cycle

import numpy as np
import scipy.sparse as sp

from decomp.drivers.dantzig_wolfe.generation import Generation
from decomp.structure.splitting import LinkedForm
from qp.arrays import Floats
from qp.integer.run import IntegerRun
from qp.problem import Problem
from qp.simplex.highs import Outcome, Simplex

_NODES = 200  # of HiGHS's search of the restricted master
_PLAYS = (0.1, 0.0, 0.05, 0.3)  # of the size of a value, in turn
_TOL, _WHOLE = 1e-9, 1e-6


class Heuristics:
    """Points are over the columns of `form`, and go to the run."""

    def __init__(self, run: IntegerRun, problem: Problem, form: LinkedForm, generation: Generation) -> None:
        self._run, self._problem, self._form, self._generation = run, problem, form, generation
        self._lp: Simplex | None = None
        self._tried: set[int] = set()
        self._plays = cycle(_PLAYS)

    def search(self, x: Floats) -> None:
        """Look for a point near the mixture `x`, in the way that suits the links."""
        if not self._form.copies.size:
            self._pick_from_master()
        elif (values := self._allowed_by_root(x)) is not None:
            play = next(self._plays)
            if (found := self._hold_copies(values, play)) is not None and play:
                self._hold_copies(found[self._form.col_origin], 0.0)
        if self._run.best is None:  # as for a fixed charge, which can always be paid
            self.complete(np.where(self._form.blocks.problem.integer, np.ceil(x - _WHOLE), x))

    def complete(self, x: Floats) -> Floats | None:
        """Offer `x`, and the user's point with its integer columns and the best continuous ones, which is returned."""
        run, p, x = self._run, self._problem, self._form.primal(x)
        run.offer(x)
        if p.integer.all():
            return None
        bounds = np.where(p.integer, np.round(x), p.lower), np.where(p.integer, np.round(x), p.upper)
        with run.phase("heuristics"):
            if self._lp is None:
                unit = run.verifier.row_units
                rows = sp.diags_array(1 / unit) @ p.A, (p.row_lower / unit, p.row_upper / unit)
                self._lp = Simplex(p.c / self._generation.master.scale, rows[0], rows[1], bounds, _TOL)
            self._lp.set_bounds(*bounds)
            outcome = self._lp.solve(run.check_limits)
        return run.offer(self._lp.solution()[0]).x if outcome is Outcome.OPTIMAL else None

    def _pick_from_master(self) -> None:
        """Let each block take just one of its points."""
        run, master = self._run, self._generation.master
        mip = master.with_integers(self._form.blocks.problem.c)
        with run.phase("heuristics"):
            mip.solve(run.check_limits, 0.0, run.settings.mip_gap, max_nodes=_NODES)
        if mip.points:
            self.complete(master.spread(mip.points[-1]))

    def _hold_copies(self, values: Floats, play: float) -> Floats | None:
        """Solve the blocks with all copies held at `values`, and complete their answer.

        A mean of continuous values often falls just short of what an integer choice needs. So those copies may get some
        `play`, for which they pay the best prices.
        """
        form, master, pricing = self._form, self._generation.master, self._generation.pricing
        blocks, p = form.blocks, form.blocks.problem
        held = blocks.nodes[blocks.col_block] == 0
        held[form.copies] = True
        reach = np.where(held, play * np.maximum(np.abs(values), pricing.size) * ~p.integer, np.inf)
        if (key := hash(np.append(values[held], reach[held]).tobytes())) in self._tried:
            return None
        self._tried.add(key)
        pricing.restrict(np.clip(values - reach, *master.bounds), np.clip(values + reach, *master.bounds))
        gradient = self._generation.best.gradient if reach[held].any() else p.c.copy()
        gradient[master.direct] = 0.0
        offers = pricing.propose(gradient, values, self._generation.gap / len(blocks))
        pricing.restrict(*master.bounds)
        master.add(offers.x, ~offers.failed)
        offers.x[master.direct] = values[master.direct]
        return None if offers.failed.any() else self.complete(offers.x)

    def _allowed_by_root(self, x: Floats) -> Floats | None:
        """Values for the root's columns and their copies that are near the mixture, and keep the root's own rows.

        The integer ones are rounded, or else rounded up. The others move as little as they can, in the sum.
        """
        form, (lower, upper) = self._form, self._generation.master.bounds
        own, root = form.blocks.columns(0), form.blocks.block(0)
        near, one = x[own], sp.eye_array(root.c.size)
        A = sp.block_array([[root.A, None], [one, one], [-one, one]], format="csr")  # over values and their distances
        free = np.full(near.size, np.inf)
        sides = np.concatenate([root.row_lower, near, -near]), np.concatenate([root.row_upper, free, free])
        for rounded in (np.round(near), np.ceil(near - _WHOLE)):
            low, high = (np.where(root.integer, rounded, bound[own]) for bound in (lower, upper))
            bounds = np.append(low, -free), np.append(high, free)
            lp = Simplex(np.repeat([0.0, 1.0], near.size), A, sides, bounds, _TOL)
            if lp.solve(self._run.check_limits) is Outcome.OPTIMAL:
                values = x.copy()
                values[own] = np.where(root.integer, rounded + 0.0, lp.solution()[0][: near.size])
                return np.clip(form.primal(values)[form.col_origin], lower, upper)
        return None
