"""What the affine scaling methods share: options, the step length, and the way from estimates to a status.

A method is a generator of estimates for a standard form. It ends only if it breaks down.
"""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from qp.arrays import Floats
from qp.check.residuals import Point
from qp.classic.affine.normal_equations import Cholesky, ConjugateGradients, NormalEquations
from qp.classic.affine.standard_form import StandardForm, standard_form
from qp.linalg.preconditioners import KINDS
from qp.ray_search import RaySearch
from qp.run import NEAR, Run
from qp.settings import Preset, require_between, require_choice

WARM_MARGIN = 1e-2  # how far inside its bounds a warm start is put, in the scaled form
_PATIENCE = 60  # iterations without progress
_RESTORATIONS = 10  # projections; each gains about a digit
# In a restoring projection, each column moves in proportion to its room: its distance from its bounds.
_MOST_ROOM = 1e3  # more would leave the other columns no digits
_ROOM_OF_MISS, _LEAST_ROOM = 1e-3, 1e-30  # let a column leave its bound while the rows are missed, and keep D positive
_LONG_STEP = 0.9
_SAFE_STEP = 0.6  # up to 2/3, the estimates are known to converge on degenerate problems too


@dataclass(frozen=True)
class StepOptions:
    """`step` is the fraction of the way to the boundary: by default 0.9, and 0.6 in a second attempt if that stalls.

    `start="paper"` takes the paper's first point and constants, on the unscaled problem.
    """

    step: float | None = None
    start: str = "least-squares"

    PAPER: ClassVar[Preset] = {"start": "paper"}

    def __post_init__(self) -> None:
        if self.step is not None:
            require_between("step", self.step, 0, 1)
        require_choice("start", self.start, ("least-squares", "paper"))


@dataclass(frozen=True)
class AffineOptions(StepOptions):
    """`linear_solver` is "direct" or "pcg"; the latter uses `preconditioner`."""

    linear_solver: str = "direct"
    preconditioner: str = "setiono"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("linear_solver", self.linear_solver, ("direct", "pcg"))
        require_choice("preconditioner", self.preconditioner, KINDS)


class Estimate(NamedTuple):
    """An iteration's point, with guesses at a Farkas vector and at an improving ray.

    `merit` is a measure of the method's own that falls while it makes progress.
    """

    x: Floats
    y: Floats
    merit: float
    farkas: tuple[Floats, ...] = ()
    ray: Floats | None = None


Start = tuple[Floats, Floats] | None
Method = Callable[[StandardForm, NormalEquations, Start, float], Iterator[Estimate]]  # the number is the step


def solve_flat(run: Run, options: AffineOptions, method: Method) -> None:
    """Run a method on the problem as one matrix."""
    with run.phase("setup"):
        form = standard_form(run.problem, scale=options.start != "paper")
        direct = options.linear_solver == "direct"
        system = Cholesky(run, form.A) if direct else ConjugateGradients(run, form.A, options.preconditioner)
    iterate(run, form, system, method, options.step)


def iterate(run: Run, form: StandardForm, system: NormalEquations, method: Method, step: float | None) -> None:
    """Follow a method to a status: from the warm start if there is one, and afresh if that leads nowhere."""
    empty = np.diff(form.A.indptr) == 0
    if run.offer_infeasible(form.multipliers(np.where(empty, form.b, 0))):
        return
    attempts: list[tuple[Start, float]] = [(None, step)] if step else [(None, _LONG_STEP), (None, _SAFE_STEP)]
    if run.start is not None:
        run.offer(*run.start)
        attempts.insert(0, (form.image(*run.start[:2]), step or _LONG_STEP))
    if not form.c.size:
        run.offer(form.point(form.c), np.zeros(run.problem.shape[0]))
    with np.errstate(all="ignore"):
        for start, fraction in attempts:
            if run.solved or not form.c.size:
                return
            _follow(run, form, system, method(form, system, start, fraction))
            if run.descent is not None and not run.solved:
                # The ray proves nothing without a feasible point. Positive costs make the search for one bounded.
                search = dataclasses.replace(form, c=np.ones(form.c.size))
                _follow(run, form, system, method(search, system, None, fraction))


def _follow(run: Run, form: StandardForm, system: NormalEquations, estimates: Iterator[Estimate]) -> None:
    """Offer and log estimates until they settle the problem, stall, or find a ray that lacks a feasible point."""
    lowest, idle, descent, rays = np.full(2, np.inf), 0, run.descent, RaySearch(run, project=False)
    nearest, least_lack = None, NEAR
    for iteration, estimate in enumerate(estimates, 1):
        if not np.isfinite(estimate.x.sum() + estimate.y.sum()):
            break
        point = run.offer(form.point(estimate.x), form.multipliers(estimate.y))
        if estimate.ray is not None and not run.solved:
            run.offer_descent(form.direction(estimate.ray))
        for farkas in estimate.farkas:
            if not run.solved and form.b @ farkas > 0:
                run.offer_infeasible(form.multipliers(farkas))
        if (lack := point.error if descent is None else point.primal_residual) < least_lack:
            nearest, least_lack = point, lack
        rays.watch(iteration, point)
        steps, system.steps = system.steps, 0
        run.log(point, steps)
        if run.solved or run.descent is not descent:
            return
        measures = np.array([point.error, estimate.merit])
        better = measures < 0.95 * lowest
        lowest, idle = np.where(better, measures, lowest), 0 if better.any() else idle + 1
        if idle > _PATIENCE or estimate.merit < 1e-30:
            break
    rays.conclude()
    if nearest is not None:
        _restore(run, form, system, nearest)


def _restore(run: Run, form: StandardForm, system: NormalEquations, point: Point) -> None:
    """Project a point that is good but for its rows onto them, again and again, as each projection may cross bounds.

    An estimate is only as feasible as the last normal equations were accurate, and their scaling grows extreme.
    """
    x = form.image(point.x, point.y)[0]
    for _ in range(_RESTORATIONS):
        if run.solved or not np.isfinite(miss := np.abs(form.b - form.A @ x).max(initial=0)):
            return
        run.check_limits()
        system.scale(np.minimum(x, form.upper - x).clip(max=_MOST_ROOM) + _ROOM_OF_MISS * miss + _LEAST_ROOM)
        x = system.project(x, form.b)[0].clip(0, form.upper)
        run.offer(form.point(x), point.y)


def boundary(value: Floats, change: Floats) -> float:
    """The longest step along `change` that keeps the positive `value` from turning negative."""
    fastest = float(np.max(-change / value, initial=0))
    return 1 / fastest if fastest > 0 else np.inf


def least_squares(form: StandardForm, system: NormalEquations) -> tuple[Floats, Floats]:
    """The shortest x with Ax = b, and the y with the shortest reduced costs."""
    system.scale(np.ones(form.c.size))
    return system.project(np.zeros(form.c.size), form.b)[0], system.project(-form.c, 0.0)[1]
