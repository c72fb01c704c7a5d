"""Steps that pause, so that the time limit and Ctrl-C hold however long a worker's task is.

A shard writes a long step as a generator, which yields wherever it may be paused and returns its answer. Each worker
runs it for a slice of time, and between slices the caller looks at its limits.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

from decomp.parallel.workers import Orders, Workers
from qp.runtime import clock
from qp.runtime.team import Tick

T = TypeVar("T")
Step = Generator[None, None, T]

_SLICE = 0.2  # seconds


class Pausable:
    """The `Shards` of `workers.place(make, arguments)`, whose steps may be generators. `tick` is called at each pause.

    `busy` is the time that the workers spent on the last step, added up.
    """

    def __init__(
        self, workers: Workers, make: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], tick: Tick
    ) -> None:
        self._runners = workers.place(_Runner, [(make, *own) for own in arguments])
        self._size, self._tick, self.busy = len(arguments), tick, 0.0

    def run(self, step: str, *arguments: Any) -> list[Any]:
        return self._finish([(step, *arguments)] * self._size)

    def run_each(self, step: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        return self._finish([(step, *own) for own in arguments])

    def run_one(self, rank: int, step: str, *arguments: Any) -> Any:
        """Run a step on one shard, while the others wait."""
        return self._finish([(step, *arguments) if k == rank else None for k in range(self._size)])[rank]

    def _finish(self, orders: Orders) -> list[Any]:
        answers: list[Any] = [None] * self._size
        self.busy, reports = 0.0, self._runners.run_each("begin", orders)
        while True:
            unfinished: list[tuple[()] | None] = [None] * self._size
            for rank, report in enumerate(reports):
                if report is not None:
                    done, answers[rank], seconds = report
                    unfinished[rank] = None if done else ()
                    self.busy += seconds
            if () not in unfinished:
                return answers
            self._tick()
            reports = self._runners.run_each("resume", unfinished)


def perform(shard: Any, step: str, arguments: tuple[Any, ...]) -> Step[Any]:
    """A shard's step as a generator, whether or not it is written as one."""
    answer = getattr(shard, step)(*arguments)
    return (yield from answer) if isinstance(answer, Generator) else answer


class _Runner:
    """Holds a shard on its worker, and the step that is under way."""

    def __init__(self, make: Callable[..., Any], *arguments: Any) -> None:
        self._shard = make(*arguments)

    def begin(self, step: str, *arguments: Any) -> tuple[bool, Any, float]:
        self._step = perform(self._shard, step, arguments)
        return self.resume()

    def resume(self) -> tuple[bool, Any, float]:
        """Work for one slice. Returns whether the step is done, its answer if so, and the seconds."""
        began = clock.now()
        try:
            while True:
                next(self._step)
                if (seconds := clock.now() - began) >= _SLICE:
                    return False, None, seconds
        except StopIteration as end:
            return True, end.value, clock.now() - began
