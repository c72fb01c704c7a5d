"""Barnes' primal affine scaling with a big-M start (Gossis 1995, section 4.3).

An artificial column a = b - A x0 makes any interior x0 feasible:

    minimise  c'x + M t   subject to   Ax + a t = b,   0 < x < u,   t > 0

The column is dense, so it stays out of the normal equations and costs one more solve.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from qp.arrays import Floats
from qp.classic.affine.big_m import HEADROOM, BigM
from qp.classic.affine.iteration import WARM_MARGIN, AffineOptions, Estimate, Start, boundary, least_squares, solve_flat
from qp.classic.affine.normal_equations import NormalEquations
from qp.classic.affine.standard_form import StandardForm
from qp.run import Run
from qp.settings import Preset, require_between

_PAPER_PRICE = 1e6
_CANCELLED, _ROUNDING = 1e-8, 1e-14  # a direction this small beside the last reduced costs, or the costs, is noise


@dataclass(frozen=True)
class Options(AffineOptions):
    """`radius` asks for the short step to the ellipsoid of that radius. `big_m` is the first value of M."""

    radius: float | None = None
    big_m: float | None = None

    PAPER: ClassVar[Preset] = {"start": "paper", "step": 0.9999}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.big_m is not None:
            require_between("big_m", self.big_m, 0)
        if self.radius is not None:
            require_between("radius", self.radius, 0, 1)
            if self.step is not None:
                raise ValueError("give either step or radius, not both")


def solve(run: Run, options: Options) -> None:
    solve_flat(run, options, partial(_estimates, options))


def _estimates(
    options: Options, form: StandardForm, system: NormalEquations, start: Start, step: float
) -> Iterator[Estimate]:
    x, t = _first_point(options, form, system, start), 1.0
    room, column = form.upper - x, form.b - form.A @ x
    price = _PAPER_PRICE if options.start == "paper" else HEADROOM * (1 + (1 + np.abs(form.c)) @ x)
    big_m = BigM(options.big_m or price)
    y, zero = np.zeros(form.b.size), np.zeros(x.size)
    while True:
        d = 1 / (1 / x**2 + 1 / room**2)  # x^2, where there is no upper bound
        system.scale(d)
        # y = (A D A')^-1 A D c and dx = -D (c - A'y), found from the last y so that the right-hand side is small
        reduced = form.c - system.transpose @ y
        dx, dy = system.project(-d * reduced, 0.0)
        y, ray, dt, pull = y + dy, dx, 0.0, 0 * y
        if t > 0:
            lift, pull = system.project(zero, column)
            dt = big_m.change(t, column @ y, dx, lift, d)
            dx, y = dx - dt * lift, y - dt * pull
        rates, artificial_rate = np.append(-dx / x, dx / room), -dt / t if t > 0 else 0.0
        length = _length(rates, artificial_rate, step, options.radius)
        if t == 0 and np.abs(rates).sum() < _CANCELLED * (np.abs(reduced) @ np.sqrt(d)):
            length = 0.0  # the direction is the error of one large solve; the next starts from the new y
        elif t == 0 and np.abs(rates).sum() < _ROUNDING * ((np.abs(form.c) + np.abs(reduced)) @ x):
            length = np.inf  # no step can gain anything
        if np.isfinite(length):
            t = t + length * dt if length * artificial_rate < 1 - 1e-12 else 0.0
            dx = length * dx
            dx += _drift_correction(system, form.b - form.A @ (x + dx) - t * column, x + dx, room - dx)
            x, room = x + dx, room - dx
        yield Estimate(x, y, float(np.abs(rates).sum() + t), (pull,), ray)
        if not np.isfinite(length):
            return


def _length(rates: Floats, artificial_rate: float, step: float, radius: float | None) -> float:
    """The step length, given the relative rates at which the distances to the bounds fall."""
    if radius is not None:
        return radius / np.hypot(np.linalg.norm(rates), artificial_rate)
    return 1 / np.max([rates.max() / step, artificial_rate])  # the artificial variable may go all the way


def _drift_correction(system: NormalEquations, residual: Floats, x: Floats, room: Floats) -> Floats:
    """Long steps magnify the rounding error in A dx = 0. This takes it back, going at most half way to a bound."""
    fix, _ = system.project(np.zeros(x.size), residual)
    return fix * min(1, boundary(x, fix) / 2, boundary(room, -fix) / 2)


def _first_point(options: Options, form: StandardForm, system: NormalEquations, start: Start) -> Floats:
    if start is not None:
        x, margin = start[0], WARM_MARGIN
    elif options.start == "paper":
        x, margin = np.ones(form.c.size), 1.0
    else:
        x = least_squares(form, system)[0]
        margin = max(1.0, np.abs(x).max())
    inside = np.minimum(margin, form.upper / 2)
    return np.clip(x, inside, form.upper - inside)
