"""The decorators for compiled kernels: no GIL, cached on disk, and one notice while they compile.

Numba renews a cached kernel when the kernel's own file changes, but not when a kernel that it calls from another
file does. After such an edit, delete the `__pycache__` folders.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Infinite bounds and NaN must keep their meaning, so these are the only liberties the compiler may take.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a function on its first call."""
    return _compile(function, _OPTIONS)


def summing_kernel(function: F) -> F:
    """A kernel whose sums may be reordered, which lets them run in SIMD lanes."""
    return _compile(function, {**_OPTIONS, "fastmath": {"contract", "nsz", "reassoc"}})


def inner_kernel(function: F) -> F:
    """A kernel that only kernels call. It compiles faster, and is cached as a part of its callers."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def _compile(function: F, options: dict[str, Any]) -> F:
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # there is no writable folder for the cache
        return numba.njit(**options)(function)


class _Notice(event.Listener):
    """Says why the first run is slow. Numba reports a compilation only if its cache has no answer."""

    given = False

    def on_start(self, started: Any) -> None:
        package = started.data["dispatcher"].py_func.__module__ or ""
        if not self.given and package.partition(".")[0] in ("qp", "decomp"):
            self.given = True
            logging.getLogger("blockdecomp").warning("Compiling kernels for this machine; later runs reuse them.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Notice())
