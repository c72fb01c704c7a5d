"""What a method needs to know of other processes: a group, whose members each hold a part of one problem.

All members run the same code on their own parts. Wherever that code adds up or compares over the whole problem, it
asks the group, and all get the same answer. So they all take the same decisions, and never wait in different places.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from qp.arrays import Floats

T = TypeVar("T")
U = TypeVar("U")


class Group:
    """A group of one. A larger one only has to replace `combine`."""

    rank, size = 0, 1

    def combine(self, how: Callable[[list[T]], U], value: T) -> U:
        """`how` of the list of all members' values. It is computed in one place, and must be fit for pickling."""
        return how([value])

    def total(self, values: T) -> T:
        return self.combine(_total, values)

    def largest(self, values: T) -> T:
        return self.combine(_largest, values)

    def any(self, flag: object) -> bool:
        return self.combine(any, bool(flag))

    def merge(self, sums: Floats, maxima: Floats) -> tuple[Floats, Floats]:
        """`total` and `largest` in one exchange."""
        return self.combine(_merge, (sums, maxima))

    def mean_size(self, sizes: T) -> T:
        """The geometric mean of the members' sizes that are not 0, or 0 if all are."""
        return self.combine(_mean_size, sizes)


SINGLE = Group()


def _total(values: list[Any]) -> Any:
    return sum(values[1:], values[0])


def _largest(values: list[Any]) -> Any:
    return values[0] if len(values) == 1 else np.max(values, axis=0)


def _merge(pairs: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    return _total([pair[0] for pair in pairs]), _largest([pair[1] for pair in pairs])


def _mean_size(sizes: list[Any]) -> Any:
    if len(sizes) == 1:
        return sizes[0]
    stated = np.array(sizes) > 0
    logarithms = np.log(np.where(stated, sizes, 1.0))
    return stated.any(axis=0) * np.exp(logarithms.sum(axis=0) / np.maximum(stated.sum(axis=0), 1))
