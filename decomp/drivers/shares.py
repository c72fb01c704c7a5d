"""The blocks on their workers: a `Share` lives on each worker, and the `Crew` speaks to them all."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

import qp
from decomp.parallel.workers import Workers, divide
from decomp.structure.splitting import Blocks
from qp.arrays import Floats, Ints
from qp.problem import derive
from qp.run import Run

T = TypeVar("T")
Step = Generator[None, None, T]  # a step that may be paused wherever it yields

_SLICE = 0.2  # seconds after which a step pauses, so that the time limit and Ctrl-C hold
_LEAST_SHARE = 4000  # entries, rows and columns: a smaller share is solved in less time than its hand-over takes


class Share:
    """Consecutive blocks on one worker. A driver's subclass adds its steps as methods.

    A step that can take long is a generator, which yields between blocks and returns its answer.
    """

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        self.seconds = np.zeros(len(blocks))  # spent on each block in the present step
        self._step: Any = None

    @contextmanager
    def clock(self, k: int) -> Iterator[None]:
        """Count the time of a `with` block as work on block `k`, which a processor of its own could do."""
        began = time.perf_counter()
        yield
        self.seconds[k] += time.perf_counter() - began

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

    def begin(self, step: str, *arguments: Any) -> tuple[bool, Any, float, Floats]:
        """Start a step, and go on as `resume` does."""
        self.seconds = np.zeros(len(self.blocks))
        self._step = self._perform(step, arguments)
        return self.resume()

    def resume(self) -> tuple[bool, Any, float, Floats]:
        """Work for one slice of time. Returns whether the step is done, its answer, the slice's and blocks' seconds."""
        began, answer = time.perf_counter(), None
        try:
            next(self._step)
            while time.perf_counter() - began < _SLICE:
                next(self._step)
            done = False
        except StopIteration as end:
            done, answer = True, end.value
        return done, answer, time.perf_counter() - began, self.seconds

    def _perform(self, step: str, arguments: tuple[Any, ...]) -> Step[Any]:
        answer = getattr(self, step)(*arguments)
        return (yield from answer) if isinstance(answer, Generator) else answer


class Crew:
    """The shares of one solve. Share k is `make(blocks.part(spans[k]), *arguments)`; answers come in that order.

    To get the same sums on any number of workers, let a step answer block by block and add up in the coordinator.

    `run.info` gets the two times of Gossis (1995, section 6.7): `sequential_time`, with all work on one processor, and
    `simulated_parallel_time`, with a processor for each block, so that a step takes as long as its slowest block.
    """

    def __init__(self, run: Run, workers: Workers, blocks: Blocks, make: Callable[..., Share], *arguments: Any) -> None:
        self._run = run
        self.blocks = blocks
        self.spans = _spans(blocks, workers.size)
        with run.phase("setup"):
            self._shares = workers.place(make, [(blocks.part(span), *arguments) for span in self.spans])
        run.info["shares"] = len(self.spans)

    def run(self, step: str, *arguments: Any) -> list[Any]:
        """Call `share.step(*arguments)` on every share."""
        return self.run_each(step, [arguments] * len(self.spans))

    def run_each(self, step: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """The same, with arguments of its own for each share."""
        began = time.perf_counter()
        with self._run.phase("blocks"):
            reports = self._shares.run_each("begin", [(step, *own) for own in arguments])
            answers, busy = [report[1] for report in reports], sum(report[2] for report in reports)
            while not all(report[0] for report in reports):
                self._run.check_limits()
                earlier, reports = reports, self._shares.run("resume")
                answers = [a if old[0] else new[1] for a, old, new in zip(answers, earlier, reports, strict=True)]
                busy += sum(report[2] for report in reports)
        if reports:
            self._account(busy - (time.perf_counter() - began), np.concatenate([report[3] for report in reports]))
        return answers

    def cut(self, vector: Floats, start: Ints) -> list[Floats]:
        """Each share's piece of a vector in which block k begins at `start[k]`, as with `blocks.col_start`."""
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
    return divide(costs, int(np.clip(costs.sum() // _LEAST_SHARE, 1, workers)))
