"""The blocks on their workers: a `Shard` lives on each worker, and the `Crew` speaks to them all."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

import qp
from decomp.parallel.pausable import Pausable, Step, perform
from decomp.parallel.workers import Workers, divide
from decomp.structure.splitting import Blocks
from qp.arrays import Floats, Ints, Sparse
from qp.problem import Problem, derive
from qp.run import Run
from qp.runtime import clock
from qp.subproblem.contract import Batch
from qp.subproblem.subsolvers import Subsolver, new_batch

_LEAST_SHARD = 4000  # entries, rows and columns: a smaller shard is solved in less time than its hand-over takes


class Shard:
    """Consecutive blocks on one worker. A driver's subclass adds its steps as methods, which may be `Pausable`."""

    def __init__(self, blocks: Blocks, subsolver: Subsolver) -> None:
        self.blocks, self.subsolver = blocks, subsolver
        self.seconds = np.zeros(len(blocks))  # spent on each block in the present step

    def timed(self, step: str, *arguments: Any) -> Step[tuple[Any, Floats]]:
        """A step's answer, and the seconds that it spent on each block."""
        self.seconds = np.zeros(len(self.blocks))
        return (yield from perform(self, step, arguments)), self.seconds

    @contextmanager
    def timing(self, k: int) -> Iterator[None]:
        """Count the time of a `with` block as work on block `k`, which a processor of its own could do."""
        began = clock.now()
        yield
        self.seconds[k] += clock.now() - began

    def farkas(self, nodes: Ints, time_limit: float | None) -> Step[dict[int, Floats]]:
        """A Farkas vector over its own rows for each of the blocks `nodes` that is here and has no feasible point."""
        rays = {}
        for k in np.flatnonzero(np.isin(self.blocks.nodes, nodes)).tolist():
            block = self.blocks.block(k)
            ray = qp.solve(derive(block, c=np.zeros_like(block.c), Q=None), time_limit=time_limit).ray
            if ray is not None:
                rays[int(self.blocks.nodes[k])] = ray
            yield
        return rays

    def new_batch(self, subsolver: Subsolver, problem: Problem, G: Sparse, output_start: Ints) -> Step[Batch]:
        """Set up subproblems of the blocks' shapes. Block k has the rows of G from `output_start[k]` on."""
        starts = self.blocks.col_start, self.blocks.row_start, output_start
        labels = np.concatenate([np.repeat(np.arange(len(self.blocks)), np.diff(start)) for start in starts])
        batch = new_batch(subsolver, problem, G, labels)
        yield from batch.set_up()
        return batch

    def solve_batch(self, batch: Batch, tol: float) -> Step[None]:
        """Solve, and divide the time among the blocks by their effort."""
        seconds, began = 0.0, clock.now()
        for _ in batch.solve(tol):
            seconds += clock.now() - began
            yield
            began = clock.now()
        self.seconds += (seconds + clock.now() - began) / batch.effort.sum() * batch.effort


class Crew:
    """The shards of one solve. Shard k is `make(blocks.part(spans[k]), *arguments)`; answers come in that order.

    To get the same sums on any number of workers, let a step answer block by block and add up in the coordinator.

    `run.info` gets the two times of Gossis (1995, section 6.7): `sequential_time`, with all work on one processor, and
    `simulated_parallel_time`, with a processor for each block, so that a step takes as long as its slowest block.
    """

    def __init__(self, run: Run, workers: Workers, blocks: Blocks, make: Callable[..., Shard], *arguments: Any) -> None:
        self._run = run
        self.blocks = blocks
        self.spans = _spans(blocks, workers.size)
        with run.phase("setup"):
            parts = [(blocks.part(span), *arguments) for span in self.spans]
            self._shards = Pausable(workers, make, parts, run.check_limits)
        run.info["shares"] = len(self.spans)

    def run(self, step: str, *arguments: Any) -> list[Any]:
        """Call `shard.step(*arguments)` on every shard."""
        return self.run_each(step, [arguments] * len(self.spans))

    def run_each(self, step: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """The same, with arguments of its own for each shard."""
        began = clock.now()
        with self._run.phase("blocks"):
            reports = self._shards.run_each("timed", [(step, *own) for own in arguments])
        if reports:
            overlap = self._shards.busy - (clock.now() - began)
            self._account(overlap, np.concatenate([seconds for _, seconds in reports]))
        return [answer for answer, _ in reports]

    def cut(self, vector: Floats, start: Ints) -> list[Floats]:
        """Each shard's piece of a vector in which block k begins at `start[k]`, as with `blocks.col_start`."""
        return [vector[start[span.start] : start[span.stop]] for span in self.spans]

    def _account(self, overlap: float, seconds: Floats) -> None:
        info = self._run.info
        for name, more in (("overlap_time", overlap), ("block_time", seconds.sum()), ("slowest_time", seconds.max())):
            info[name] = info.get(name, 0.0) + float(more)
        info["sequential_time"] = self._run.elapsed + info["overlap_time"]
        info["simulated_parallel_time"] = info["sequential_time"] - info["block_time"] + info["slowest_time"]


def _spans(blocks: Blocks, workers: int) -> list[range]:
    p = blocks.problem
    costs = np.diff(p.A.indptr[blocks.row_start] + blocks.row_start + blocks.col_start)
    costs = costs + np.bincount(blocks.col_block[blocks.linking.indices], minlength=len(blocks))
    if p.Q is not None:
        costs = costs + np.diff(p.Q.indptr[blocks.col_start])
    return divide(costs, workers if p.integer.any() else int(np.clip(costs.sum() // _LEAST_SHARD, 1, workers)))
