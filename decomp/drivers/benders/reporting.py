"""From a search to the run: the history, and the points and rays over the whole problem that earn a status.

The master's multipliers weigh its cuts. The same weights on the blocks' multipliers behind those cuts give a dual
solution of the whole problem or, if the master is infeasible, a Farkas vector.
"""

from typing import NamedTuple

import numpy as np

from decomp.drivers.benders.search import Search, State
from qp.arrays import Floats
from qp.check.residuals import Point
from qp.run import Errors, Run, Stop

_RETRIES = 4  # of the final check, each with a target ten times smaller


class _Estimate(NamedTuple):
    objective: float
    primal_residual: float
    dual_residual: float
    gap: float


def follow(run: Run, search: Search, ray: Floats | None = None) -> None:
    """Take a search to its end, and offer what it finds. With a `ray`, any feasible point settles the problem."""
    pivots = retries = 0
    try:
        for state in search.steps():
            errors = _offer(run, search, state, search.ray if ray is None else ray)
            before, pivots = pivots, int(search.recourse.counts()[0])
            run.log(errors, pivots - before)
            retries += state is State.CONVERGED
            if run.solved or retries > _RETRIES or state not in (State.SEARCHING, State.CONVERGED):
                run.message = search.trouble or run.message
                return
            if state is State.CONVERGED:
                search.target = min(search.target, search.gap) / 10
    except (Stop, KeyboardInterrupt):
        if search.value < np.inf:
            _offer_point(run, search)
        raise
    finally:
        count_work(run, search)


def count_work(run: Run, search: Search) -> None:
    for name, count in zip(("pivots", "highs_solves"), search.recourse.counts().tolist(), strict=True):
        run.info[name] = run.info.get(name, 0) + count


def _offer(run: Run, search: Search, state: State, ray: Floats | None) -> Errors:
    """Put the proof that goes with `state` to the check. The errors for the history: measured, or the model's."""
    offset = search.stages.problem.offset
    if state is State.INFEASIBLE:
        _offer_farkas(run, search)
    if search.value == np.inf:
        return _Estimate(float(search.master.first.c @ search.master.x) + offset, 1.0, 1.0, 1.0)
    if ray is not None:
        run.offer_unbounded(ray, _primal(search))
    elif state is not State.SEARCHING:
        return _offer_point(run, search)
    return _Estimate(search.value + offset, 0.0, 0.0, search.gap)


def _offer_point(run: Run, search: Search) -> Point:
    return run.offer(_primal(search), _dual(search, *search.master.multipliers()))


def _offer_farkas(run: Run, search: Search) -> None:
    stages, y = search.stages, _dual(search, *search.master.farkas())
    if run.offer_infeasible(y):
        guilty = np.unique(np.repeat(stages.nodes, np.diff(stages.row_start))[y[stages.rows] != 0])
        alone = guilty.size == 0 or (guilty.size == 1 and not y[stages.first_rows].any())
        run.message = f"block {guilty.sum()} is infeasible" if alone else "no first-stage point suits all the blocks"


def _primal(search: Search) -> Floats:
    return search.stages.assemble(search.region.centre, search.recourse.kept())


def _dual(search: Search, first_stage: Floats, weights: Floats) -> Floats:
    cuts = search.master.cuts
    return search.stages.assemble_dual(first_stage, search.recourse.combine(cuts["round"], cuts["group"], weights))
