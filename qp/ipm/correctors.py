"""From the affine direction to the direction and steps that an iteration takes (Colombo 2007)."""

import numpy as np

from qp.arrays import Floats
from qp.ipm.options import Options
from qp.ipm.path import Aim, Path, Steps
from qp.ipm.tuning import TUNING
from qp.runtime.simd import LANES

_FULL_WEIGHT = np.ones(LANES)
_SPREAD = np.linspace(0, 1, LANES)


def choose_steps(path: Path, affine: Steps, affine_mu: float, options: Options, iteration: int) -> Steps:
    """Add correctors to the path's direction, and return the steps to take along it."""
    mu = path.progress.mu
    if mu == 0:  # no inequalities: Newton's step is exact
        return Steps(1.0, 1.0)
    path.overshooting = path.may_overshoot(affine)
    if path.closing:
        return _inside(path, affine)
    if options.correctors == "long-step":
        return _long_step(path, options)
    target = mu * min(1.0, affine_mu / mu) ** TUNING.centring_power  # (3.8)
    least = min(mu, path.least_mu)
    if path.overshooting:
        least = max(least, min(TUNING.lagging_target * path.lag, TUNING.most_rise * mu))
        return _overshoot(path, max(least, min(target, TUNING.overshoot_target * mu)), options)
    target = max(least, target)
    steps = _weighted(path, affine, Aim(target, target), options, (iteration, 0))
    for number in range(1, 1 + _allowed(path, options)):
        if min(steps) >= TUNING.long_enough:
            break
        before = steps
        steps = _weighted(path, steps, _centring(target, options, iteration), options, (iteration, number))
        if steps == before:
            break
    return _inside(path, steps)


def _inside(path: Path, steps: Steps) -> Steps:
    """The steps to take, given those to the boundary."""
    short, long = TUNING.short_step_fraction, TUNING.long_step_fraction
    fraction = max(short + (long - short) * min(1.0, *steps), 1 - path.progress.error)
    fraction = min(fraction, 1 - TUNING.closest_approach)
    return Steps(min(1.0, fraction * steps.primal), min(1.0, fraction * steps.dual))


def _overshoot(path: Path, target: float, options: Options) -> Steps:
    """A long step, whatever blocks it. Centrality correctors pay only for a costly factor.

    Among very many pairs, a few dozen cut nearly every step short. Those that this step would take too far are held
    inside their bounds, which leaves residuals for later steps.
    """
    steps = Steps(TUNING.overshoot_step, TUNING.overshoot_step)
    extra = min(_allowed(path, options), int(np.log2(path.system.effort)))
    aims = [Aim(target, target, TUNING.overshoot_order)] + [Aim(target, np.inf, lift=target)] * extra
    for aim in aims:
        path.correct(steps, aim._replace(most=TUNING.most_correction))
        path.accept(1.0, 1.0)
    return steps


def _centring(target: float, options: Options, iteration: int) -> Aim:
    """A long run takes short steps, which a few pairs block. Lifting those far from the boundary costs little gap."""
    low, high = options.gamma * target, target / options.gamma
    if options.correctors != "lifting" or iteration < TUNING.lifting_from:
        return Aim(low, high)
    return Aim(min(TUNING.lifted_floor * low, target), np.inf, lift=TUNING.blocking_lift * target)


def _allowed(path: Path, options: Options) -> int:
    if options.correctors == "mehrotra":
        return 0
    if options.max_correctors is not None:
        return options.max_correctors
    return int(min(TUNING.fewest_correctors + np.log2(path.system.effort), TUNING.most_correctors))


def _weighted(path: Path, steps: Steps, aim: Aim, options: Options, place: tuple[int, int]) -> Steps:
    """One corrector, with the weights between alpha_P alpha_D and 1 that give the longest steps (Algorithm 4.1)."""
    primal, dual = min(1.0, steps.primal), min(1.0, steps.dual)
    if weighted := options.correctors in ("lifting", "weighted"):
        weights = 1 - (1 - primal * dual) * _SPREAD
        trial = Steps(*(min(1.0, TUNING.trial_growth * step + TUNING.trial_reach) for step in (primal, dual)))
    else:
        weights = _FULL_WEIGHT
        trial = Steps(*(min(1.0, step + TUNING.plain_trial_reach) for step in (primal, dual)))
    reached = path.try_corrector(trial, aim, weights)
    if options.weight_trace is not None and weighted:
        options.weight_trace(*place, weights, *(np.minimum(1.0, each) for each in reached))
    mehrotra = place[1] == 0
    (primal_weight, primal), (dual_weight, dual) = (
        _best(weights, each, before, mehrotra) for each, before in zip(reached, steps, strict=True)
    )
    path.accept(primal_weight, dual_weight)
    return Steps(primal, dual)


def _best(weights: Floats, reached: Floats, before: float, always: bool) -> tuple[float, float]:
    """The weight with the longest step, the largest weight among equals; or none, if that gains too little."""
    best = int(np.minimum(1.0, reached).argmax())
    if always or min(1.0, reached[best]) >= TUNING.corrector_gain * before:
        return float(weights[best]), float(reached[best])
    return 0.0, before


def _long_step(path: Path, options: Options) -> Steps:
    """Newton's direction to centring * mu, as far as gamma mu <= t z <= mu / gamma holds (2.3).

    A start outside the neighbourhood is drawn in: the limits are never tighter than the present spread.
    """
    target = options.centring * path.progress.mu
    primal, dual = path.try_corrector(Steps(1.0, 1.0), Aim(target, target, second_order=0.0), _FULL_WEIGHT)
    path.accept(1.0, 1.0)
    a, b = path.changes()
    weight = path.model.data.pair_weight
    products = path.at.t * path.at.z

    def spread(step: float) -> float:
        moved = products * (1 + step * a) * (1 + step * b)
        relative = moved / weight
        (total,), (high, low) = path.model.group.merge(
            np.array([moved.sum()]), np.array([relative.max(initial=0), -relative.min(initial=np.inf)])
        )
        mean = total / path.model.total_weight
        return min(-low / mean, mean / high)

    least = min(options.gamma, spread(0.0))
    step = min(1.0, TUNING.long_step_fraction * min(primal[0], dual[0]))
    while step > TUNING.closest_approach and spread(step) < least:
        step *= TUNING.backtracking
    return Steps(step, step)
