"""The subproblem contract, kept by the predictor-corrector method with a warm active-set start.

A driver changes a block's costs a little from round to round, so the last active set is usually right or nearly so,
and its factor still serves. Those steps are tried first; the interior-point method starts a block, and takes over
when the active set has changed too much. A `Batch` does this for many blocks in one kernel call.
"""

from collections.abc import Iterator

import numpy as np

from qp.arrays import Floats, Ints, Mask, Sparse
from qp.problem import Problem
from qp.subproblem.contract import Answer
from qp.subproblem.resolve.kernels import advance
from qp.subproblem.resolve.layout import lay_out

_BUDGET = 5e7  # operations in one kernel call: a few hundredths of a second
_FINEST = 1e-11  # a tolerance that rounding still allows


class Batch:
    """Independent blocks, each with its own last solution:

        minimise  x'Qx/2 + c'x + sum of proximal_j x_j^2 / 2 + sum of penalty_i ((Gx)_i - target_i)^2 / 2

    `problem` and `G` are block diagonal, and `block` numbers the block of each column, row and row of G. Write the
    data into `c`, `proximal`, `target` and `penalty`, exhaust `solve`, and read `x`, `y`, `z` and `Gx`. A caller that
    must heed limits makes the batch `deferred`, and exhausts `set_up` first.
    """

    def __init__(self, problem: Problem, G: Sparse, block: Ints, deferred: bool = False) -> None:
        self._given = problem, G, block
        if not deferred:
            list(self.set_up())

    def set_up(self) -> Iterator[None]:
        """Scale and analyse the blocks, with a pause after each short stretch of work."""
        self._state, self._heavy = yield from lay_out(*self._given)
        (m, n), exchange = self._given[0].shape, self._state.exchange
        self.c, self.proximal, self.x, self.z = (vector[:n] for vector in exchange[1:])
        self.target, self.penalty, self.Gx, _ = (vector[n + m :] for vector in exchange[1:])
        self.y = exchange.multiplier[n : n + m]

    def solve(self, tol: float) -> Iterator[None]:
        """Solve every block, with such pauses too."""
        state, k = self._state, 0
        while (k := advance(*state, k, max(float(tol), _FINEST), _BUDGET)) < state.blocks.size:
            if k in self._heavy:
                self._heavy[k].solve(state.vectors)
            yield

    @property
    def converged(self) -> Mask:
        return self._state.blocks["converged"] > 0

    @property
    def iterations(self) -> Ints:
        return self._state.blocks["steps"]

    @property
    def operations(self) -> Floats:
        """About how much arithmetic each block's last solve took."""
        return self._state.blocks["work"]


class Subproblem:
    """One block; see `qp.subproblem.contract`."""

    def __init__(self, problem: Problem, G: Sparse) -> None:
        self._problem = problem
        self._batch = Batch(problem, G, np.zeros(sum(problem.shape) + G.shape[0], np.int64))

    def solve(self, c: Floats, penalty: float, proximal: float, tol: float) -> Answer:
        batch, p = self._batch, self._problem
        batch.c[:], batch.penalty[:], batch.proximal[:] = c, penalty, proximal
        for _ in batch.solve(tol):
            pass
        x = np.minimum(np.maximum(batch.x, p.lower), p.upper)
        return Answer(x, batch.y.copy(), batch.z.copy(), bool(batch.converged[0]), int(batch.iterations[0]))
