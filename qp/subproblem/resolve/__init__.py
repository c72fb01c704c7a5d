"""The subproblem contract, kept by the predictor-corrector method with a warm active-set start.

A driver changes a block's costs a little from round to round, so the last active set is usually right or nearly so,
and its factor still serves. Those steps are tried first; the interior-point method starts a block, and takes over
when the active set has changed too much. A `Batch` does this for many blocks in one kernel call.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from qp.arrays import Ints, Sparse
from qp.problem import Problem
from qp.subproblem.contract import Analyses
from qp.subproblem.resolve.kernels import advance, hand_over
from qp.subproblem.resolve.layout import lay_out

_BUDGET = 5e7  # operations in one kernel call: a few hundredths of a second
_FINEST = 1e-11  # a tolerance that rounding still allows


class Batch:
    """See `qp.subproblem.contract`. The blocks need not be in order.

    For a batch of one block, `orders` may suggest orders of pivots, which spares the search if one of them is good.
    What the matrices alone decide is looked up in `analyses`, and entered there.
    """

    def __init__(
        self, problem: Problem, G: Sparse, block: Ints, orders: Sequence[Ints] = (), analyses: Analyses | None = None
    ) -> None:
        self._given, self._hints = (problem, G, block), (orders, analyses)

    def set_up(self) -> Iterator[None]:
        """Scale and analyse the blocks, with a pause after each short stretch of work."""
        problem, G, block = self._given
        (m, n), lone = problem.shape, np.diff(G.indptr) == 1
        # A row of G with one entry needs no unknown of its own, as its penalty can join that column's weight.
        self._place, self._entry = n + m + np.cumsum(~lone) - 1, np.ones(lone.size)
        self._place[lone], self._entry[lone] = (part[G.indptr[:-1][lone]] for part in (G.indices, G.data))
        if lone.any():
            G, block = G[np.flatnonzero(~lone)], np.delete(block, n + m + np.flatnonzero(lone))
        self._state, self._heavy = yield from lay_out(problem, G, block, *self._hints)
        exchange, blocks = self._state.exchange, self._state.blocks
        self.c, self.x, self.z = exchange.term[:n], exchange.value[:n], exchange.multiplier[:n]
        self.y, self.proximal = exchange.multiplier[n : n + m], np.zeros(n)
        self.target, self.penalty, self.Gx = np.zeros((3, lone.size))
        self.converged, self.iterations, self.effort = np.zeros(blocks.size, bool), blocks["steps"], blocks["work"]

    def seed(self) -> None:
        """Begin the next solve with the active set of `x`, `y` and `z`."""
        self._state.blocks["seeded"] = True

    def solve(self, tol: float) -> Iterator[None]:
        """Solve every block, with such pauses too."""
        state, k = self._state, 0
        hand_over(state.exchange, self.proximal, self._place, self._entry, self.target, self.penalty)
        while (k := advance(*state, k, max(float(tol), _FINEST), _BUDGET)) < state.blocks.size:
            if k in self._heavy:
                self._heavy[k].solve(state.vectors)
            yield
        self.converged[:] = state.blocks["converged"]
        np.multiply(self._entry, state.exchange.value[self._place], out=self.Gx)
