"""Column generation on an LP, as rounds of the drivers' loop.

The master's mixture is the point. The best prices, with the blocks' own multipliers at those prices, are its dual.
"""

from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from decomp.drivers.columns.hull import Points
from decomp.drivers.coordination import Rounds
from decomp.drivers.dantzig_wolfe.generation import Generation, State
from decomp.drivers.linked import LinkedTask
from qp.arrays import Floats
from qp.check.residuals import allowed_sign

_EARLY = 0.3  # of a solve's rounds, whose prices are too far from the optimal ones to be worth asking again


class _Learnt(NamedTuple):
    """What a solve leaves for a warm start."""

    points: Points
    prices: list[Floats]


def rounds(task: LinkedTask, radius: float) -> Rounds:
    generation = Generation(task, radius)
    master = generation.master
    memo = task.run.memo.about(task.form.blocks.col_start, master.linking.indptr)
    learnt = memo.get("columns")
    guesses = [np.zeros_like(master.unit)] if task.start is None else _resume(generation, *task.start, learnt)
    task.run.info["repeated_prices"] = len(guesses) - 1
    try:
        yield from _search(task, generation, guesses)
    finally:
        own = len(generation.asked) - task.run.info["repeated_prices"]
        kept = int(max(own, len(learnt.prices) if learnt else 0))  # the repeated ones must not pile up in a chain
        memo.keep("columns", _Learnt(master.hull.points(), list(generation.asked)[-kept:]))


def _resume(generation: Generation, x: Floats, y: Floats, learnt: _Learnt | None) -> list[Floats]:
    """Give the master the earlier points that their blocks still allow, and return the prices to begin with.

    If points are lost, the prices that led to them are asked again. They mostly lead to the same bases.
    """
    master, p, lost = generation.master, generation.blocks.problem, False
    for point, present in chain([(x, np.ones(master.hull.size, bool))], learnt.points.layers() if learnt else ()):
        point[master.direct] = x[master.direct]
        point = np.clip(point, p.lower, p.upper)
        broken = present & generation.pricing.outside(point)
        master.add(point, present & ~broken)
        lost |= bool(broken.any())
    earlier = learnt.prices[int(_EARLY * len(learnt.prices)) :] if learnt and lost else []
    return [*(allowed_sign(prices, master.lower, master.upper) for prices in earlier), master.prices_of(y)]


def _search(task: LinkedTask, generation: Generation, guesses: list[Floats]) -> Rounds:
    run, form, master = task.run, task.form, generation.master
    for state in generation.steps(*guesses):
        best, latest = generation.best, generation.latest
        if run.descent is None and np.isfinite(best.bound):
            run.offer_bound(best.bound + form.blocks.problem.offset)
        failed = np.flatnonzero(latest.offers.failed & (latest.offers.bound > -np.inf)).tolist()
        proved = state is State.INFEASIBLE and not failed
        farkas = master.multipliers(latest.offers.y, latest.prices) if proved else None
        point = partial(_point, generation)
        yield task.round(point, latest.offers.iterations, failed, descent=generation.descent, farkas=farkas)


def _point(generation: Generation) -> tuple[Floats, Floats]:
    best, mixture = generation.best, generation.mixture
    return best.offers.x if mixture is None else mixture.x, generation.master.multipliers(best.offers.y, best.prices)
