"""The subproblem contract, kept by the predictor-corrector method with a warm active-set start.

A driver changes a block's costs a little from round to round, so the last active set is usually right or nearly so,
and its factor still serves. Those steps are tried first; the interior-point method starts a block, and takes over
when the active set has changed too much. A `Batch` does this for many blocks in one kernel call.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from qp.arrays import Ints, Sparse
from qp.problem import Problem
from qp.subproblem.resolve.kernels import advance
from qp.subproblem.resolve.layout import lay_out

_BUDGET = 5e7  # operations in one kernel call: a few hundredths of a second
_FINEST = 1e-11  # a tolerance that rounding still allows


class Batch:
    """See `qp.subproblem.contract`. The blocks need not be in order.

    For a batch of one block, `orders` may suggest orders of pivots, which spares the search if one of them is good.
    """

    def __init__(self, problem: Problem, G: Sparse, block: Ints, orders: Sequence[Ints] = ()) -> None:
        self._given = problem, G, block, orders

    def set_up(self) -> Iterator[None]:
        """Scale and analyse the blocks, with a pause after each short stretch of work."""
        self._state, self._heavy = yield from lay_out(*self._given)
        (m, n), exchange = self._given[0].shape, self._state.exchange
        self.c, self.proximal, self.x, self.z = (vector[:n] for vector in exchange[1:])
        self.target, self.penalty, self.Gx, _ = (vector[n + m :] for vector in exchange[1:])
        self.y, blocks = exchange.multiplier[n : n + m], self._state.blocks
        self.converged, self.iterations, self.effort = np.zeros(blocks.size, bool), blocks["steps"], blocks["work"]

    def seed(self) -> None:
        """Begin the next solve with the active set of `x`, `y` and `z`."""
        self._state.blocks["seeded"] = True

    def solve(self, tol: float) -> Iterator[None]:
        """Solve every block, with such pauses too."""
        state, k = self._state, 0
        while (k := advance(*state, k, max(float(tol), _FINEST), _BUDGET)) < state.blocks.size:
            if k in self._heavy:
                self._heavy[k].solve(state.vectors)
            yield
        self.converged[:] = state.blocks["converged"]
