"""Certificates for a problem on which the loop has stalled, from two LPs that always have a solution.

Both keep the problem's labels, so the same backend solves them with the same structure.
"""

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, as_sparse
from qp.ipm.iteration import Engine, follow
from qp.ipm.start import cold_start
from qp.problem import derive

_TOL = 1e-12  # a certificate must be far more accurate than a solution


def prove_infeasible(engine: Engine, labels: Ints) -> Floats | None:
    """Minimise the rows' violations. Offers the multipliers as a Farkas vector; returns a feasible x if one appears."""
    run, p = engine.run, engine.run.problem
    m, n = p.shape
    sides = [np.flatnonzero(np.isfinite(bound)) for bound in (p.row_lower, p.row_upper)]
    rows = np.concatenate(sides)
    entries = np.repeat([1.0, -1.0], [side.size for side in sides]) * run.verifier.row_units[rows]
    elastic = sp.csr_array((entries, (rows, np.arange(rows.size))), shape=(m, rows.size))
    row_labels = labels[n:]
    penalty = np.ones(rows.size) if engine.weights is None else engine.weights[row_labels[rows]]
    problem = derive(
        p,
        c=np.concatenate([np.zeros(n), penalty]),
        A=as_sparse(sp.hstack([p.A, elastic]), "A"),
        lower=np.concatenate([p.lower, np.zeros(rows.size)]),
        upper=np.concatenate([p.upper, np.full(rows.size, np.inf)]),
        Q=None,
        offset=0.0,
    )
    path = engine.path(problem, np.concatenate([labels[:n], row_labels[rows], row_labels]), _TOL)
    cold_start(path)
    for progress in follow(path, engine.options):
        x, y, _ = path.point()
        run.offer_infeasible(y)
        run.log(progress, path.system.take_inner_iterations())
        if run.solved:
            break
        if run.is_feasible(x[:n]):
            return x[:n]
        if progress.error <= _TOL:
            break
    return None


def prove_unbounded(engine: Engine, labels: Ints, feasible: Floats) -> None:
    """Minimise c'd over the directions in a box that no bound stops and along which Q is flat."""
    run, p = engine.run, engine.run.problem
    n = p.shape[1]
    curved = np.flatnonzero(np.diff(p.Q.indptr)) if p.Q is not None else np.zeros(0, int)
    flat = np.zeros(curved.size)
    problem = derive(
        p,
        A=p.A if p.Q is None else as_sparse(sp.vstack([p.A, p.Q[curved]]), "A"),
        row_lower=np.concatenate([np.where(np.isfinite(p.row_lower), 0.0, -np.inf), flat]),
        row_upper=np.concatenate([np.where(np.isfinite(p.row_upper), 0.0, np.inf), flat]),
        lower=np.where(np.isfinite(p.lower), 0.0, -1.0),
        upper=np.where(np.isfinite(p.upper), 0.0, 1.0),
        Q=None,
        offset=0.0,
    )
    path = engine.path(problem, np.concatenate([labels, labels[curved]]), _TOL)
    cold_start(path)
    for progress in follow(path, engine.options):
        run.offer_unbounded(path.point()[0][:n], feasible)
        run.log(progress, path.system.take_inner_iterations())
        if run.solved or progress.error <= _TOL:
            return
