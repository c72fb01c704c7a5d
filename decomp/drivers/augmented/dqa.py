"""The method of multipliers with a diagonal quadratic approximation (Gossis 1995, section 6.4.1).

The augmented Lagrangian (6.4.2) is  f(x) + phi(Gx),  with

    phi(w) = |s - projection of s on the linking constraints|^2 penalty / 2,       s = w - u / penalty.

Only phi joins the blocks. An inner round replaces it by its gradient and the diagonal of its curvature (6.4.10), and
steps from x towards the blocks' solutions. When little is left to gain, the prices u become minus phi's gradient.
The outputs and prices then jump to Anderson's combination of the last rounds, if that promises enough.
"""

from dataclasses import dataclass

import numpy as np

from decomp.drivers.augmented.coupling import Coupling
from decomp.drivers.augmented.penalty import AdaptivePenalty, Position
from decomp.drivers.augmented.quadratic import BlockQPs, QuadraticOptions
from decomp.drivers.augmented.quadratic_shard import QuadraticShard
from decomp.drivers.coordination import Rounds, coordinate
from decomp.drivers.linked import LinkedTask
from decomp.parallel.workers import Workers
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats
from qp.run import Run
from qp.settings import require_between

_PAPER_PENALTY, _PAPER_EPSILON = 1e5, 1.0  # r and epsilon in the thesis' listing
_PAPER_INNER_ROUNDS = 20  # the thesis' cap, in its discussion of Table 6.1
_INNER_ROUNDS = 4  # the most between two price updates: minimising further for wrong prices is wasted
# The diagonal is doubled if phi curved this much more along a step than it said, and halved if this much less.
_TOO_FLAT, _TOO_STIFF = 1.5, 0.4
_SECANT_STEPS = 8


@dataclass(frozen=True)
class Options(QuadraticOptions):
    """See docs/methods/drivers.md."""

    step: float | None = None
    epsilon: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step is not None and self.step != 1:
            require_between("step", self.step, 0, 1)
        if self.epsilon is not None:
            require_between("epsilon", self.epsilon, 0)


def solve(run: Run, blocks: BlockProblem, workers: Workers, options: Options) -> None:
    coordinate(run, blocks, workers, lambda task: _rounds(LinkedTask(task, options.presolves), options))


class _Shard(QuadraticShard):
    """Keeps the reference point x* of the approximation."""

    _reference: Floats | None = None
    _direction: Floats

    def aim(self, last_step: float) -> tuple[Floats, Floats]:
        """Take the last step, then give each block's slope and curvature of f on the way to its new solution."""
        x, p, starts = self.solver.x, self.blocks.problem, self.blocks.col_start[:-1]
        self._reference = x.copy() if self._reference is None else self._reference + last_step * self._direction
        self._direction = d = x - self._reference
        if p.Q is None:
            return np.add.reduceat(p.c * d, starts), np.zeros(starts.size)
        bent = p.Q @ d
        return np.add.reduceat(p.c * d + self._reference * bent, starts), np.add.reduceat(d * bent, starts)


class _Lagrangian:
    """phi, for the prices `u`."""

    def __init__(self, coupling: Coupling, u: Floats) -> None:
        self.coupling, self.u = coupling, u

    def prices(self, w: Floats) -> tuple[Floats, Floats]:
        """Minus the gradient, and the same as multipliers of the linking rows."""
        s = w - self.u / self.coupling.penalty
        z, y = self.coupling.project(s)
        return self.coupling.penalty * (z - s), y

    def diagonal(self, boost: float) -> Floats:
        """The curvature in each output alone, times `boost`, up to the penalty: that much bounds phi from above."""
        coupling, fraction = self.coupling, self.coupling.metric.fraction
        alone = np.where(coupling.summed, fraction, np.maximum(1 - fraction, 1e-9))
        return coupling.penalty * np.minimum(boost * alone, 1.0)

    def minimum(self, w: Floats, dw: Floats, slopes: tuple[float, float], ends: tuple[Floats, Floats]) -> float:
        """The best step in [0, 1], given f's `slopes` and the prices at both `ends`.

        The derivative is linear, so the first secant is exact, unless an inequality turns active on the way.
        """
        low, high = 0.0, 1.0
        at_low, at_high = slopes[0] - float(ends[0] @ dw), slopes[1] - float(ends[1] @ dw)
        if at_high <= 0 or at_low >= 0:
            return 1.0 if at_high <= 0 else 0.0
        enough = -1e-3 * at_low
        for _ in range(_SECANT_STEPS):
            step = low - at_low * (high - low) / (at_high - at_low)
            slope = slopes[0] + step * (slopes[1] - slopes[0]) - float(self.prices(w + step * dw)[0] @ dw)
            if abs(slope) <= enough:
                break
            if slope > 0:  # halving the other end's value keeps the secants from creeping (the Illinois rule)
                high, at_high, at_low = step, slope, at_low / 2
            else:
                low, at_low, at_high = step, slope, at_high / 2
        return step


