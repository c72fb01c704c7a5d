"""An engine under a `Run`: it offers each iterate, and looks for a ray if the iterates diverge or stall."""

from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np

from qp.arrays import Floats
from qp.check.auxiliary import Auxiliary
from qp.classic.equality_form.box import BEST_ERROR, INNER
from qp.classic.equality_form.engine import Engine
from qp.classic.equality_form.form import place
from qp.diagnosis import EXACT, Judge, diagnose
from qp.problem import Problem
from qp.ray_search import RaySearch
from qp.run import Run


def pursue(run: Run, make_engine: Callable[[Problem], Engine]) -> None:
    """Solve `run.problem`, or prove that it has no solution."""
    with run.phase("setup"):
        engine = make_engine(run.problem)
    if run.start is not None:
        point = run.offer(*run.start)
        if run.solved:
            return
        place(engine.box, run.problem, point.x, point.y)
        _seek(run, engine, warm=True)
    if not run.solved:
        _seek(run, engine, warm=False)
    if not run.solved:
        diagnose(run, partial(_explore, run, make_engine))


def _seek(run: Run, engine: Engine, warm: bool) -> None:
    """Follow the engine on the problem itself."""
    rays, iterations, descent = RaySearch(run, project=False), count(1), run.descent

    def watch(x: Floats, y: Floats) -> bool:
        point = run.offer(x, y) if engine.vouches(run.tol) else run.offer_doubted(x, y)
        rays.watch(next(iterations), point)
        run.log(point, int(engine.box.tally[INNER]))
        return run.solved or run.descent is not descent

    _follow(run, engine, warm, watch)
    rays.conclude()


def _explore(run: Run, make_engine: Callable[[Problem], Engine], auxiliary: Auxiliary, judge: Judge) -> None:
    engine, (m, n) = make_engine(auxiliary.problem), run.problem.shape

    def watch(x: Floats, y: Floats) -> bool:
        done = judge(x, y)
        run.log(run.best or run.offer(np.zeros(n), np.zeros(m)), int(engine.box.tally[INNER]))
        return done or run.solved or engine.box.tally[BEST_ERROR] <= EXACT

    _follow(run, engine, False, watch)


def _follow(run: Run, engine: Engine, warm: bool, watch: Judge) -> None:
    """Run an engine, and add its work to `run.info`."""
    before, logged = engine.counts(0), len(run.history)
    try:
        engine.follow(warm, lambda: watch(*engine.unscale(engine.box.point, engine.box.z)[:2]), run.check_limits)
    finally:
        inner = sum(record.inner_iterations for record in run.history[logged:])
        for name, total in engine.counts(inner).items():
            run.info[name] = run.info.get(name, 0) + total - before[name]
