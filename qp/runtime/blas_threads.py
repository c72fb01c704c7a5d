"""BLAS is held to one thread during a solve, so that the workers are the only busy cores.

Most builds have one limit for the whole process, which the first of several solves sets and the last lifts. MKL and
the builds on OpenMP have a limit for each thread, which each solve and each worker sets for itself.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from qp.runtime import clock

_lock = threading.Lock()
_originals: list[list[int]] = []  # the process's limits before the first solve, once for each solve under way


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread, on whichever thread this is entered and in whatever order solves end."""
    with _lock:
        shared = _libraries(per_thread=False)
        _originals.append(_originals[0] if _originals else _exchange(shared, [1] * len(shared)))
    try:
        with serial_blas_on_this_thread():
            yield
    finally:
        with _lock:
            limits = _originals.pop()
            if not _originals:
                _exchange(shared, limits)


@contextmanager
def serial_blas_on_this_thread() -> Iterator[None]:
    """What a worker's thread must add to the `serial_blas` of its solve."""
    own = _libraries(per_thread=True)
    limits = _exchange(own, [1] * len(own))
    try:
        yield
    finally:
        _exchange(own, limits)


def _exchange(libraries: list[Any], limits: list[int]) -> list[int]:
    """Set the libraries' limits, and return the former ones."""
    former = [library.num_threads for library in libraries]
    for library, limit in zip(libraries, limits, strict=True):
        _disown(library)
        library.set_num_threads(limit)
        _disown(library)
    return former


def _disown(library: Any) -> None:
    """threadpoolctl gives OpenBLAS's limit to the first thread that sets it, and ignores the others from then on."""
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread(force=True)


@cache
@clock.paused()
def _libraries(per_thread: bool) -> list[Any]:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [b for b in found if per_thread == (b.internal_api == "mkl" or vars(b).get("threading_layer") == "openmp")]