def _rounds(task: LinkedTask, options: Options) -> Rounds:
    blocks = BlockQPs(task, options, _Shard)
    coupling, anderson, info = blocks.coupling, blocks.anderson, task.run.info
    coupling.set_penalty(_initial_penalty(blocks, options))
    set_penalty = anderson.set_penalty if anderson.memory else coupling.set_penalty
    phi, adaptive = _Lagrangian(coupling, blocks.prices), AdaptivePenalty(coupling.penalty)
    fixed_step = options.step or (1 / len(task.form.blocks) if options.paper else None)
    epsilon = options.epsilon or (_PAPER_EPSILON if options.paper else None)
    most_inner = _PAPER_INNER_ROUNDS if options.paper else _INNER_ROUNDS if epsilon is None else np.inf
    w, step, boost, inner = blocks.outputs, 0.0, 1.0, 0
    prices, y = phi.prices(w)
    plain: tuple[Floats, Floats] | None = None  # in the round after a jump: the w and u from before it
    info.setdefault("price_updates", 0)
    while True:
        diagonal = phi.diagonal(boost)
        proposal = blocks.solve(w + prices / diagonal, diagonal)
        dw = proposal - w
        own_prices, far_prices = prices - diagonal * dw, phi.prices(proposal)[0]
        yield blocks.report(y, prices, (far_prices - phi.u) / coupling.penalty, own_prices - prices)
        if anderson.memory:
            anderson.record(proposal, own_prices)
        if plain is not None and anderson.misled:
            (w, phi.u), plain = plain, None
            prices, y = phi.prices(w)
            continue
        if fixed_step is None:
            step = _search(blocks, phi, step, w, dw, own_prices, (prices, far_prices))
        feasible = blocks.rounds > 1 and plain is None  # neither the start nor a jump need be, in the blocks
        step, plain = (fixed_step or step) if feasible else 1.0, None
        if not options.paper:
            boost = _reboost(boost, float((prices - far_prices) @ dw), float(dw @ (diagonal * dw)))
        w, inner = w + step * dw, inner + 1
        if (factor := blocks.shortfall()) > 1:
            set_penalty(adaptive.rescale(factor))
        prices, y = phi.prices(w)

        # The inner problem's dual residual and the outer one's primal residual, in the same norm.
        dual, primal = (float(v @ (v / coupling.penalty)) for v in (own_prices - prices, prices - phi.u))
        if inner >= most_inner or (dual <= primal if epsilon is None else np.abs(dw).max(initial=0) <= epsilon):
            phi.u, inner = prices, 0
            info["price_updates"] += 1
            if not options.paper and adaptive.due(blocks.rounds, np.sqrt(dual + primal)):
                position = Position(proposal, own_prices, coupling.project(w - prices / coupling.penalty)[0], prices)
                set_penalty(adaptive.restart(blocks.rounds, position, task.latest))
            if (mixed := anderson.extrapolate()) is not None:
                plain, w, phi.u = (w, phi.u), mixed.outputs, mixed.prices
            prices, y = phi.prices(w)


def _initial_penalty(blocks: BlockQPs, options: Options) -> Floats:
    """A penalty r on a linking row is q r on each of its q outputs."""
    given, coupling = options.penalty or (_PAPER_PENALTY if options.paper else None), blocks.coupling
    if given is None:
        return blocks.initial_penalty()
    return given * np.where(coupling.summed, coupling.total(np.ones(coupling.group.size))[coupling.group], 1.0)


def _search(
    blocks: BlockQPs, phi: _Lagrangian, last: float, w: Floats, dw: Floats, own: Floats, ends: tuple[Floats, Floats]
) -> float:
    """The exact line search on the augmented Lagrangian."""
    slope, curvature = (np.concatenate(part).sum() for part in zip(*blocks.crew.run("aim", last), strict=True))
    # Near the end f's slope is lost in the subproblems' errors, but their optimality bounds it by the blocks' prices.
    far_slope = min(slope + curvature, float(own @ dw))
    return phi.minimum(w, dw, (far_slope - curvature, far_slope), ends)


def _reboost(boost: float, actual: float, modelled: float) -> float:
    """Where many blocks move together the diagonal is too flat, and the line search would cut every step short."""
    if actual > _TOO_FLAT * modelled:
        return 2 * boost
    return max(1.0, boost / 2) if actual < _TOO_STIFF * modelled else boost
