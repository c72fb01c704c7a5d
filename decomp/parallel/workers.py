"""Workers: each owns a fixed shard of the blocks for a whole solve, and runs named steps on it.

    shards = workers.place(Shard, [(blocks_of_worker_0,), (blocks_of_worker_1,)])
    answers = shards.run("step", prices)             # shard.step(prices) on every worker, in order
    answers = shards.run_each("step", [(a,), (b,)])  # with arguments of its own for each

A shard is made on its worker and stays there. Arguments and answers are plain data, and a step must not count on
memory shared with its caller, so that the same code serves workers in other processes.
"""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from numbers import Integral
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qp.arrays import Ints
from qp.runtime import clock
from qp.runtime.blas_threads import serial_blas_on_this_thread

T = TypeVar("T")
Orders = Sequence[tuple[Any, ...] | None]  # the arguments of each shard's step; None skips it, and is its answer


class Shards(Protocol):
    """Objects that live on the workers, one on each."""

    def run(self, step: str, *arguments: Any) -> list[Any]: ...

    def run_each(self, step: str, arguments: Orders) -> list[Any]: ...


class Placed:
    """`Shards` for any kind of worker, which says in `send` how a step and its arguments reach them."""

    def __init__(self, size: int, send: Callable[[str, Orders], list[Any]]) -> None:
        self._size, self._send = size, send

    def run(self, step: str, *arguments: Any) -> list[Any]:
        return self.run_each(step, [arguments] * self._size)

    def run_each(self, step: str, arguments: Orders) -> list[Any]:
        return self._send(step, arguments)


class Workers(Protocol):
    @property
    def size(self) -> int: ...

    def place(self, make: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Shards:
        """Call `make(*arguments[k])` on worker k and keep the outcome there. Workers may be left without a shard."""
        ...


class Threads:
    """Local workers, and a `qp.runtime.team.Team`. The caller's thread is worker 0; the others are joblib tasks.

    A `joblib.Parallel` call takes about 10 ms and pins no task to a thread. So each task lasts for the whole solve
    and is fed through a queue. The tasks start on first use, which a small problem never makes.
    """

    def __init__(self, n_jobs: int | None = None) -> None:
        self.size = worker_count(n_jobs)
        self._inboxes: list[Any] = []
        self._launcher: threading.Thread | None = None
        self._serving: list[threading.Thread] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for inbox in self._inboxes:
            inbox.put(None)
        if self._launcher is not None:
            self._launcher.join()
        for thread in self._serving:  # joblib tells its threads to end, but does not wait for them
            thread.join()
        self._inboxes, self._launcher, self._serving = [], None, []

    def each(self, task: Callable[[int], T], count: int | None = None) -> list[T]:
        """Call `task(rank)` on the first `count` workers, by default all. If any fail, raise the first's error."""
        count = self.size if count is None else count
        if count <= 1:
            return [task(rank) for rank in range(count)]
        if self._launcher is None:
            self._launch()
        outbox = self._new_mailbox(0)
        for inbox in self._inboxes[: count - 1]:
            inbox.put((task, outbox))
        outcomes = [_attempt(task, 0)]
        outcomes += sorted((outbox.get() for _ in range(count - 1)), key=lambda outcome: outcome[0])
        for _, _, error in outcomes:
            if error is not None:
                raise error
        return [value for _, value, _ in outcomes]

    def board(self) -> Ints:
        if self._launcher is None:
            self._launch()
        for inbox in self._inboxes:
            inbox.wake()
        return self._board

    def place(self, make: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Shards:
        if len(arguments) > self.size:
            raise ValueError(f"{len(arguments)} shards do not fit on {self.size} workers")
        shards = self.each(lambda rank: make(*arguments[rank]), len(arguments))
        return Placed(len(shards), partial(self._run_step, shards))

    def _run_step(self, shards: list[Any], step: str, arguments: Orders) -> list[Any]:
        def run(rank: int) -> Any:
            return None if (own := arguments[rank]) is None else getattr(shards[rank], step)(*own)

        return self.each(run, len(shards))

    def _launch(self) -> None:
        import joblib

        from decomp.parallel.mailbox import Mailbox  # loads Numba
        from qp.runtime.board import new_board

        self._board = new_board(self.size)
        self._new_mailbox = partial(Mailbox, self._board, alert=self.size <= joblib.cpu_count())
        self._inboxes = [self._new_mailbox(rank) for rank in range(1, self.size)]
        parallel = joblib.Parallel(self.size - 1, backend="threading", batch_size=1, pre_dispatch="all", verbose=0)
        started = threading.Semaphore(0)
        tasks = [joblib.delayed(self._serve)(rank, inbox, started) for rank, inbox in enumerate(self._inboxes, 1)]
        self._launcher = threading.Thread(target=parallel, args=(tasks,), name="blockdecomp-workers", daemon=True)
        self._launcher.start()
        for _ in tasks:  # a job for a worker that never starts would be waited for for ever
            while not started.acquire(timeout=0.1):
                if not self._launcher.is_alive():
                    self.__exit__()
                    raise OSError(f"the system refused to start {self.size} workers; use a smaller n_jobs")

    def _serve(self, rank: int, inbox: Any, started: threading.Semaphore) -> None:
        self._serving.append(threading.current_thread())
        with serial_blas_on_this_thread():
            started.release()
            while (job := inbox.get()) is not None:
                task, outbox = job
                outbox.put(_attempt(task, rank))


def worker_count(n_jobs: int | None) -> int:
    """`n_jobs` as joblib reads it, which is 1 in joblib's serial mode.

    None is joblib's current setting if there is one. Otherwise it is all cores, or 1 within a worker of the user's own
    `joblib.Parallel`, whose siblings have the other cores.
    """
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a whole number other than 0, not {n_jobs!r}")
    with clock.paused():
        from joblib.parallel import SequentialBackend, ThreadingBackend, get_active_backend

    if n_jobs is None:
        backend, setting = get_active_backend()
        n_jobs = 1 if isinstance(backend, SequentialBackend) else setting or (1 if backend.nesting_level else -1)
    return int(ThreadingBackend().effective_n_jobs(int(n_jobs)))


def processes_wanted() -> bool:
    """Whether an enclosing `joblib.parallel_config` names a backend of processes."""
    with clock.paused():
        from joblib.parallel import LokyBackend, MultiprocessingBackend, get_active_backend

    return isinstance(get_active_backend(prefer="threads")[0], LokyBackend | MultiprocessingBackend)


def divide(costs: ArrayLike, count: int) -> list[range]:
    """Cut items into at most `count` consecutive, nonempty runs of about equal cost."""
    weights = np.asarray(costs, dtype=float)
    middles = np.cumsum(weights) - weights / 2
    cuts = np.searchsorted(middles, weights.sum() * np.arange(1, count) / count)
    return [range(start, stop) for start, stop in pairwise([0, *cuts.tolist(), weights.size]) if start < stop]


def _attempt(task: Callable[[int], Any], rank: int) -> tuple[int, Any, BaseException | None]:
    try:
        return rank, task(rank), None
    except BaseException as error:  # Ctrl-C too: the others must be waited for before it is raised
        return rank, None, error
