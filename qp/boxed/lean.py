"""Kernels that allocate nothing, and so need no reference counts.

They pass boxes and systems of dozens of arrays. Counting those at every call, or looking up their types, would cost a
small block more than its arithmetic does.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from qp.jit import _OPTIONS, F, _compile

_LEAN = {**_OPTIONS, "_nrt": False}
ZERO: Any = np.int64(0)  # a literal 0 as an argument would compile its callee a second time


def kernel(function: F) -> F:
    return _compile(function, _LEAN)


def inner_kernel(function: F) -> F:
    """A kernel that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_LEAN)(function)


class Caller:
    """Calls kernels whose argument types never change, and has Numba look at the types on the first call only."""

    def __init__(self) -> None:
        self._entries: dict[Callable[..., Any], Callable[..., Any]] = {}

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if (entry := self._entries.get(function)) is not None:
            return entry(*arguments)
        result = function(*arguments)
        compiled = list(getattr(function, "overloads", {}).values())
        self._entries[function] = compiled[0].entry_point if len(compiled) == 1 else function
        return result
