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
from decomp.drivers.augmented.coupling import Coupling
from decomp.drivers.augmented.penalty import AdaptivePenalty, Position
from decomp.drivers.augmented.quadratic import BlockQPs, QuadraticOptions
from decomp.drivers.coordination import Rounds, Task, coordinate
from decomp.drivers.linked import LinkedTask
from decomp.parallel.workers import Workers
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats
from qp.run import Run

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
    target = plain = blocks.outputs + blocks.prices / penalty
    while True:
        w = blocks.solve(target, coupling.penalty)
        answer = anderson.record(w, coupling.penalty * (target - w))
        z, u, y = _agreed(coupling, answer)
        yield blocks.report(y, u, w - z, answer.prices - u)
        if anderson.misled:  # a plain round never raises the residual
            target = plain
            continue
        if (factor := blocks.shortfall()) > 1:
            answer = anderson.set_penalty(adaptive.rescale(factor))
        elif not options.paper and adaptive.due(blocks.rounds, anderson.residual):
            position = Position(w, answer.prices, z, u)
            answer = anderson.set_penalty(adaptive.restart(blocks.rounds, position, task.latest))
        plain = _target(answer, coupling.penalty, relaxation)
        mixed = anderson.extrapolate()
        target = plain if mixed is None else _target(mixed, coupling.penalty, relaxation)


def _agreed(coupling: Coupling, answer: Answer) -> tuple[Floats, Floats, Floats]:
    """The next plain target as allocations, prices that agree among the blocks, and the rows' multipliers for those."""
    shift = answer.prices / coupling.penalty
    nearest, y = coupling.project(s := answer.allocations - shift)
    agreed = nearest - s
    return answer.allocations + shift - agreed, coupling.penalty * agreed, y


def _target(answer: Answer, penalty: Floats, relaxation: float) -> Floats:
    return answer.outputs + relaxation * (answer.allocations - answer.outputs) + answer.prices / penalty
