"""A solution for rows that depend on each other but for the rounding of their data.

Such rows contradict each other by about 1e-8. The loop answers with multipliers that grow along the dependence, and
their product with the violation keeps the gap open. Here equations are regularised so strongly that y cannot grow,
inequalities that only repeat other rows are given room, and the violation that remains is shared out.
"""

from collections.abc import Iterator

import numpy as np

from qp.arrays import Floats, Ints
from qp.ipm.compromise import share_violation
from qp.ipm.iteration import Engine, follow
from qp.ipm.start import cold_start
from qp.problem import derive

# Relative to a row's terms: the room of the trial, the slack of a row that only others hold, and its room after it.
_ROOM, _HELD, _FREED = 1e-4, 2e-7, 1e-2
_DELTA = 1e-6  # a violation of 1e-8 then moves y by 0.01 in an iteration
_CLOSE = 1e-5  # the error from which a point is worth mending
_MOST_ITERATIONS, _MOST_TRIES = 100, 4


def reconcile(engine: Engine, labels: Ints, near: Floats) -> None:
    """Solve `engine.run.problem`, of which `near` is an almost feasible point."""
    run, p = engine.run, engine.run.problem
    size = run.verifier.row_units + run.verifier.magnitudes @ np.abs(near)
    room = _ROOM * size * (p.row_lower < p.row_upper)
    if room.any():
        # With room, a row that binds uses all of it. One that repeats others stays at its bound, where they hold it.
        points = [x for x, _, _ in _endgame(engine, labels, room)]
        if not points:
            return
        activity = p.A @ points[-1]
        slack = np.minimum(activity - p.row_lower, p.row_upper - activity)
        room = np.where((room > 0) & (np.abs(slack) < _HELD * size), _FREED * size, 0.0)
    for x, y, z in _endgame(engine, labels, room):
        if run.offer(x, y, z).error > run.tol:
            run.offer(share_violation(run.verifier, x, y, z), y, z)
        if run.solved:
            return


def _endgame(engine: Engine, labels: Ints, room: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
    """The last few iterates on the problem whose rows have `room` on both sides."""
    run, p = engine.run, engine.run.problem
    path = engine.path(derive(p, row_lower=p.row_lower - room, row_upper=p.row_upper + room), labels, 1e-3 * run.tol)
    path.steady_multipliers(_DELTA)
    cold_start(path)
    tries = 0
    for _, now in zip(range(_MOST_ITERATIONS), follow(path, engine.options), strict=False):
        run.log(now, path.system.take_inner_iterations())
        if now.error < _CLOSE and now.mu < 1e4 * path.least_mu:
            yield path.point()
            if (tries := tries + 1) == _MOST_TRIES:
                return
