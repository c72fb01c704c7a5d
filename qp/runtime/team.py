"""What a kernel's caller needs to know of parallel work: a team of threads that share memory."""

from collections.abc import Callable
from typing import Protocol, TypeVar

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
