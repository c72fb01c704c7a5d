"""A search as rounds of the drivers' loop, with the points and rays over the whole problem that earn a status.

The master's multipliers weigh its cuts. The same weights on the blocks' multipliers behind those cuts give a dual
solution of the whole problem or, if the master is infeasible, a Farkas vector.
"""

from functools import partial

import numpy as np

from decomp.drivers.benders.search import Search, State
from decomp.drivers.coordination import Estimate, Round, Rounds, Task, name_infeasible
from decomp.drivers.reduced import Reduced
from qp.arrays import Floats
from qp.run import Run, Stop

_RETRIES = 4  # of the final check, each with a target ten times smaller


def rounds(task: Task, search: Search, reduced: Reduced) -> Rounds:
    """Gathering a point costs more than a round, so there is one only where the search or the run comes to an end."""
    run, pivots, retries, point = task.run, 0, 0, partial(_point, search, reduced)
    try:
        for state in search.steps():
            before, pivots = pivots, int(search.recourse.counts()[0])
            due = state is not State.SEARCHING and search.value < np.inf
            proof = reduced.restore_farkas(_explained(task, search)) if state is State.INFEASIBLE else None
            ray = None if search.ray is None else reduced.restore_ray(search.ray)
            run.message = search.trouble or run.message
            run.resume_from = None if reduced.shrunk else search.region.centre
            exact = run.settings.exact_history and search.value < np.inf and not due
            errors = run.measure(*point()) if exact else _estimate(search)
            yield Round(point if due else None, pivots - before, estimate=errors, farkas=proof, descent=ray, mend=True)
            retries += state is State.CONVERGED
            if retries > _RETRIES or state not in (State.SEARCHING, State.CONVERGED):
                return
            if state is State.CONVERGED:
                search.target = min(search.target, search.gap) / 10
    except (Stop, KeyboardInterrupt, GeneratorExit):
        if search.value < np.inf and not run.solved:
            run.offer(*point())
        raise
    finally:
        count_work(run, search)


def count_work(run: Run, search: Search) -> None:
    for name, count in zip(("pivots", "highs_solves"), search.recourse.counts().tolist(), strict=True):
        run.info[name] = run.info.get(name, 0) + count


def _estimate(search: Search) -> Estimate:
    """The errors by the master's model."""
    offset = search.stages.problem.offset
    if search.value == np.inf:
        return Estimate(float(search.master.first.c @ search.master.x) + offset, 1.0, 1.0, 1.0)
    return Estimate(search.value + offset, 0.0, 0.0, search.gap)


def _point(search: Search, reduced: Reduced) -> tuple[Floats, Floats]:
    x = search.stages.assemble(search.region.centre, search.recourse.kept())
    return reduced.restore(x, _dual(search, *search.master.multipliers()))


def farkas(search: Search) -> Floats:
    """The proof of an infeasible master, over the rows of the whole problem."""
    return _dual(search, *search.master.farkas())


def _explained(task: Task, search: Search) -> Floats:
    stages, y = search.stages, farkas(search)
    guilty = np.unique(np.repeat(stages.nodes, np.diff(stages.row_start))[y[stages.rows] != 0]).tolist()
    alone = not guilty or (len(guilty) == 1 and not y[stages.first_rows].any())
    alone &= task.run.verifier.group.size == 1  # other members may have guilty blocks too
    task.conflict = name_infeasible(guilty or [0]) if alone else "no first-stage point suits all the blocks"
    return y


def _dual(search: Search, first_stage: Floats, weights: Floats) -> Floats:
    cuts = search.master.cuts
    return search.stages.assemble_dual(first_stage, search.recourse.combine(cuts["round"], cuts["group"], weights))
