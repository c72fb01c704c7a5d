"""The task of a driver that coordinates linking rows: the problem in that form, and its blocks on the workers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from decomp.drivers.coordination import NAMED_BLOCKS, Gauge, Round, Task, name_infeasible
from decomp.drivers.reduced import Reduced
from decomp.drivers.shards import Crew, Shard
from decomp.structure.block_problem import BlockProblem, with_problem
from decomp.structure.splitting import split
from qp.arrays import Floats
from qp.check.residuals import Point, Verifier
from qp.problem import derive
from qp.subproblem.subsolvers import Subsolver


class LinkedTask:
    """All vectors are over the columns and rows of `form`. `start` is the x and y of a warm start."""

    crew: Crew

    def __init__(self, task: Task, presolve: bool = False) -> None:
        self._task, self.run = task, task.run
        blocks = _with_own_share_of_the_root(task.blocks, task.run.verifier)
        self._reduced = Reduced(task.run, blocks, presolve)
        with task.run.phase("setup"):
            self.form = form = split(self._reduced.blocks, task.run.memo)
        self.start = None if task.start is None else form.lift(*self._reduced.restrict(*task.start))
        self._examined: set[int] = set()
        task.conflict = "the blocks cannot meet the linking rows" + " and columns" * bool(form.copies.size)

    @property
    def latest(self) -> Point | None:
        """The last point that was checked, in the user's form."""
        return self._task.latest

    def hire(self, make: Callable[..., Shard], subsolver: Subsolver, *arguments: Any) -> Crew:
        """Put the blocks on the workers, as shards `make(blocks, subsolver, *arguments)`."""
        if not self.run.verifier.group.any(self.form.links):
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
        farkas: Floats | None = None,
    ) -> Round:
        """A `Round` in the user's form. `failed` are the positions of the blocks that were not solved."""
        form = self.form

        def users_point() -> tuple[Floats, Floats]:
            x, y = point()
            x, y = self._reduced.restore(form.primal(x), form.dual(y))
            if (verifier := self.run.verifier).group.size > 1:
                rows, columns = verifier.shared
                both = verifier.group.total(np.append(x[:columns] / verifier.group.size, y[:rows]))
                x[:columns], y[:rows] = both[:columns], both[columns:]
            return x, y

        self._examine(failed)
        ray = None if descent is None else self._reduced.restore_ray(form.primal(descent))
        proof = None if farkas is None else self._reduced.restore_farkas(form.dual(farkas))
        return Round(users_point, inner_iterations, gauge, farkas=proof, descent=ray)

    def _examine(self, failed: Sequence[int]) -> None:
        """Ask, once for each block that failed, whether it has a feasible point at all."""
        fresh = sorted(set(failed) - self._examined)[: NAMED_BLOCKS + 1]
        if not self.run.verifier.group.any(fresh):
            return
        self._examined.update(fresh)
        run, blocks = self.run, self.form.blocks
        time_limit = None if run.settings.time_limit is None else max(run.time_left, 0.0)
        proofs = {}
        for rays in self.crew.run("farkas", blocks.nodes[fresh], time_limit):
            for node, ray in rays.items():
                y = np.zeros(self.form.row_origin.size)
                y[blocks.rows(int(np.searchsorted(blocks.nodes, node)))] = ray
                proofs[node] = self._reduced.restore_farkas(self.form.dual(y))
        if (group := run.verifier.group).size > 1:  # the sum of the members' proofs is one too
            y, shared = next(iter(proofs.values()), np.zeros(self.form.user_rows)), slice(run.verifier.shared[0])
            y[shared] = group.total(y[shared])
            run.offer_infeasible(y)
        elif guilty := [node for node, y in proofs.items() if run.offer_infeasible(y)]:
            run.message = name_infeasible(guilty)


def _with_own_share_of_the_root(blocks: BlockProblem, verifier: Verifier) -> BlockProblem:
    """In a group, each member has the root as a block of its own, and bears an equal part of its cost."""
    if verifier.group.size == 1:
        return blocks
    p, weight = blocks.problem, np.where(blocks.col_block == 0, 1 / verifier.group.size, 1.0)
    return with_problem(blocks, derive(p, c=p.c * weight, Q=None if p.Q is None else sp.diags_array(weight) @ p.Q))
