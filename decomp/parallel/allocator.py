"""Letting a Dask worker use freed memory again while it takes part in a solve.

Dask starts its workers with `MALLOC_TRIM_THRESHOLD_`, under which glibc returns every freed array of over 128 kB to the
system. Each temporary vector then has to be paged in anew.
"""

import ctypes
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

_TRIM, _MMAP = -1, -3  # the numbers of two thresholds in glibc's malloc.h
_ADAPTED = {_TRIM: 64 << 20, _MMAP: 32 << 20}  # what glibc raises them to by itself in an ordinary process
_FIRST_MMAP = 128 << 10

_lock = threading.Lock()
_users = 0  # the thresholds hold for the whole process, and solves may overlap


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Use the thresholds of an ordinary process, unless the user has set their own; then return to Dask's."""
    global _users
    at_start = psutil.Process().environ() if platform.libc_ver()[0] == "glibc" else {}
    trim = at_start.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdigit() or "MALLOC_MMAP_THRESHOLD_" in at_start:
        yield
        return
    libc = ctypes.CDLL(None)
    with _lock:
        _users += 1
        for threshold, size in _ADAPTED.items():
            libc.mallopt(threshold, size)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                libc.mallopt(_TRIM, int(trim))
                libc.mallopt(_MMAP, _FIRST_MMAP)
                libc.malloc_trim(0)
