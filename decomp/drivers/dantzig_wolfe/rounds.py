"""Column generation on an LP, as rounds of the drivers' loop.

The master's mixture is the point. The best prices, with the blocks' own multipliers at those prices, are its dual.
"""

from functools import partial

import numpy as np

from decomp.drivers.coordination import Rounds
from decomp.drivers.dantzig_wolfe.generation import Generation, State
from decomp.drivers.linked import LinkedTask
from qp.arrays import Floats


def rounds(task: LinkedTask, radius: float) -> Rounds:
    run, form, generation = task.run, task.form, Generation(task, radius)
    master, p, prices = generation.master, form.blocks.problem, np.zeros_like(generation.master.unit)
    if task.start is not None:
        guess, prices = np.clip(task.start[0], p.lower, p.upper), master.prices_of(task.start[1])
        master.add(guess, ~generation.pricing.outside(guess))
    for state in generation.steps(prices):
        best, latest = generation.best, generation.latest
        if run.descent is None and np.isfinite(best.bound):
            run.offer_bound(best.bound + p.offset)
        failed = np.flatnonzero(latest.offers.failed & (latest.offers.bound > -np.inf)).tolist()
        report = task.round(partial(_point, generation), latest.offers.iterations, failed, descent=generation.descent)
        if state is State.INFEASIBLE and not failed:
            report = report._replace(farkas=form.dual(master.multipliers(latest.offers.y, latest.prices)))
        yield report


def _point(generation: Generation) -> tuple[Floats, Floats]:
    best, mixture = generation.best, generation.mixture
    return best.offers.x if mixture is None else mixture.x, generation.master.multipliers(best.offers.y, best.prices)
