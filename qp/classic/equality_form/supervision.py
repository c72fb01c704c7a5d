"""An engine under a `Run`: it offers each iterate, and looks for a ray if the iterates diverge or stall."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats
from qp.classic.equality_form.box import BEST_ERROR, INNER, UNIT
from qp.classic.equality_form.engine import Engine
from qp.classic.equality_form.form import place
from qp.problem import Problem, derive
from qp.run import Run

_DIVERGING = 100.0  # the size of a scaled x or y from which its growth is tried as a ray
_EXACT = 1e-13  # an auxiliary problem that is solved this well without giving a ray has none


def pursue(run: Run, make_engine: Callable[[Problem], Engine]) -> None:
    """Solve `run.problem`, or prove that it has no solution."""
    with run.phase("setup"):
        engine = make_engine(run.problem)
    if run.start is not None:
        point = run.offer(*run.start)
        if run.solved:
            return
        place(engine.box, run.problem, point.x, point.y)
    search = _Search(run, engine)
    if run.start is not None:
        _follow(run, engine, True, search.watch)
    if not run.solved:
        _follow(run, engine, False, search.watch)
    if not run.solved:
        _diagnose(run, make_engine, search.feasible)


class _Search:
    """Judges the iterates of the problem itself."""

    def __init__(self, run: Run, engine: Engine) -> None:
        self.run, self.engine = run, engine
        self.feasible: Floats | None = None
        self._marks = [np.zeros(size) for size in reversed(run.problem.shape)]
        self._sizes = [_DIVERGING, _DIVERGING]

    def watch(self, x: Floats, y: Floats, z: Floats) -> bool:
        run, box, n = self.run, self.engine.box, self.engine.box.z.size
        if self.engine.vouches(run.tol) or (point := run.verifier.measure(x, y)).error > run.tol:
            point = run.offer(x, y)
        if self.feasible is None and point.primal_residual <= run.tol and run.is_feasible(point.x):
            self.feasible = point.x
        if not run.solved and (ray := self._growth(1, y, box.point[n:] / box.tally[UNIT])) is not None:
            _ = run.offer_infeasible(ray) or run.offer_infeasible(y)
        if not run.solved and (ray := self._growth(0, x, box.point[:n])) is not None:
            run.offer_unbounded(ray, point.x if self.feasible is None else self.feasible)
        run.log(point, int(box.tally[INNER]))
        return run.solved

    def _growth(self, side: int, vector: Floats, scaled: Floats) -> Floats | None:
        """The change in x (side 0) or y (side 1) over the latest doubling of its size."""
        size = float(np.abs(scaled).max(initial=0))
        if not self._sizes[side] < size < np.inf:
            return None
        change = vector - self._marks[side]
        self._marks[side], self._sizes[side] = vector, 2 * size
        return change


def _follow(run: Run, engine: Engine, warm: bool, watch: Callable[[Floats, Floats, Floats], bool]) -> None:
    """Run an engine, and add its work to `run.info`."""
    before, logged = engine.counts(0), len(run.history)
    try:
        engine.follow(warm, lambda: watch(*engine.unscale(engine.box.point, engine.box.z)), run.check_limits)
    finally:
        inner = sum(record.inner_iterations for record in run.history[logged:])
        for name, count in engine.counts(inner).items():
            run.info[name] = run.info.get(name, 0) + count - before[name]


def _diagnose(run: Run, make_engine: Callable[[Problem], Engine], feasible: Floats | None) -> None:
    """After the method has given up, apply it to two LPs that always have solutions, and whose solutions are rays."""
    m, n = run.problem.shape

    def explore(auxiliary: Problem, judge: Callable[[Floats, Floats], bool]) -> None:
        def watch(x: Floats, y: Floats, z: Floats) -> bool:
            done = judge(x, y)
            run.log(run.best or run.offer(np.zeros(n), np.zeros(m)), int(engine.box.tally[INNER]))
            return done or run.solved or engine.box.tally[BEST_ERROR] <= _EXACT

        engine = make_engine(auxiliary)
        _follow(run, engine, False, watch)

    def settles_feasibility(x: Floats, y: Floats) -> bool:
        nonlocal feasible
        if (point := run.offer(x[:n], np.zeros(m))).primal_residual <= run.tol and run.is_feasible(point.x):
            feasible = point.x
        return feasible is not None or run.offer_infeasible(y)

    if feasible is None:
        explore(_least_violation(run), settles_feasibility)
    if (start := feasible) is not None and not run.solved and (cone := _steepest_ray(run.problem)) is not None:
        explore(cone, lambda x, _: run.offer_unbounded(x, start))


def _least_violation(run: Run) -> Problem:
    """Minimise the sum of the rows' violations. At a positive minimum the multipliers are a Farkas vector."""
    p, m = run.problem, run.problem.shape[0]
    elastic = sp.diags_array(run.verifier.row_units, shape=(m, m))
    A = sp.hstack([p.A, elastic, -elastic], format="csr")
    c = np.concatenate([np.zeros_like(p.c), np.ones(2 * m)])
    lower, upper = np.concatenate([p.lower, np.zeros(2 * m)]), np.concatenate([p.upper, np.full(2 * m, np.inf)])
    return derive(p, c=c, A=A, lower=lower, upper=upper, Q=None, offset=0.0)


def _steepest_ray(p: Problem) -> Problem | None:
    """Minimise c'd over the directions in the unit box that meet no bound and no curvature, if any could descend."""
    lower, upper = np.where(np.isinf(p.lower), -1.0, 0.0), np.where(np.isinf(p.upper), 1.0, 0.0)
    if not np.where(p.c > 0, p.c * lower, p.c * upper).any():
        return None
    A = p.A if p.Q is None else sp.vstack([p.A, p.Q[np.flatnonzero(np.diff(p.Q.indptr))]], format="csr")
    flat = np.zeros(A.shape[0] - p.shape[0])
    low, high = (np.concatenate([np.where(np.isinf(b), b, 0.0), flat]) for b in (p.row_lower, p.row_upper))
    return derive(p, A=A, row_lower=low, row_upper=high, lower=lower, upper=upper, Q=None, offset=0.0)
