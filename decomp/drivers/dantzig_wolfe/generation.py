"""Column generation: the master sets prices, and each block answers with its best point or a ray.

For any prices, the blocks' least values and the master's `dual_value` add up to a lower bound, the Lagrangian one. The
best prices so far are the centre of a trust region, which keeps the next ones from swinging between extremes.
"""

from collections import deque
from collections.abc import Generator, Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from decomp.drivers.columns.pricing import Pricing, Proposals
from decomp.drivers.dantzig_wolfe.master import Master, Mixture
from decomp.drivers.linked import LinkedTask
from decomp.drivers.region import TrustRegion
from qp.arrays import Floats
from qp.simplex.highs import Outcome

_GAIN = 1e-12  # relative to a block's terms: a point that gains less is not taken
_PROOF = 1e-7  # relative to the terms: a bound without costs must exceed this to prove that no point is feasible
_LOGGED = 150  # rounds; the points of earlier ones are seldom still in use
_SUSPICIOUS = 6  # widenings of the region, after which the search asks whether the linking rows can be met at all


class State(Enum):
    SEARCHING = auto()
    CONVERGED = auto()  # `mixture` meets the linking rows, and no block can improve it
    INFEASIBLE = auto()  # `latest` proves it, unless a block has no point at all
    RAY = auto()  # `descent` is set
    STUCK = auto()


class Quote(NamedTuple):
    """The blocks' answers to some prices, and the bound that they prove, without the objective's constant."""

    prices: Floats
    gradient: Floats
    offers: Proposals
    bound: float


class Generation:
    """`best` has the highest bound since `steps` began. Integer blocks are solved to within `gap` in all."""

    best: Quote
    latest: Quote

    def __init__(self, task: LinkedTask, radius: float) -> None:
        self.blocks = task.form.blocks
        with task.run.phase("setup"):
            self.master = Master(task.run, task.form)
        self.pricing = Pricing(task, "simplex")
        self.radius, self.gap = radius * self.master.scale, 0.0
        self.mixture: Mixture | None = None
        self.descent: Floats | None = None
        self.asked = deque[Floats](maxlen=_LOGGED)  # the latest prices

    def restrict(self, lower: Floats, upper: Floats) -> None:
        """Narrow the columns' bounds, in the master and in the blocks."""
        self.master.restrict(lower, upper)
        self.pricing.restrict(lower, upper)

    def steps(self, *guesses: Floats) -> Iterator[State]:
        """Start from the best of some prices, and yield after each round. Any state but SEARCHING is the last."""
        cost, self.mixture, quotes = self.blocks.problem.c, None, []
        for prices in guesses:
            quotes.append(self._quote(cost, prices))
            self._absorb(None)
        self.best = max(quotes, key=lambda quote: quote.bound)
        if np.isposinf(self.best.offers.bound).any() or not self._find_first_points():
            yield State.INFEASIBLE if np.isposinf(self.latest.offers.bound).any() else State.STUCK
            return
        region, feasible = TrustRegion(self.best.prices, 1.0), False
        region.radius = self.radius
        state = State.SEARCHING
        while state is State.SEARCHING:
            yield state
            if not feasible and region.radius > 4**_SUSPICIOUS * max(self.radius, self.master.scale / 100):
                feasible = yield from self._meet_the_links()
                if not feasible:
                    yield State.INFEASIBLE
                    return
            state = self._step(cost, region)
            feasible |= self.mixture is not None and not self.mixture.boxed_in
        yield state

    def _step(self, cost: Floats, region: TrustRegion) -> State:
        while (mixture := self.master.solve(cost, region.centre, region.radius)) is Outcome.UNBOUNDED:
            self.descent = self.master.descent()
            if self.descent is not None or not region.widen():
                return State.STUCK if self.descent is None else State.RAY
        if isinstance(mixture, Outcome):
            return State.STUCK
        self.mixture, before = mixture, self.best.bound
        quote = self._quote(cost, mixture.prices)
        if self._absorb(mixture):
            if region.judge(quote.prices, -before, -quote.bound, mixture.value - before):
                self.best = quote
            return State.SEARCHING
        if quote.bound >= before - self.gap - _PROOF * abs(before):
            self.best, region.centre = quote, quote.prices
        if not mixture.boxed_in:
            return State.CONVERGED
        return State.SEARCHING if region.widen() else State.STUCK

    def _meet_the_links(self) -> Generator[State, None, bool]:
        """Minimise the linking rows' violation. False if the blocks prove that it stays positive."""
        master, free = self.master, np.zeros_like(self.blocks.problem.c)
        while isinstance(mixture := master.solve(free, np.zeros_like(master.unit), master.scale), Mixture):
            if not mixture.boxed_in:
                break
            quote = self._quote(free, mixture.prices)
            terms = np.abs(quote.prices) @ (abs(master.linking) @ np.abs(mixture.x))
            if quote.bound > max(_PROOF * (master.scale + terms), mixture.value / 2):
                return False
            if not self._absorb(mixture):
                break
            yield State.SEARCHING
        return True

    def _find_first_points(self) -> bool:
        """A block that was unbounded has given no point, and is asked again without costs. Whether all have one."""
        if self.master.lacking().any():
            self._quote(np.zeros_like(self.blocks.problem.c), np.zeros_like(self.master.unit))
            self._absorb(None)
        return not self.master.lacking().any()

    def _quote(self, cost: Floats, prices: Floats) -> Quote:
        master = self.master
        self.asked.append(prices)
        gradient = cost - prices @ master.linking
        gradient[np.abs(gradient) <= _GAIN * (np.abs(cost) + master.scale)] = gradient[master.direct] = 0.0
        offers = self.pricing.propose(gradient, np.zeros_like(cost), self.gap * bool(cost.any()) / len(self.blocks))
        empty = np.isposinf(offers.bound).any()
        bound = np.inf if empty else float(offers.bound.sum()) + master.dual_value(cost, prices)
        self.latest = Quote(prices, gradient, offers, bound)
        return self.latest

    def _absorb(self, mixture: Mixture | None) -> int:
        """Give the master the latest rays, and the latest points that would improve `mixture`. Their number."""
        master, offers, terms = self.master, self.latest.offers, self.latest.gradient * self.latest.offers.x
        # An unbounded block stops at any point, often a vast one. That is of use only as its first.
        wanted, unbounded = ~offers.failed, master.hull.per_simplex(np.abs(offers.ray)) > 0
        if unbounded.any():
            wanted &= ~unbounded | master.lacking()
        if mixture is not None:
            gain = mixture.block_values - master.hull.per_simplex(terms)
            wanted &= gain > _GAIN * master.hull.per_simplex(np.abs(terms))
        return master.add(offers.x, wanted) + master.add(offers.ray, unbounded, True)
