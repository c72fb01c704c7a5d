"""What a kernel's caller needs to know of parallel work: a team of threads that share memory."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from qp.arrays import Ints

T = TypeVar("T")

_FEWEST_PIECES = 24  # divides evenly among 2, 3, 4, 6, 8 and 12 members
_MOST_PIECES = 64 * _FEWEST_PIECES


class Team(Protocol):
    """Threads with ranks 0 to `size` - 1."""

    @property
    def size(self) -> int: ...

    def each(self, task: Callable[[int], T]) -> list[T]:
        """Call `task(rank)` on every member at once, and return the results in the order of the ranks."""
        ...

    def board(self) -> Ints:
        """The board of `qp.runtime.board` that the other members now watch. A team of one needs none."""
        ...


class _Alone:
    size = 1

    def each(self, task: Callable[[int], T]) -> list[T]:
        return [task(0)]

    def board(self) -> Ints:
        raise ValueError("a team of one has no board")


ALONE: Team = _Alone()

Tick = Callable[[], None]  # is called between the steps of a long job, and may raise to abandon it


def no_limit() -> None:
    """The `Tick` of a job that runs to its end."""


def piece_count(work: float, worth_sharing: float, grain: float) -> int:
    """Into how many pieces a job is cut: 1 if it is small, and else as many as leave a `grain` of work for each.

    The count follows the job and never the team. Sums are taken piece by piece, so every team gets the same digits.
    """
    if work <= worth_sharing:
        return 1
    count = _FEWEST_PIECES
    while count < _MOST_PIECES and work >= 2 * count * grain:
        count *= 2
    return count


def chunk(count: int, rank: int, size: int) -> tuple[int, int]:
    """The range of `count` items that falls to one member of a team."""
    return count * rank // size, count * (rank + 1) // size
