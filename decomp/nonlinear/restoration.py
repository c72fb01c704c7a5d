"""The way back to the constraints when the line search fails: Newton's method on

    |g(v)|^2 / 2 + mu logarithms(v) + sqrt(mu) |v - start|^2 / 2,

where the last term is relative to the start's size, and mu falls whenever little is left to gain.
"""

from collections.abc import Iterator

import numpy as np

from decomp.nonlinear.barrier import Barrier, Iterate, Values
from decomp.nonlinear.line_search import LineSearch, advance_z
from decomp.nonlinear.newton import NewtonSystem, Step

_FIRST_MU = 1e-2  # as a fraction of |g|^2, which the barrier must not outweigh
_LAST_MU = 1e-16  # by then the square root's pull is spent too
_LITTLE = 1e-2  # a step that promises this fraction of |g|^2 or less lowers mu


def towards_feasibility(barrier: Barrier, system: NewtonSystem, search: LineSearch, start: Values) -> Iterator[Values]:
    """Ever less infeasible points. They end at a local minimum of the violation."""
    count = max(1, barrier.bounded.size)
    mu = min(1.0, _FIRST_MU * float(start.residual @ start.residual) / count)
    nearness = 1 / np.maximum(1, np.abs(start.v)) ** 2
    point = Iterate(start, np.zeros(start.residual.size), mu / start.distance)

    def merit(at: Values) -> float:
        drift = nearness @ (at.v - start.v) ** 2
        return float(at.residual @ at.residual + np.sqrt(mu) * drift) / 2 + mu * barrier.logarithms(at)

    while mu * count > _LAST_MU * min(1.0, squares := float(point.values.residual @ point.values.residual)) > 0:
        here, anchor = point.values, np.sqrt(mu) * nearness
        gradient = mu * barrier.repulsion(here) + anchor * (here.v - start.v)
        curvature = barrier.gather(point.z / here.distance) + anchor
        hessian, sides = barrier.hessian(here.v, -here.residual, 0.0), Step(-gradient, -here.residual)
        dv = system.step(here.v, hessian, curvature, sides, np.sqrt(squares), softness=1.0).v
        slope = float((gradient + barrier.transposed_product(here.v, here.residual)) @ dv)
        for length in search.reach(here, dv, mu) * 0.5 ** np.arange(30):
            trial = search.attempt(here.v + length * dv)
            if trial and merit(trial) <= merit(here) + 1e-4 * length * slope and search.differentiable(trial):
                point = Iterate(trial, point.y, advance_z(barrier, point, dv, trial, mu))
                yield trial
                break
        if point.values is here or -slope < max(_LITTLE * min(squares, np.sqrt(mu)), mu * count):
            mu /= 10
