"""The decorators for compiled kernels: no GIL, cached on disk, off the solve's clock, and with notices of progress."""

import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

from qp.runtime import clock
from qp.runtime.kernel_cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

# Infinite bounds and NaN must keep their meaning, so these are the only liberties the compiler may take.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}, "no_cfunc_wrapper": True}
_LEAN = {**_OPTIONS, "_nrt": False}
_EXACT = {**_LEAN, "fastmath": False}

_NOTICE_EVERY = 3.0  # seconds

ZERO: Any = np.int64(0)  # a literal 0 as an argument would compile its callee a second time


def kernel(function: F) -> F:
    """Compile a function on its first call."""
    return _compile(function, _OPTIONS)


def summing_kernel(function: F) -> F:
    """A kernel whose sums may be reordered, which lets them run in SIMD lanes."""
    return _compile(function, {**_OPTIONS, "fastmath": {"contract", "nsz", "reassoc"}})


def exact_kernel(function: F) -> F:
    """A lean kernel that rounds each operation as it is written, so that it can work with the rounding errors."""
    return _compile(function, _EXACT)


def exact_inline_kernel(function: F) -> F:
    """A short exact kernel that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_EXACT)(function)


def inner_kernel(function: F) -> F:
    """A kernel that only kernels call. It compiles faster, and is cached as a part of its callers."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def lean_kernel(function: F) -> F:
    """A kernel that allocates nothing, and so needs no reference counts.

    Counting tuples of dozens of arrays at every call would cost a small block more than its arithmetic does.
    """
    return _compile(function, _LEAN)


def lean_inner_kernel(function: F) -> F:
    """A lean kernel that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_LEAN)(function)


def lean_inline_kernel(function: F) -> F:
    """A lean inner kernel so short, or so often called, that passing its arguments would cost more than its work."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_LEAN)(function)


class Caller:
    """Calls kernels whose argument types never change, and has Numba look at the types on the first call only."""

    def __init__(self) -> None:
        self._entries: dict[Callable[..., Any], Callable[..., Any]] = {}

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if (entry := self._entries.get(function)) is not None:
            return entry(*arguments)
        result = function(*arguments)
        if versions := getattr(function, "overloads", {}):
            own = versions.get(next(iter(versions)) if len(versions) == 1 else tuple(map(numba.typeof, arguments)))
            self._entries[function] = function if own is None else own.entry_point
        return result


def _compile(function: F, options: dict[str, Any]) -> F:
    dispatcher = numba.njit(**options)(function)
    if dispatcher is not function:  # it is under NUMBA_DISABLE_JIT
        dispatcher._cache = KernelCache(function)
        dispatcher.compile = _holding_ctrl_c()(clock.paused()(dispatcher.compile))
    return dispatcher


@contextmanager
def _holding_ctrl_c() -> Iterator[None]:
    """Keep Ctrl-C until the next callee begins or the kernel is done. In a callback from LLVM, it would be lost."""
    handler, main, presses = signal.getsignal(signal.SIGINT), threading.main_thread(), list[tuple[Any, Any]]()
    if threading.current_thread() is not main or not callable(handler):
        yield
        return

    def pass_on(*_: str) -> None:
        if presses and threading.current_thread() is main:
            press, presses[:] = presses[0], []
            handler(*press)

    signal.signal(signal.SIGINT, lambda number, frame: presses.append((number, frame)))
    try:
        with watch_compiling(pass_on):
            yield
    finally:
        signal.signal(signal.SIGINT, handler)
        pass_on()


@contextmanager
def watch_compiling(watcher: Callable[[str], None]) -> Iterator[None]:
    """Call `watcher` with the name of a kernel's module whenever the kernel is not in the cache and gets compiled."""
    with event.install_listener("numba:compile", _Listener(watcher)):
        yield


class _Listener(event.Listener):
    def __init__(self, watcher: Callable[[str], None]) -> None:
        self._watcher = watcher

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.partition(".")[0] in ("qp", "decomp"):
            self._watcher(module)

    def on_end(self, ended: Any) -> None:
        pass


class _Notices:
    """Says why the first run is slow, and how far it has come."""

    count, shown_at = 0, -np.inf

    def __call__(self, module: str) -> None:
        self.count += 1
        if time.perf_counter() > self.shown_at + _NOTICE_EVERY:
            self.shown_at = time.perf_counter()
            first = "Compiling kernels for this machine; later runs reuse them."
            later = f"Compiling kernel {self.count}, in {module}"
            logging.getLogger("blockdecomp").warning(first if self.count == 1 else later)


event.register("numba:compile", _Listener(_Notices()))
