"""Starting points: Mehrotra's, and one near a given point."""

import numpy as np

from qp.arrays import Floats
from qp.check.residuals import allowed_sign
from qp.ipm.kernels import IMMOVABLE
from qp.ipm.model import Stretch
from qp.ipm.path import Path, Prediction
from qp.ipm.tuning import TUNING


def cold_start(path: Path, caution: float = 1.0) -> None:
    """Mehrotra's start (Colombo 2007, 3.1): least-squares solutions of the equations, shifted into the interior.

    `caution` multiplies the shifts.
    """
    model, at = path.model, path.at
    _least_squares_primal(path)
    multipliers = _least_squares_dual(path)
    weight = model.data.pair_weight

    def extremes(part: Stretch) -> tuple[float, float, float]:
        t, z = _fill_pairs(path, part, multipliers)
        lower_of_two = np.flatnonzero(np.diff(model.data.owner[part.pairs]) == 0)
        z[lower_of_two] /= 2  # an unknown with two bounds gives each half of its multiplier
        z[lower_of_two + 1] /= 2
        return -t.min(initial=0), -z.min(initial=0), 0.0 if part.rows else np.abs(at.v[part.unknowns]).max(initial=0)

    t_deficit, z_deficit, largest = model.group.largest(np.max(model.each(extremes), axis=0))
    far = TUNING.far_bound * max(1.0, largest, t_deficit)

    def moments(part: Stretch) -> tuple[float, float, float, float]:
        t, z = at.t[part.pairs], at.z[part.pairs]
        t += TUNING.deficit_shift * t_deficit
        z += TUNING.deficit_shift * z_deficit
        mass = weight[part.pairs] * (t <= far)
        return float((mass * t) @ z), float(mass @ t), float(mass @ z), mass.sum()

    product, t_sum, z_sum, mass = model.group.total(np.sum(model.each(moments), axis=0)).tolist()
    t_shift = caution * max(TUNING.centring_shift * product / (z_sum or 1.0), TUNING.least_shift)
    z_shift = caution * max(TUNING.centring_shift * product / (t_sum or 1.0), TUNING.least_shift)
    mu = (product + t_shift * z_sum + z_shift * t_sum) / (mass or 1.0) + t_shift * z_shift

    def shift(part: Stretch) -> None:
        t, z = at.t[part.pairs], at.z[part.pairs]
        distant = t > far
        t += t_shift
        z += z_shift
        z[distant] = mu / t[distant]
        z *= weight[part.pairs]

    model.each(shift)
    path.warm = False
    path.system.distrust()


def recentre(path: Path) -> None:
    """Move a jammed iterate deep into the interior.

    The steps collapse when the solution is far larger than the start suggested. The iterate has grown towards it,
    so its largest entries are a better guide to the shifts than the least-squares solutions were.
    """
    at, weight = path.at, path.model.data.pair_weight
    t_shift = max(1.0, path.progress.largest_x) ** 0.5
    z_shift = TUNING.recentring_shift * path.model.group.largest((at.z / weight).max(initial=1.0))
    at.t[:] += t_shift
    at.z[:] += weight * z_shift * np.minimum(1.0, TUNING.far_bound * t_shift / at.t)
    path.system.distrust()


def restart(path: Path, x: Floats, y: Floats, z: Floats, depth: float) -> float:
    """Start near the solution of a similar problem. Returns mu: `depth` times its mean residual on the new data."""
    _centre(path, mu := _restart_mu(depth * _mean_residual(path, *_place(path, x, y, z))))
    return mu


def restart_by_trial(path: Path, x: Floats, y: Floats, z: Floats, depth: float) -> tuple[float, Prediction | None]:
    """`restart`, and also return the prediction there; unless its length calls for another depth, which is taken.

    After a long one, few bounds change sides, and the steps would be spent on bringing mu down again. Only a bold
    path gains by that second start; any other does it in long steps anyway. A very short one shows that the solution
    moves much further than the data has.
    """
    multipliers, product = _place(path, x, y, z)
    residual = _mean_residual(path, multipliers, product)
    _centre(path, mu := _restart_mu(depth * residual))
    path.measure()
    if (tried := path.predict()) is None:
        return mu, None
    if (step := min(tried.steps)) < TUNING.cramped_step:
        better = _restart_mu(mu * TUNING.roomy_step / step if step else np.inf)
    else:
        better = _restart_mu(TUNING.easy_depth * residual) if path.bold and step >= TUNING.easy_step else mu
    if better == mu:
        return mu, tried
    path.begin(path.tol)  # the trial may have raised the regularisation
    path.model.each(lambda part: _fill_pairs(path, part, multipliers))
    _centre(path, better)
    return better, None


