"""An iterate on its way along the central path, and the named steps that move it."""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats
from qp.ipm import kernels
from qp.ipm.kernels import Direction, Iterate
from qp.ipm.model import Model
from qp.ipm.newton import NewtonSystem
from qp.ipm.regularisation import Regularisation
from qp.ipm.tuning import TUNING
from qp.runtime.simd import vectors

_NO_WEIGHTS = np.empty(0)


class Progress(NamedTuple):
    """The loop's own estimates of what the check on the original data will find."""

    objective: float
    primal_residual: float
    dual_residual: float
    gap: float
    mu: float
    largest_x: float
    largest_y: float

    @property
    def error(self) -> float:
        errors = (self.primal_residual, self.dual_residual, self.gap)
        return max(errors) if sum(errors) + self.objective * 0 < np.inf else np.inf


class Steps(NamedTuple):
    """The primal and dual step at which a direction meets the boundary; either may exceed 1."""

    primal: float
    dual: float


class Prediction(NamedTuple):
    """The steps along the affine direction, and the mu that they would reach."""

    steps: Steps
    mu: float


class Aim(NamedTuple):
    """What a corrector does to the products t z, over their weights.

    If `low` is `high`, it is Mehrotra's: it aims at that value, and cancels the part `second_order` of the direction's
    second-order term. Otherwise it moves the products of a trial point between the two (Colombo 2007, 3.16), and
    adds `lift` to those whose slack or multiplier would turn negative. No product rises by more than `most` times
    itself.
    """

    low: float
    high: float
    second_order: float = 1.0
    lift: float = 0.0
    most: float = np.inf


