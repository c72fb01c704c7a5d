"""The task of a driver that coordinates linking rows: the problem in that form, and its blocks on the workers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from decomp.drivers.coordination import NAMED_BLOCKS, Gauge, Round, Task, name_infeasible
from decomp.drivers.shards import Crew, Shard
from decomp.structure.splitting import split
from qp.arrays import Floats
from qp.check.residuals import Point
from qp.subproblem.subsolvers import Subsolver


class LinkedTask:
    """All vectors are over the columns and rows of `form`. `start` is the x and y of a warm start."""

    crew: Crew

    def __init__(self, task: Task) -> None:
        self._task, self.run = task, task.run
        with task.run.phase("setup"):
            self.form = form = split(task.blocks)
        self.start = None if task.start is None else form.lift(*task.start)
        self._examined: set[int] = set()
        task.conflict = "the blocks cannot meet the linking rows" + " and columns" * bool(form.copies.size)

    @property
    def latest(self) -> Point | None:
        """The last point that was checked, in the user's form."""
        return self._task.latest

    def hire(self, make: Callable[..., Shard], subsolver: Subsolver, *arguments: Any) -> Crew:
        """Put the blocks on the workers, as shards `make(blocks, subsolver, *arguments)`."""
        if not self.form.links:
            self.run.message = f"nothing links any blocks, so the subsolver {subsolver.name} does the work"
        self.crew = Crew(self.run, self._task.workers, self.form.blocks, make, subsolver, *arguments)
        return self.crew

    def round(
        self,
        point: Callable[[], tuple[Floats, Floats]],
        inner_iterations: int,
        failed: Sequence[int],
        gauge: Gauge | None = None,
        descent: Floats | None = None,
    ) -> Round:
        """A `Round` in the user's form. `failed` are the positions of the blocks that were not solved."""
        form = self.form

        def users_point() -> tuple[Floats, Floats]:
            x, y = point()
            return form.primal(x), form.dual(y)

        self._examine(failed)
        return Round(users_point, inner_iterations, gauge, descent=None if descent is None else form.primal(descent))

    def _examine(self, failed: Sequence[int]) -> None:
        """Ask, once for each block that failed, whether it has a feasible point at all."""
        fresh = sorted(set(failed) - self._examined)[: NAMED_BLOCKS + 1]
        if not fresh:
            return
        self._examined.update(fresh)
        run, blocks, guilty = self.run, self.form.blocks, []
        time_limit = None if run.settings.time_limit is None else max(run.time_left, 0.0)
        for rays in self.crew.run("farkas", blocks.nodes[fresh], time_limit):
            for node, ray in rays.items():
                y = np.zeros(self.form.row_origin.size)
                y[blocks.rows(int(np.searchsorted(blocks.nodes, node)))] = ray
                if run.offer_infeasible(self.form.dual(y)):
                    guilty.append(node)
        if guilty:
            run.message = name_infeasible(guilty)