def start_near(path: Path, x: Floats, y: Floats, z: Floats, mu: float) -> None:
    """Start at (x, y, z), with each pair raised to a product of at least weight * mu."""
    _place(path, x, y, z)
    _centre(path, mu)


def _place(path: Path, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats]:
    """Set the values within their bounds, and the pairs. Returns the unknowns' multipliers and the matrix times v."""
    model, at, n = path.model, path.at, path.model.columns
    at.v[:], multipliers = model.scaled(x, y, z)
    np.clip(at.v[:n], model.lower[:n], model.upper[:n], out=at.v[:n])
    product = model.product(at.v)
    np.clip(product[n:], model.lower[n:], model.upper[n:], out=at.s[n:])
    model.each(lambda part: _fill_pairs(path, part, multipliers))
    return multipliers, product


def _mean_residual(path: Path, multipliers: Floats, product: Floats) -> float:
    model = path.model

    def residuals(part: Stretch) -> float:
        j, k, weight = part.unknowns, part.pairs, model.data.weight[part.unknowns]
        allowed = allowed_sign(multipliers[j], model.lower[j], model.upper[j])  # a multiplier's bound may have gone
        slackness = path.at.t[k] * path.at.z[k].clip(0) @ model.data.pair_weight[k]
        if part.rows:
            return slackness + np.abs(product[j] - path.at.s[j]) @ weight + np.abs(multipliers[j] - allowed).sum()
        return slackness + np.abs(model.data.cost[j] - product[j] - allowed).sum()

    return model.group.total(float(sum(model.each(residuals)))) / model.total_weight


def _restart_mu(wanted: float) -> float:
    return float(np.clip(wanted, *TUNING.restart_mu))


def _centre(path: Path, mu: float) -> None:
    def centre(part: Stretch) -> None:
        t, z = path.at.t[part.pairs], path.at.z[part.pairs]
        np.maximum(t, mu / np.maximum(z, np.sqrt(mu)), out=t)
        np.multiply(np.maximum(z, mu / t), path.model.data.pair_weight[part.pairs], out=z)

    path.model.each(centre)
    path.warm = True
    path.system.distrust()


def _least_squares_primal(path: Path) -> None:
    """The solution of Ax = s that is closest to the point of the bounds that is closest to zero."""
    model, system, at = path.model, path.system, path.at
    n, fixed, weight, arrays = model.columns, model.data.fixed, model.data.weight, system.arrays

    def prepare(part: Stretch) -> bool:
        j = part.unknowns
        nearest = np.clip(0.0, model.lower[j], model.upper[j])
        arrays.size[j] = 1.0
        if part.rows:
            at.v[j], at.s[j], arrays.rhs[j] = 0.0, nearest, nearest
            arrays.diagonal[j] = np.where(fixed[j], TUNING.start_softness, 1.0) / weight[j]
        else:
            at.v[j], arrays.rhs[j] = nearest, 0.0
            arrays.diagonal[j] = -np.where(fixed[j], IMMOVABLE, weight[j])
        return not part.rows and bool(nearest.any())

    if model.group.any(any(model.each(prepare))):
        arrays.rhs[n:] -= model.product(at.v)[n:]
    system.factor(TUNING.start_accuracy, TUNING.start_accuracy, TUNING.start_accuracy)
    system.solve(move := path.direction.v)

    def apply(part: Stretch) -> None:
        j = part.unknowns
        if part.rows:
            at.s[j] -= ~fixed[j] * move[j] / weight[j]
        else:
            at.v[j] += ~fixed[j] * move[j]

    model.each(apply)


def _least_squares_dual(path: Path) -> Floats:
    """Set y so that the multipliers of the unknowns are least, and return those."""
    model, system, at, multipliers = path.model, path.system, path.at, path.direction.v
    n, rhs = model.columns, system.arrays.rhs
    rhs[:n], rhs[n:] = model.data.cost, 0.0
    if model.quadratic:
        rhs[:n] -= model.product(at.v)[:n]
    system.solve(multipliers)
    at.v[n:] = multipliers[n:]
    multipliers[:n] *= model.data.weight[:n]
    multipliers[:n] *= -1
    return multipliers


def _fill_pairs(path: Path, part: Stretch, multipliers: Floats) -> tuple[Floats, Floats]:
    """Set a stretch's t from the point and its z, unweighted, from the multipliers of the unknowns."""
    at, data, k = path.at, path.model.data, part.pairs
    t, z, owner, side = at.t[k], at.z[k], data.owner[k].astype(np.intp), data.side[k]
    np.multiply((at.s if part.rows else at.v)[owner] - data.bound[k], side, out=t)
    np.multiply(multipliers[owner] / data.pair_weight[k], side, out=z)
    return t, z
