"""Karmarkar and Ramakrishnan's dual method with reciprocal estimates (Gossis 1995, section 4.2 and appendix C).

With an upper bound on every column, an interior dual point is at hand. Each iteration takes an affine scaling step,
and then a step towards the central path, on which the reciprocals of the slacks, times some sigma, are primal
feasible. A primal phase makes the last reciprocal estimate feasible.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from qp.arrays import Floats, Mask
from qp.classic.affine.big_m import HEADROOM
from qp.classic.affine.dual_point import Direction, DualPoint
from qp.classic.affine.iteration import WARM_MARGIN, AffineOptions, Estimate, Start, boundary, least_squares, solve_flat
from qp.classic.affine.normal_equations import NormalEquations
from qp.classic.affine.standard_form import StandardForm
from qp.run import Run
from qp.settings import Preset, require_between, require_choice

_RAISES = 8  # beyond this, the artificial bounds would leave no digits for the solution
_NEGLIGIBLE = 1e-10  # a multiplier that is no reason to raise them
_PRIMAL_STEPS = 25


@dataclass(frozen=True)
class Options(AffineOptions):
    """`bound` is the first upper bound of the columns that have none; it is raised if it proves too low.

    `centring="paper"` fits sigma to |b - Ax|, and goes the fraction `step` of the way to the boundary. "newton" fits it
    so that the objective stays put, and searches the line. `switch` is the relative gain of the dual objective below
    which the primal phase starts. With None, each iteration offers the estimate that its centring step corrects.
    """

    bound: float | None = None
    centring: str = "newton"
    switch: float | None = None

    PAPER: ClassVar[Preset] = {
        "start": "paper",
        "step": 0.9,
        "centring": "paper",
        "bound": 20,
        "switch": 5e-7,
        "linear_solver": "pcg",
        "preconditioner": "none",
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("centring", self.centring, ("newton", "paper"))
        for name in ("bound", "switch"):
            if getattr(self, name) is not None:
                require_between(name, getattr(self, name), 0)


def solve(run: Run, options: Options) -> None:
    run.info.update(dual_iterations=0, primal_iterations=0)
    solve_flat(run, options, partial(_estimates, options))


def _estimates(
    options: Options, form: StandardForm, system: NormalEquations, start: Start, step: float
) -> Iterator[Estimate]:
    x, y = start or least_squares(form, system)
    unlimited = np.isinf(form.upper)
    bounds = np.full(x.size, options.bound or HEADROOM * max(1.0, np.abs(x).max()), dtype=float)
    for _ in range(_RAISES):
        point = _first_point(options, form, system, y, bounds, start is not None)
        capped = yield from _within_bounds(point, options, form, system, step)
        # The columns with no bound of their own go first, so that a ray among them comes to stand out.
        bounds[unlimited | ~capped[unlimited].any()] *= HEADROOM
        start = None


def _within_bounds(
    point: DualPoint, options: Options, form: StandardForm, system: NormalEquations, step: float
) -> Generator[Estimate, None, Mask]:
    """Algorithm A. It ends if artificial upper bounds turn out to bind, and returns their columns."""
    switch, info = options.switch, system.run.info
    while True:
        before = form.b @ point.y - point.u @ point.w
        d = point.scaling()
        system.scale(d)
        ascent = point.direction(*system.project(point.anchor(d), form.b))
        gap = float(np.abs(point.products(ascent)).sum())
        point.move(ascent, step * point.reach(ascent))
        reciprocal, x = _centre(point, form, system, options.centring, step)
        capped = (point.u < form.upper) & (point.w > 100 * point.s)  # within a hundredth of an artificial bound
        # If x grows with the artificial bounds, it comes ever closer to a ray.
        ray = system.project(np.where(np.isinf(form.upper), x, 0), 0.0)[0] if capped.any() else None
        info["dual_iterations"] += 1
        yield Estimate(x if switch is None else reciprocal, point.y, gap / point.u.max(), (ascent.dy, point.y), ray)
        if gap < 0.1 * (point.u[capped] @ point.w[capped]) and point.w[capped].max() > _NEGLIGIBLE:
            return capped
        if switch is not None and form.b @ point.y - point.u @ point.w - before < switch * abs(before):
            for x in _primal_phase(reciprocal, point.u, form, system, step):
                info["primal_iterations"] += 1
                yield Estimate(x, point.y, gap / point.u.max())
            switch /= 10  # the pair was not good enough, so the dual phase goes on


def _first_point(
    options: Options, form: StandardForm, system: NormalEquations, y: Floats, bounds: Floats, warm: bool
) -> DualPoint:
    upper = np.minimum(form.upper, bounds)
    if options.start == "paper" and not warm:
        norms = np.sqrt(system.transpose.power(2).sum(axis=1))
        norms[norms == 0] = 1
        w = 2 * (np.max(np.abs(form.c) / norms) or 1.0) * norms
        return DualPoint(0 * y, form.c + w, w, upper)
    # The slacks of the central path for this y:  s - w = c - A'y  and  mu/s + mu/w = u.
    reduced = form.c - system.transpose @ y
    mu = WARM_MARGIN if warm else bounds.max() * (1 + np.abs(reduced).mean())
    ratio, half = mu / upper, np.abs(reduced) / 2
    smaller = ratio + ratio**2 / (np.hypot(half, ratio) + half)
    return DualPoint(y, smaller + np.maximum(reduced, 0), smaller + np.maximum(-reduced, 0), upper)


def _centre(
    point: DualPoint, form: StandardForm, system: NormalEquations, centring: str, step: float
) -> tuple[Floats, Floats]:
    """Algorithm B in the dual phase, which is Newton's step for  (b'y - u'w) / sigma + sum log s + sum log w.

    Returns the reciprocal estimate, and the same after its correction to Ax = b.
    """
    d = point.scaling()
    system.scale(d)
    anchor, reciprocals = point.anchor(d), (point.s - point.w) * d  # 0 and 1/s where w << s; u and -1/w where s << w
    affine, ascent = system.project(anchor, form.b)
    lift, pull = system.project(reciprocals, 0.0)
    products = point.products(point.direction(affine, ascent))
    if centring == "paper":
        image = form.A @ reciprocals
        sigma = (form.b - form.A @ anchor) @ image / (image @ image)
    else:
        sigma = products @ products / products.sum()
    if not 0 < sigma < np.inf:
        sigma = np.sqrt(np.mean(products**2))
    x = affine + sigma * lift
    newton = Direction(ascent / sigma + pull, x / sigma - 1 / point.s, (point.u - x) / sigma - 1 / point.w)
    length = step * point.reach(newton)
    if centring == "newton" or np.isinf(length):
        rates = point.products(newton)
        slope = rates @ rates + rates.sum()  # of the first term; Newton's step has the slope |rates|^2 in all
        trials = min(length, 8.0) * 0.7 ** np.arange(12)
        length = max(trials, key=lambda trial: trial * slope + np.log1p(-trial * rates).sum())
    point.move(newton, length)
    return anchor + sigma * reciprocals, x


def _primal_phase(
    x: Floats, upper: Floats, form: StandardForm, system: NormalEquations, step: float
) -> Iterator[Floats]:
    """Algorithm B, step 3: affine scaling steps towards Ax = b."""
    x = np.clip(x, 1e-15 * upper, (1 - 1e-15) * upper)
    for _ in range(_PRIMAL_STEPS):
        system.scale(np.minimum(x, upper - x) ** 2)
        dx = system.project(x, form.b)[0] - x
        length = min(1.0, step * boundary(x, dx), step * boundary(upper - x, -dx))
        x = x + length * dx
        yield x
        if length == 1:
            return
