"""Anderson acceleration on the blocks' answers: the combination of the last few that best fits the linking constraints.

While the blocks' active sets stay the same, a combination of answers whose weights add up to 1 is an answer too. That
holds whatever the penalties were, so the memory outlasts a change of penalty. In an LP the active set leaves outputs
and prices free of each other, so that they get separate weights.

An answer's misfit has a primal side, by which its outputs break the binding constraints, and a dual side, by which its
prices disagree or are put on a slack row. Each is the sum of two orthogonal parts:

                                    primal                              dual
    deviations, one per output      of a column's copies, from their    of a row's prices, from their mean
                                    mean
    levels, one per constraint      a binding row's excess              a slack row's price; a column's total price

Only the levels depend on which rows bind, so only their products are formed anew in each round.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from decomp.drivers.augmented import kernels
from decomp.drivers.augmented.coupling import Coupling
from qp.arrays import Floats, Ints

_REGULARISATION = 1e-8  # relative to the steps, so a steady drift, whose misfits do not differ, is left alone
_WORTH_A_ROUND = 0.7  # a combination is tried if it promises at most this fraction of the last misfit


class Answer(NamedTuple):
    """The blocks' outputs, the prices at which these are their best, and what the linking constraints make of both."""

    outputs: Floats
    prices: Floats
    gathered: Floats  # by constraint, the outputs and  prices / penalty
    allocations: Floats  # the projection of  outputs - prices / penalty;  at a solution they are the outputs
    multipliers: Floats  # of the linking rows, in that projection


class Anderson:
    """Row 0 of each table is the last answer. The other rows are differences of successive answers, in a ring."""

    residual: float  # the length of the last answer's misfit, in the metric of the penalty
    misled: bool  # whether it followed an extrapolation, and fits worse than the answer before. Then all are forgotten

    def __init__(self, coupling: Coupling, memory: int, linear: bool) -> None:
        self._coupling, self.memory, self._linear = coupling, memory, linear
        self._answers = np.zeros((2, memory + 1, coupling.group.size))  # outputs and prices
        self._gathered = np.zeros((2, memory + 1, coupling.groups))
        self._deviations = np.zeros((memory + 1, coupling.group.size))
        self._split = int(np.count_nonzero(~coupling.summed))
        self._products = np.zeros((2, memory + 1, memory + 1))  # of the deviations on each side
        self._squares = np.zeros(memory + 1)
        self._gram: Floats  # the products of whole misfits
        self._last: tuple[Floats, Floats]
        self._count = 0
        self._bound: float | None = None  # the residual before an extrapolation

    @property
    def _known(self) -> int:
        return min(self._count, self.memory + 1)

    def set_penalty(self, penalty: Floats) -> Answer:
        """Change the coupling's metric, and return the last answer as it is seen in the new one."""
        self._coupling.set_penalty(penalty)
        return self._renew(np.arange(self._known))

    def record(self, outputs: Floats, prices: Floats) -> Answer:
        slot = 1 + (self._count - 1) % self.memory if self._count and self.memory else 0
        kernels.enter(self._answers[0], slot, outputs)
        kernels.enter(self._answers[1], slot, prices)
        self._last, self._count = (outputs, prices), self._count + 1
        answer = self._renew(np.array([0, slot] if slot else [0]))
        bound, self._bound = self._bound, None
        self.misled = bound is not None and not self.residual <= bound
        if self.misled:
            self._count = 0
        return answer

    def extrapolate(self) -> Answer | None:
        """The best combination of the answers, unless it promises too little."""
        if self._known < 2:
            return None
        known, gram = self._known, self._gram
        sides = [self._weights(side) for side in gram] if self._linear else 2 * [self._weights(gram[0] + gram[1])]
        weights = np.array(sides)[:, None]
        promised = np.sum(weights @ gram * weights)
        if not self._coupling.members.any(promised < (_WORTH_A_ROUND * self.residual) ** 2):
            return None
        self._bound = self.residual
        outputs, prices = (weights @ self._answers[:, :known])[:, 0]
        return self._answer(outputs, prices, (weights @ self._gathered[:, :known])[:, 0])

    def _answer(self, outputs: Floats, prices: Floats, gathered: Floats) -> Answer:
        metric = self._coupling.metric
        projection = kernels.project(metric, outputs - prices * metric.inverse, gathered[0] - gathered[1])
        return Answer(outputs, prices, gathered, *projection)

    def _renew(self, fresh: Ints) -> Answer:
        """Bring the tables' `fresh` rows and all products up to date, and return the last answer."""
        metric, members, known = self._coupling.metric, self._coupling.members, self._known
        self._gathered[:, fresh] = members.total(kernels.gather_answers(metric, self._answers, fresh))
        squares = kernels.write_deviations(metric, self._answers, self._gathered, fresh, self._deviations)
        products = kernels.products(self._deviations, self._split, fresh, known)
        last = self._answer(*self._last, self._gathered[:, 0].copy())
        table, split = kernels.levels(metric, self._gathered, known, last.multipliers)
        levels = kernels.products(table, split, np.arange(known), known)
        # All members have the same levels, but must not decide by their own rounding.
        misfit = (products[:, 0, 0] + levels[:, 0, 0] / members.size).sum()
        sums = members.total(np.concatenate([products.ravel(), squares, [misfit]]))
        products, self._squares[fresh] = sums[: products.size].reshape(products.shape), sums[products.size : -1]
        self._products[:, fresh, :known], self._products[:, :known, fresh] = products, products.swapaxes(1, 2)
        self._gram, self.residual = self._products[:, :known, :known] + levels, float(sums[-1]) ** 0.5
        return last

    def _weights(self, gram: Floats) -> Floats:
        """1 for the last answer, and for the differences those that take most from its misfit."""
        matrix = gram[1:, 1:] + np.diag(_REGULARISATION * (gram.diagonal()[1:] + self._squares[1 : len(gram)]))
        _, weights, failed = dposv(matrix, gram[0, 1:])
        return np.append(1.0, np.zeros(weights.size) if failed else -weights)
