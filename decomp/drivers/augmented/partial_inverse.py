"""Spingarn's method of partial inverses (Gossis 1995, section 6.4.2): blocks answer to prices and allocations.

A block's target t stands for its allocation plus its price over the penalty. A round is

    w_i = the outputs G_i x of the x that minimises  f_i(x) + |G_i x - t_i|^2 penalty / 2     (6.4.11)
    p   = penalty (t - w),  the prices at which these outputs are the blocks' best
    z   = the projection of  w - p / penalty  on the linking constraints,       t = z + p / penalty

On equations, that takes the prices' mean and removes the allocations' excess, as steps 2 and 3 should. The round moves
t by  z - w,  and is firmly nonexpansive in the metric of the penalty. Anderson's method extrapolates w and p.
"""

from contextlib import closing
from itertools import islice

import numpy as np

from decomp.drivers.augmented.anderson import Answer
from decomp.drivers.augmented.kernels import Metric
from decomp.drivers.augmented.penalty import AdaptivePenalty, Position
from decomp.drivers.augmented.quadratic import BlockQPs, QuadraticOptions
from decomp.drivers.coordination import Rounds, Task, coordinate
from decomp.drivers.linked import LinkedTask
from decomp.parallel.workers import Workers
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats
from qp.run import Run
from qp.runtime.jit import kernel

Options = QuadraticOptions

_PAPER_PENALTY = 1000.0  # lambda in the thesis' listing
_RELAXATION = 1.5  # any factor below 2 converges; a longer step speeds the stretches in which t only drifts


def solve(run: Run, blocks: BlockProblem, workers: Workers, options: Options) -> None:
    coordinate(run, blocks, workers, lambda task: _rounds(LinkedTask(task, options.presolves), options))


def attempt(run: Run, blocks: BlockProblem, workers: Workers, budget: int) -> None:
    """Solve with the default options, but give up after `budget` rounds."""

    def rounds(task: Task) -> Rounds:
        with closing(_rounds(LinkedTask(task, presolve=True), Options())) as endless:
            yield from islice(endless, budget)

    coordinate(run, blocks, workers, rounds)


def _rounds(task: LinkedTask, options: Options) -> Rounds:
    blocks = BlockQPs(task, options)
    coupling, anderson, penalty = blocks.coupling, blocks.anderson, blocks.initial_penalty()
    if options.paper:
        penalty = np.full(penalty.size, float(options.penalty or _PAPER_PENALTY))
    coupling.set_penalty(penalty)
    adaptive = AdaptivePenalty(penalty, coupling.members)
    relaxation = 1.0 if options.paper else _RELAXATION
    target = blocks.outputs + blocks.prices / penalty
    while True:
        w = blocks.solve(target, coupling.penalty)
        answer = anderson.record(w, coupling.penalty * (target - w))
        z, u, y = _agreed(coupling.metric, answer)
        yield blocks.report(y, u, w - z, answer.prices - u)
        if not anderson.misled:  # otherwise the plain step from the answer before follows, which raises no residual
            accepted = answer
            if (factor := blocks.shortfall()) > 1:
                accepted = anderson.set_penalty(adaptive.rescale(factor))
            elif not options.paper and adaptive.due(blocks.rounds, anderson.residual):
                position = Position(w, answer.prices, z, u)
                accepted = anderson.set_penalty(adaptive.restart(blocks.rounds, position, task.latest))
        target = _target(coupling.metric, anderson.extrapolate() or accepted, relaxation)


@kernel
def _agreed(metric: Metric, answer: Answer) -> tuple[Floats, Floats, Floats]:
    """The next plain target as allocations and prices that agree among the blocks, and the rows' multipliers."""
    sums, shifts, rows = answer.gathered[0], answer.gathered[1], metric.lower.size
    z, u, y = np.empty(metric.group.size), np.empty(metric.group.size), np.empty(rows)
    for i in range(rows):  # the prices' mean, as far as the row's bounds allow one
        low, high = metric.lower[i], metric.upper[i]
        asked = min(max(sums[i] - shifts[i], low), high) - shifts[i]
        y[i] = (min(max(asked, low), high) - asked) / metric.totals[i]
    for e in range(z.size):
        g = np.uintp(metric.group[e])
        u[e] = y[g] if metric.group[e] < rows else answer.prices[e] - shifts[g] / metric.inverse[e]
        z[e] = answer.allocations[e] + (answer.prices[e] - u[e]) * metric.inverse[e]
    return z, u, y


@kernel
def _target(metric: Metric, answer: Answer, relaxation: float) -> Floats:
    target = np.empty(metric.group.size)
    for e in range(target.size):
        w = answer.outputs[e]
        target[e] = w + relaxation * (answer.allocations[e] - w) + answer.prices[e] * metric.inverse[e]
    return target
