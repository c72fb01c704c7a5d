"""Dual affine scaling (Adler, Karmarkar, Resende and Veiga 1989; Birge and Tang 1993, Algorithm 1).

An artificial variable t gives the interior start:

    maximise  b'y - M t   subject to   A'y - t e + s = c,   s > 0

It is dropped once it reaches zero. If the dual has no interior, it stays and tends to zero.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from qp.arrays import Floats
from qp.classic.affine.big_m import HEADROOM, BigM
from qp.classic.affine.dual_point import DualPoint
from qp.classic.affine.iteration import (
    WARM_MARGIN,
    AffineOptions,
    Estimate,
    Start,
    StepOptions,
    least_squares,
    solve_flat,
)
from qp.classic.affine.normal_equations import NormalEquations
from qp.classic.affine.standard_form import StandardForm
from qp.run import Run
from qp.settings import require_between


@dataclass(frozen=True)
class Options(AffineOptions):
    """`big_m` is the first price of the artificial variable; it is raised if it proves too low."""

    big_m: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.big_m is not None:
            require_between("big_m", self.big_m, 0)


# The change of t, given t, the primal estimate x without it, lift and D. The estimate becomes x - dt * lift.
Rule = Callable[[float, Floats, Floats, Floats], float]


def solve(run: Run, options: Options) -> None:
    solve_flat(run, options, partial(big_m_estimates, options, options.big_m))


def big_m_estimates(
    options: StepOptions, price: float | None, form: StandardForm, system: NormalEquations, start: Start, step: float
) -> Iterator[Estimate]:
    """The method itself. In the primal, M is a bound on the sum of x."""
    big_m = BigM(price or HEADROOM * max(form.c.size, np.abs(least_squares(form, system)[0]).sum()))
    return estimates(options, lambda t, x, lift, d: big_m.change(t, x.sum(), x, lift, d), form, system, start, step)


def estimates(
    options: StepOptions, rule: Rule, form: StandardForm, system: NormalEquations, start: Start, step: float
) -> Iterator[Estimate]:
    """The iteration, for any rule that chooses the change of the artificial variable."""
    point, t = _first_point(options, form, system, start)
    while True:
        d = point.scaling()
        system.scale(d)
        x, dy = system.project(point.anchor(d), form.b)  # dy = (A D A')^-1 b, and x = D A' dy
        farkas, lift, dt = (dy, point.y), None, 0.0
        if t > 0:
            lift, pull = system.project(d, 0.0)  # lift = D (e + A' pull), with A lift = 0
            dt = rule(t, x, lift, d)
            x, dy = x - dt * lift, dy - dt * pull
        direction = point.direction(x, dy)
        merit = float(np.abs(point.products(direction)).sum()) + t
        length = step * point.reach(direction)
        if np.isinf(length) and dt < 0:
            length = -2 * t / dt
        if np.isfinite(length):
            point.move(direction, length)
            t += length * dt
        if t < 0:
            point.s, t = point.s - t, 0.0
        yield Estimate(x, point.y, merit, farkas, lift)
        if not np.isfinite(length):
            return


def _first_point(
    options: StepOptions, form: StandardForm, system: NormalEquations, start: Start
) -> tuple[DualPoint, float]:
    """Some y, and a t that makes all its slacks positive."""
    w = np.zeros(form.c.size)
    if start is not None:
        y = start[1]
        reduced = form.c - system.transpose @ y
        w = np.where(np.isfinite(form.upper), np.maximum(-reduced, 0), 0)
        t = 2 * max(-(reduced + w).min(), 0) + WARM_MARGIN
    elif options.start == "paper":
        y = form.b * np.linalg.norm(form.c) / (np.linalg.norm(system.transpose @ form.b) or 1.0)
        reduced = form.c - system.transpose @ y
        t = 2 * np.linalg.norm(reduced) or 1.0
    else:
        y = least_squares(form, system)[1]
        reduced = form.c - system.transpose @ y
        t = 2 * np.abs(reduced).max() + 1
    w += t / np.maximum(form.upper, 1)  # so that u w is no larger than the other products
    return DualPoint(y, reduced + w + t, w, form.upper), np.float64(t)
