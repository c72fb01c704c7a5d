"""What a kernel's caller needs to know of parallel work: a team of threads that share memory."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, Protocol, TypeVar

T = TypeVar("T")

# Large jobs are cut into this many pieces whatever the size of the team, and sums are taken piece by piece, so that
# every team gets the same digits. It divides evenly among 2, 3, 4, 6, 8 and 12 members.
PIECES = 24


class Team(Protocol):
    """Threads with ranks 0 to `size` - 1."""

    @property
    def size(self) -> int: ...

    def each(self, task: Callable[[int], T]) -> list[T]:
        """Call `task(rank)` on every member at once, and return the results in the order of the ranks."""
        ...


class _Alone:
    size = 1

    def each(self, task: Callable[[int], T]) -> list[T]:
        return [task(0)]


ALONE: Team = _Alone()

Tick = Callable[[], None]  # is called between the steps of a long job, and may raise to abandon it


def no_limit() -> None:
    """The `Tick` of a job that runs to its end."""


def share(count: int, rank: int, size: int) -> tuple[int, int]:
    """The range of `count` items that falls to one member of a team."""
    return count * rank // size, count * (rank + 1) // size


_lock = threading.Lock()
_limiters: list[Any] = []


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread. The limit belongs to the process, so the last of several solves to end lifts it."""
    with _lock:
        _limiters.append(_limiters[0] if _limiters else _blas_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limiter = _limiters.pop()
            if not _limiters:
                limiter.restore_original_limits()


@cache
def _blas_libraries() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
