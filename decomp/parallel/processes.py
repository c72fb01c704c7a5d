"""The workers contract in joblib's processes, for a solve within `joblib.parallel_config(backend="loky")`.

A `joblib.Parallel` call pins no task to a process, and a shard must stay where it is. So each worker is a loky
executor of one process, which starts on first use and lasts for the solve.
"""

import os
import signal
import sys
import threading
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from functools import partial
from itertools import count
from typing import Any, Self

import psutil
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor, process_executor

from decomp.parallel.workers import Orders, Placed, Shards
from qp.runtime import clock
from qp.runtime.blas_threads import serial_blas

_shards: dict[int, Any] = {}  # in a worker's process, by their number


class Processes:
    """`pids` has the ids of the processes that have been started."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.pids: list[int] = []
        self._executors: list[ProcessPoolExecutor] = []
        self._dropped: list[list[int]] = [[] for _ in range(size)]
        self._numbers = count()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for executor in self._executors:
            executor.shutdown(kill_workers=True)
        self._executors = []

    def place(self, make: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Shards:
        if len(arguments) > self.size:
            raise ValueError(f"{len(arguments)} shards do not fit on {self.size} workers")
        self._start(len(arguments))
        number = next(self._numbers)
        self.call(_make, [(number, make, own) for own in arguments])
        shards = Placed(len(arguments), partial(self._run_step, number))
        for dropped in self._dropped[: len(arguments)]:  # shards that nobody holds go with the next message
            weakref.finalize(shards, dropped.append, number)
        return shards

    def call(self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """`function(*arguments[k])` in process k. If any fail, the first's error is raised once all have ended."""
        try:
            calls = [
                executor.submit(_serve, [dropped.pop() for _ in dropped[:]], function, own)
                for executor, dropped, own in zip(self._executors, self._dropped, arguments, strict=False)
            ]
            wait(calls)
            return [call.result() for call in calls]
        except BrokenProcessPool as error:
            raise ChildProcessError(
                "a worker process was killed and its blocks are lost, perhaps for lack of memory; "
                "solve again with a smaller n_jobs, or with joblib's threading backend"
            ) from error

    def _run_step(self, number: int, step: str, arguments: Orders) -> list[Any]:
        return self.call(_step, [(number, step, own) for own in arguments])

    def _start(self, count: int) -> None:
        if count > len(self._executors):
            with clock.paused():  # like the loading of kernels, this is no part of the method's work
                self._executors += [ProcessPoolExecutor(1) for _ in range(len(self._executors), count)]
                self.pids = self.call(_report_for_work, [(os.getpid(),)] * count)


def _serve(dropped: list[int], function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    for number in dropped:
        del _shards[number]
    with serial_blas():
        return function(*arguments)


def _report_for_work(caller: int) -> int:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches all processes, and is the caller's to handle
    # loky replaces a process that has grown by 300 MB, which would lose its shards. It has no public switch for that.
    process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    threading.Thread(target=_end_with, args=(psutil.Process(caller),), daemon=True).start()
    return os.getpid()


def _end_with(caller: psutil.Process) -> None:
    """A caller that is killed cannot dismiss its workers, which would wait for ever with their shards in memory."""
    caller.wait()
    os._exit(1)


def _make(number: int, make: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    _shards[number] = make(*arguments)


def _step(number: int, step: str, arguments: tuple[Any, ...] | None) -> Any:
    return None if arguments is None else getattr(_shards[number], step)(*arguments)
