"""The clock of a solve. It stands still while kernels and libraries are compiled or loaded, as happens only once."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_pauses = 0  # under way; they nest, and threads overlap
_state: tuple[float, float | None] = 0.0, None  # the seconds of all past pauses, and the start of the present one


def now() -> float:
    """Seconds since some fixed moment, less those of all pauses."""
    past, since = _state
    return (time.perf_counter() if since is None else since) - past


def lost() -> float:
    """The seconds of all pauses that have ended."""
    return _state[0]


@contextmanager
def paused() -> Iterator[None]:
    global _pauses, _state
    with _lock:
        _pauses += 1
        if _pauses == 1:
            _state = _state[0], time.perf_counter()
    try:
        yield
    finally:
        with _lock:
            _pauses -= 1
            if not _pauses:
                _state = time.perf_counter() - now(), None
