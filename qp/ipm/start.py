"""Starting points: Mehrotra's, and one near a given point."""

import numpy as np

from qp.arrays import Floats
from qp.ipm.path import Path, P

_FAR = P("FAR", 1e2)  # a slack this many times the usual one belongs to a bound that is only there for safety


def cold_start(path: Path, caution: float = 1.0) -> None:
    """Mehrotra's start (Colombo 2007, 3.1): least-squares solutions of the equations, shifted into the interior."""
    model, system, at = path.model, path.system, path.at
    data, n, arrays = model.data, model.columns, path.system.arrays
    weight = data.weight
    nearest = np.clip(0.0, model.lower, model.upper)
    arrays.diagonal[:n] = np.where(data.fixed[:n], -1e30, -weight[:n])
    arrays.diagonal[n:] = np.where(data.fixed[n:], 1e-8, 1.0) / weight[n:]
    arrays.size[:] = 1.0
    system.factor(1e3, 1e3, 1e-9)

    arrays.rhs[:n], arrays.rhs[n:] = 0.0, nearest[n:]
    if nearest[:n].any():
        arrays.rhs[n:] -= (model.matrix @ nearest)[n:]
    system.solve(at.v)
    at.v[:n] = nearest[:n] + ~data.fixed[:n] * at.v[:n]
    at.s[n:] = nearest[n:] - ~data.fixed[n:] * at.v[n:] / weight[n:]

    arrays.rhs[:n], arrays.rhs[n:] = data.cost, 0.0
    if model.quadratic:
        arrays.rhs[:n] -= (model.matrix @ np.concatenate([at.v[:n], np.zeros(model.rows)]))[:n]
    solution = path.direction.v
    system.solve(solution)
    at.v[n:] = solution[n:]
    solution[:n] *= -weight[:n]
    t, z = _pairs_at(path, solution)
    if not t.size:
        return
    weight = weight[data.owner]
    z /= weight
    t += max(-1.5 * t.min(), 0.0)
    z += max(-1.5 * z.min(), 0.0)
    near = t <= _FAR * max(1.0, np.abs(at.v[:n]).max(initial=0.0), t.min())
    mass = weight * near
    product = (mass * t) @ z
    t_shift = max(0.5 * product / max(mass @ z, 1e-300), P("MINT", 0.1))
    z_shift = max(0.5 * product / max(mass @ t, 1e-300), P("MINZ", 0.1))
    at.t[:] = t + caution * t_shift
    z += caution * z_shift
    if not near.all():
        z[~near] = (mass * at.t) @ z / mass.sum() / at.t[~near]
    at.z[:] = z * weight


def recentre(path: Path) -> None:
    """Move a jammed iterate deep into the interior.

    The steps collapse when the solution is far larger than the start suggested. The iterate has grown towards it,
    so its largest entries are a better guide to the shifts than the least-squares solutions were.
    """
    at, data = path.at, path.model.data
    weight = data.weight[data.owner]
    t_shift = P("RT", 1) * max(1.0, path.progress.largest_x)
    z_shift = P("RZ", 10) * max(1.0, (at.z / weight).max())
    at.t[:] += t_shift
    at.z[:] += weight * z_shift * np.minimum(1.0, _FAR * t_shift / at.t)


def restart(path: Path, x: Floats, y: Floats, z: Floats) -> bool:
    """Start near the solution of a similar problem, as deep in the interior as the change in the data calls for."""
    start_near(path, x, y, z, 1e-16)
    start_near(path, x, y, z, float(np.clip(P("WMU", 1e-2) * path.measure().error, 1e-8, 1.0)))
    return True


def start_near(path: Path, x: Floats, y: Floats, z: Floats, mu: float) -> None:
    """Start at (x, y, z), with each pair raised to a product of at least weight * mu."""
    model, at = path.model, path.at
    n, data = model.columns, model.data
    at.v[:], multipliers = model.scaled(x, y, z)
    at.v[:n] = np.clip(at.v[:n], model.lower[:n], model.upper[:n])
    at.s[n:] = np.clip((model.matrix @ at.v)[n:], model.lower[n:], model.upper[n:])
    t, z = _pairs_at(path, multipliers, split=False)
    weight = data.weight[data.owner]
    z = np.maximum(z / weight, 0.0)
    root = np.sqrt(mu)
    at.t[:] = np.maximum(t, mu / np.maximum(z, root))
    at.z[:] = weight * np.maximum(z, mu / at.t)


def _pairs_at(path: Path, multipliers: Floats, split: bool = True) -> tuple[Floats, Floats]:
    """The slacks at the path's point, and the vertices' multipliers, split evenly where there are two bounds."""
    model, at = path.model, path.at
    owner, side = model.data.owner, model.data.side
    values = np.concatenate([at.v[: model.columns], at.s[model.columns :]])
    z = side * multipliers[owner]
    if split:
        z[(np.isfinite(model.lower) & np.isfinite(model.upper))[owner]] /= 2
    return side * (values[owner] - model.data.bound), z