class Path:
    """A `bold` path takes steps that overshoot, and closes early. It takes a large problem for those to pay."""

    def __init__(self, model: Model, system: NewtonSystem, tol: float, bold: bool) -> None:
        self.model, self.system = model, system
        pairs = model.data.owner.size
        size, none = model.size, np.empty(0)
        kept_v, kept_z, *at, dv, ds, cv = vectors(size, pairs, size, size, pairs, pairs, size, size, size)
        precision = np.dtype(np.float32 if tol >= TUNING.ordinary_tol and not system.precise else np.float64)
        da, db, ca, cb = (room.view(precision)[:pairs] for room in vectors(*[pairs * precision.itemsize // 8 + 1] * 4))
        self.at, self.direction, self._corrector = Iterate(*at), Direction(dv, ds, da, db), Direction(cv, none, ca, cb)
        self._state = model.data, self.at, system.arrays, self.direction, self._corrector
        self._nowhere = Iterate(none, none, none, none)
        self._kept = self._nowhere._replace(v=kept_v, z=kept_z)
        self._sums = np.zeros((len(model.segments), kernels.SUMS))
        # The last step's drag, by segments until the next measurement sums it over the columns and over the rows.
        self._segment_drags, self._drags = np.zeros(len(model.segments)), [0.0, 0.0]
        self.large = model.group.any(len(model.segments) > 2)
        self.bold = bold and self.large
        self._plan = np.zeros(4 + len(Aim._fields))
        self._free = np.flatnonzero(np.minimum(-model.lower, model.upper)[: model.columns] > TUNING.far_bound)
        self.supple = model.group.any(self._free.size > TUNING.many_free * pairs)  # which caps their restraint
        self.warm = False  # whether it has started near the solution of another problem
        self._first_cost_scale = model.cost_scale
        self.begin(tol)

    def begin(self, tol: float) -> None:
        """Forget all earlier steps, before the iterate is put at a new start."""
        if self.model.cost_scale != self._first_cost_scale:
            self.model.set_cost_scale(self._first_cost_scale)
        self.tol, self._kept_error = tol, np.inf
        self._smallest_size = 1.0
        self._drifting = [False, False]  # whether the dual and the primal residual weigh on the gap
        self._dominant = [False, False]  # whether they alone keep it above the tolerance
        self.lag = 0.0  # the larger one's part of the gap, in the units of mu
        self.clashing = False  # whether the dual objective is above the primal one, as it is on the way to a proof
        self.clashes = 0  # the steps after which it has been far above, with a large dual residual
        self.may_close = False  # whether the products are small enough, and only residuals are left
        self.least_mu, self.overshooting, self.closing = 0.0, False, False
        self.has_overshot = False
        self._harmed = False  # whether such steps have done harm, which ends them
        self._widest_gap = 0.0
        self._regularisation, self.system.hasty = Regularisation(self.system.precise), False
        self.progress = Progress(*[np.inf] * 7)

    @property
    def stranded(self) -> bool:
        """Whether all that is left of the gap is a primal residual times multipliers that have run away."""
        return self.may_close and self._dominant[1] and self.progress.largest_y > TUNING.diverged

    @property
    def products(self) -> float:
        """The part of the gap that mu makes, in the units of the objective."""
        return self.progress.mu * self.model.total_weight * self.model.objective_scale

    @property
    def had_failed_solve(self) -> bool:
        """Whether an inaccurate solve has ever forced the regularisation up."""
        return self._regularisation.raised

    def may_overshoot(self, affine: Steps) -> bool:
        """Whether the step is blocked, and there is time to mend what overshooting leaves."""
        lagging = self.lag > TUNING.lagging * self.progress.mu
        blocked = min(affine) < (TUNING.lagging_blocked_step if lagging else TUNING.blocked_step)
        # Values that run off along a ray need ordinary steps to settle on its direction.
        worth = blocked and self.progress.gap > TUNING.overshoot_gap and self.progress.largest_x < TUNING.far_diverged
        worth &= self._widest_gap > TUNING.near_start  # from nearer, so few pairs block that correctors free them
        # A factor that has needed refinement is losing its digits, and its far moves can undo many steps.
        return worth and self.bold and self.system.missed is None and not (self.closing or self._harmed)

    def measure(self, closing: bool = False) -> Progress:
        """Linearise at the current point. A `closing` step keeps the products t z, and only removes the residuals."""
        model, (rho, delta), self.closing = self.model, self._regularisation.values, closing
        model.sweep(
            kernels.linearise,
            model.data,
            self.at,
            self.system.arrays,
            self.direction,
            model.sharing.others(self.at.v, judging=True),
            rho,
            delta,
            float(closing),
            self._sums,
        )
        sums, maxima = (
            self._sums[:, : kernels.PRIMAL].sum(axis=0),
            self._sums[:, kernels.PRIMAL : kernels.LARGEST].max(axis=0),
        )
        sums[[kernels.LINEAR, kernels.CURVATURE]] -= model.sharing.repeated_objective(model.data.cost, self.at.v)
        extremes = self._sums[:, kernels.LARGEST].reshape(-1, 2).max(axis=0)
        drags = self._segment_drags.reshape(-1, 2).sum(axis=0)
        sums, maxima = model.group.merge(np.append(sums, drags), np.append(maxima, extremes))
        products, linear, curvature, dual_drift, primal_drift, *self._drags = sums.tolist()
        primal, dual, inverse_size, *largest = maxima.tolist()
        self._smallest_size = 1 / inverse_size if inverse_size else 1.0
        value = model.objective_scale * (linear + curvature / 2 if model.quadratic else linear)
        objective = value + model.problem.offset
        # The kernels' maxima can lose a NaN, and so can Python's `max`. These sums and NumPy's keep it.
        gap = model.objective_scale * float(np.abs([products, dual_drift, primal_drift]).max())
        gap /= (size := TUNING.objective_unit * model.objective_scale + min(abs(value), abs(objective)))
        # Multipliers that run away may be on their way to a proof, which closing would hold up. Only a bold
        # path takes that risk.
        closable = self.tol if self.bold else TUNING.closing_floor * self.tol * (largest[1] <= TUNING.diverged)
        self.may_close = model.objective_scale * products < closable * size
        self._drifting = [abs(drift) > TUNING.notable * products for drift in (dual_drift, primal_drift)]
        self._dominant = [
            gap > self.tol and abs(drift) > TUNING.dominant_drift * products for drift in (dual_drift, primal_drift)
        ]
        self.clashing = -primal_drift > products and gap > self.tol
        self.lag = max(abs(dual_drift), abs(primal_drift)) / model.total_weight
        self._harmed |= self.overshooting and self.lag > TUNING.overshot * products / model.total_weight
        self.least_mu = TUNING.below_tol * self.tol * size / (model.objective_scale * model.total_weight)
        self.progress = Progress(objective, primal, dual, gap, products / model.total_weight, *largest)
        self._widest_gap = max(self._widest_gap, gap)
        self._restrain_free_columns()
        return self.progress

    def _restrain_free_columns(self) -> None:
        """Give each the diagonal that a bound at a moderate distance would, which is mu over its square.

        A free column's own pivot is the bare regularisation, and eliminating it would cost the factor nine digits.
        """
        j, diagonal = self._free, self.system.arrays.diagonal
        stiffness = min(TUNING.free_stiffness * self.progress.mu, TUNING.most_stiffness if self.supple else np.inf)
        least = stiffness * self.model.data.weight[j] / (1 + np.abs(self.at.v[j])) ** 2
        diagonal[j] = np.minimum(diagonal[j], -least)

    def predict(self) -> Prediction | None:
        """Factor, and find the affine direction. None is a breakdown."""
        while not self._solve_affine():
            if not self._regularise_more():
                return None
        model = self.model
        model.sweep(
            kernels.finish_affine,
            model.data,
            self.at,
            self.system.arrays,
            self.direction,
            float(self.closing),
            self._sums,
        )
        self._plan[:2] = 0.0
        sums, ratios = model.group.merge(self._sums[:, :2].sum(axis=0), self._sums[:, 2:4].max(axis=0))
        steps, (first, second) = self._steps(*ratios.tolist()), (sums / model.total_weight).tolist()
        primal, dual, mu = min(1.0, steps.primal), min(1.0, steps.dual), self.progress.mu
        return Prediction(steps, max(0.0, mu + primal * first - dual * (mu + first) + primal * dual * second))

    def correct(self, trial: Steps, aim: Aim, weights: Floats = _NO_WEIGHTS) -> None:
        """Find a corrector, and try any `weights` for it."""
        model = self.model
        self._plan[2:] = *trial, *aim
        model.sweep(kernels.aim_corrector, *self._state, self._plan)
        self._plan[:2] = 0.0
        self.system.solve(self._corrector.v)
        model.sweep(kernels.finish_corrector, *self._state, weights, self._sums)

    def try_corrector(self, trial: Steps, aim: Aim, weights: Floats) -> tuple[Floats, Floats]:
        """Find a corrector, and return the steps for each of its weights."""
        model = self.model
        self.correct(trial, aim, weights)
        falls = model.group.largest(-self._sums.min(axis=0)).reshape(2, -1)
        primal, dual = 1 / np.maximum(falls, 1 / TUNING.unlimited_step)
        return (np.minimum(primal, dual),) * 2 if model.quadratic else (primal, dual)

    def retreat(self) -> bool:
        """Whether the direction is too inaccurate to follow, and the next will be found with more regularisation."""
        return self.system.error > TUNING.failed_solve and self._regularise_more()

    def accept(self, primal_weight: float, dual_weight: float) -> None:
        """Add the last corrector to the direction. The next pass over the vectors does the work."""
        self._plan[:2] = primal_weight, dual_weight

    def changes(self) -> tuple[Floats, Floats]:
        """The relative changes of t and z along the direction."""
        direction, corrector = self.direction, self._corrector
        return direction.a + self._plan[0] * corrector.a, direction.b + self._plan[1] * corrector.b

    def advance(self, steps: Steps) -> None:
        """Move along the direction, keeping a copy of the point that is left if it was the best."""
        best = self.progress.error < self._kept_error
        self.has_overshot |= self.overshooting
        self._plan[2:6] = *steps, TUNING.held_at * self.overshooting, TUNING.rebound
        kept = self._kept if best else self._nowhere
        self.model.sweep(kernels.advance, *self._state, self._plan, kept, self._segment_drags)
        self._kept_error = min(self._kept_error, self.progress.error)

    def adapt_regularisation(self, steps: Steps, before: Progress) -> None:
        """Judge the regularisation by the step that has led from `before` to the current point."""
        if self.system.error > 1:
            return
        ending = self.progress.gap < TUNING.endgame_gap and self.tol >= TUNING.ordinary_tol
        ending &= not (self.bold and self.may_close)  # a closing step needs the factor's digits more
        if not (ending and self._regularisation.enter_endgame()):
            harms = [self._weighs_on_gap(k) if self.overshooting else self._held_up(k, steps, before) for k in (0, 1)]
            self._regularisation.relax(harms[0], harms[1], self.system.missed is not None)

    def _held_up(self, side: int, steps: Steps, before: Progress) -> bool:
        """Whether the regularisation of the columns (side 0) or of the rows has kept their residual from falling."""
        now = self.progress
        residual, earlier = (p.primal_residual if side else p.dual_residual for p in (now, before))
        harmless = not self._drifting[side] and residual <= max(
            TUNING.below_tol * self.tol, TUNING.harmless_of_gap * now.gap
        )
        if harmless or residual <= (1 - steps[1 - side] / 2) * earlier:
            return False
        part = slice(self.model.columns, None) if side else slice(self.model.columns)
        move, weight = self._regularisation.values[side] * self.direction.v[part], self.model.data.weight[part]
        worst = (np.abs(move / weight if side else move * weight) / self.system.arrays.size[part]).max(initial=0.0)
        return bool(self.model.group.largest(worst) > TUNING.notable * residual)

    def _weighs_on_gap(self, side: int) -> bool:
        """The same where overshooting hides that residual among its own. Its part of the gap still shows."""
        notable = TUNING.weighty * self.progress.mu * self.model.total_weight
        return abs(self._regularisation.values[side] * self._drags[side]) > notable

    def reprice(self) -> bool:
        """Follow the model to a smaller unit of the costs, if it takes one. The point must then be measured again."""
        model = self.model
        value = abs(self.progress.objective - model.problem.offset) / model.objective_scale
        if value > TUNING.cheap * model.total_weight or (factor := model.reprice(self.at.v)) == 1:
            return False
        self.at.v[model.columns :] *= factor
        self.at.z[:] *= factor
        self._kept_error, self._regularisation = np.inf, Regularisation(self.system.precise)
        self.system.distrust()
        return True

    def tighten(self) -> None:
        """Aim lower, because the check on the original data is harder to pass than the estimates said.

        A bold path does so with its very next step. Any other first mends its residuals at the present mu.
        """
        lower = max(self.tol / TUNING.tightening, TUNING.least_tol)
        if self.bold:
            self.least_mu *= lower / self.tol
        self.tol = lower

    def point(self) -> tuple[Floats, Floats, Floats]:
        """The current x, y and z, unscaled."""
        return self.model.unscaled(self.at.v, self.at.z)

    def best_point(self) -> tuple[Floats, Floats, Floats]:
        best = self._kept if self._kept_error < self.progress.error else self.at
        return self.model.unscaled(best.v, best.z)

    def _regularise_more(self) -> bool:
        missed = self.system.missed
        urgent = missed is not None and (self.system.hasty or self._dominant[missed])
        if raised := self._regularisation.increase(missed if urgent else None):
            self.measure(self.closing)
        return raised

    def _solve_affine(self) -> bool:
        now = self.progress
        # The last steps make short moves, so much more regularisation does them no harm and is the cheapest cure.
        self.system.hasty = self.bold and (self.closing or now.gap < TUNING.hasty_gap)
        floor = max(TUNING.error_of_tol * self.tol, TUNING.error_of_gap * min(now.gap, TUNING.widest_gap))
        # A residual that makes up the gap by itself has to fall, however small it is.
        dual, primal = (TUNING.least_error if dominant else floor for dominant in self._dominant)
        allowed = (
            max(dual, TUNING.error_of_residual * now.dual_residual),
            max(primal, TUNING.error_of_residual * now.primal_residual),
        )
        if not self.system.factor(
            *allowed, self._smallest_size, self._regularisation.usual and now.gap > TUNING.trusting_gap
        ):
            return False
        self.system.solve(self.direction.v)
        return self.system.error < TUNING.failed_solve

    def _steps(self, primal_ratio: float, dual_ratio: float) -> Steps:
        primal, dual = (1 / max(ratio, 1 / TUNING.unlimited_step) for ratio in (primal_ratio, dual_ratio))
        return Steps(*[min(primal, dual)] * 2) if self.model.quadratic else Steps(primal, dual)
