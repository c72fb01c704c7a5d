"""A child process that runs tasks, and is killed when one outlasts its limit."""

import contextlib
import math
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

import psutil

Row = dict[str, Any]
CUT_OFF, CRASHED = "cut off", "crashed"
_UNTIMED_LIMIT = 900.0  # seconds for reading, compiling or checking


class Clock:
    """What a task gets. The limit holds for each `with clock.timing():` block, whose length is then in `seconds`."""

    def __init__(self, pipe: Any, limit: float) -> None:
        self._pipe, self._limit = pipe, limit
        self.seconds = math.nan
        self._timed = self._stolen = 0.0

    @property
    def stolen(self) -> float:
        """The cores that a virtual machine's host has withheld, on average over all timed blocks."""
        return round(self._stolen / self._timed, 2) if self._timed else 0.0

    @contextlib.contextmanager
    def timing(self) -> Iterator[None]:
        _alarm(math.ceil(self._limit) + 5)  # ends the process even if the parent is gone
        self._pipe.send(self._limit)
        stolen, began = _stolen_seconds(), time.perf_counter()
        try:
            yield
        finally:
            self.seconds = time.perf_counter() - began
            self._timed, self._stolen = self._timed + self.seconds, self._stolen + _stolen_seconds() - stolen
            self._pipe.send(_UNTIMED_LIMIT)
            _alarm(0)


class Child:
    """Starts with its first task, and again after one that was cut off or crashed."""

    def __init__(self) -> None:
        self._process: Any = None
        self._pipe: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def run(self, task: Callable[[Clock], Row], limit: float) -> Row:
        """The row that a picklable task returns, or one whose `status` says why there is none."""
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(theirs,))
            self._process.start()
            theirs.close()
        process, pipe = self._process, self._pipe
        try:
            pipe.send((task, limit))
            wait = _UNTIMED_LIMIT
            while pipe.poll(wait):
                if isinstance(wait := pipe.recv(), dict):
                    return wait
            ending = CUT_OFF if wait == limit else f"{CRASHED}: no answer outside the timed part"
        except (EOFError, OSError):
            process.join(1)
            ending = f"{CRASHED}: exit code {process.exitcode}"
        self.stop()
        return {"status": ending}

    def stop(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            process.join()


def peak_megabytes() -> float:
    """The most memory that this process has held, or NaN where the system does not say."""
    with contextlib.suppress(OSError):  # on Linux, getrusage would count the parent's peak too
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return math.nan


def _stolen_seconds() -> float:
    return float(getattr(psutil.cpu_times(), "steal", 0.0))


def _serve(pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # some peers print whatever they are told
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            task, limit = pipe.recv()
            try:
                row = task(Clock(pipe, limit))
            except Exception as error:
                row = {"status": f"{CRASHED}: {type(error).__name__}: {error}"}
            pipe.send(row)


def _alarm(seconds: int) -> None:
    if hasattr(signal, "alarm"):
        signal.alarm(seconds)
