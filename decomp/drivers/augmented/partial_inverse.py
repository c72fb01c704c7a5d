"""Spingarn's method of partial inverses (Gossis 1995, section 6.4.2): blocks answer to prices and allocations.

With allocations z that meet the linking constraints and prices u that agree among the blocks, a round is

    w_i = the outputs G_i x of the x that minimises  f_i(x) - u_i'G_i x + |G_i x - z_i|^2 penalty / 2     (6.4.11)
    z   = the projection of  w - u / penalty  on the linking constraints,       u = u + penalty (z - w)

On equations, that takes the prices' mean and removes the allocations' excess, as steps 2 and 3 should. The single
vector  s = z - u / penalty  holds both, since z is its projection; a round is then  s = s + w - z,  and is firmly
nonexpansive in the metric of the penalty. That is the map which Anderson's method accelerates.
"""

from contextlib import closing
from dataclasses import dataclass
from itertools import islice

import numpy as np

from decomp.drivers.augmented.anderson import Anderson
from decomp.drivers.augmented.penalty import SHORTEST, AdaptivePenalty, Position
from decomp.drivers.augmented.quadratic import BlockQPs, QuadraticOptions
from decomp.drivers.coordination import Rounds, Task, coordinate
from decomp.drivers.linked import LinkedTask
from decomp.parallel.workers import Workers
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats
from qp.run import Run
from qp.settings import require_count

_PAPER_PENALTY = 1000.0  # lambda in the thesis' listing
_MEMORY = 10
_WARM_STRETCH = 5  # rounds between restarts, at least: a warm start has less to learn, and each restart ends the memory
_RELAXATION = 1.5  # any factor below 2 converges; a longer step speeds the stretches in which s only drifts


@dataclass(frozen=True)
class Options(QuadraticOptions):
    """See docs/methods/drivers.md."""

    memory: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.memory is not None:
            require_count("memory", self.memory)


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
    coupling, penalty = blocks.coupling, blocks.initial_penalty()
    if options.paper:
        penalty = np.full(penalty.size, float(options.penalty or _PAPER_PENALTY))
    adaptive = AdaptivePenalty(penalty, coupling.members, _WARM_STRETCH if task.start else SHORTEST)
    z, u = blocks.outputs, blocks.prices
    memory = (0 if options.paper else _MEMORY) if options.memory is None else options.memory
    accelerator = _Safeguarded(Anderson(memory, z.size, coupling.members), 1.0 if options.paper else _RELAXATION)
    while True:
        coupling.set_penalty(penalty)
        accelerator.restart(penalty)
        s = z - u / penalty
        while True:
            z = coupling.project(s)[0]
            target = 2 * z - s
            w = blocks.solve(target, penalty)
            move = w - z
            z, y = coupling.project(plain := s + move)
            u, own_prices = penalty * (z - plain), penalty * (target - w)
            yield blocks.report(y, u, w - z, own_prices - u)
            s, residual = accelerator.next(s, move)
            if (factor := blocks.shortfall()) > 1:
                penalty = adaptive.rescale(factor)
                break
            if residual is not None and not options.paper and adaptive.due(blocks.rounds, residual):
                penalty = adaptive.restart(blocks.rounds, Position(w, own_prices, z, u), task.latest)
                break


class _Safeguarded:
    """A plain round never raises the residual. An extrapolation that does is given up for the plain step before it."""

    def __init__(self, anderson: Anderson, relaxation: float) -> None:
        self._anderson, self._relaxation = anderson, relaxation
        self._fallback: tuple[Floats, float] | None = None
        self._root: Floats

    def restart(self, penalty: Floats) -> None:
        self._anderson.forget()
        self._root, self._fallback = np.sqrt(penalty), None

    def next(self, s: Floats, move: Floats) -> tuple[Floats, float | None]:
        """The next state, and the residual of `s` unless `s` is given up."""
        scaled, fallback, self._fallback = self._root * move, self._fallback, None
        residual = float(np.sqrt(self._anderson.group.total(scaled @ scaled)))
        if fallback is not None and not residual <= fallback[1]:
            self._anderson.forget()
            return fallback[0], None
        image = s + self._relaxation * move
        mixed = self._anderson.extrapolate(self._root * image, scaled)
        if mixed is None:
            return image, residual
        self._fallback = image, residual
        return mixed / self._root, residual
