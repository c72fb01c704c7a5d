"""The command `decomp`. It exits with 0 for an optimum, 1 for any other ending, and 2 for bad input."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with the arguments `argv`, by default the process's own, and return its exit status."""
    if argv is None:
        _start_process()
    from decomp.cli.dispatch import dispatch

    return dispatch(argv)


def _start_process() -> None:
    """Load the libraries. A KeyboardInterrupt within their imports can come out as any error, so Ctrl-C just exits."""
    gc.set_threshold(200_000)  # collecting among the objects of the imports takes a quarter of a small solve's process
    atexit.register(gc.freeze)
    if (handler := signal.getsignal(signal.SIGINT)) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _quit)
    import decomp.cli.dispatch  # noqa: F401

    if "solve" in sys.argv:
        import qp.runtime.jit  # noqa: F401
    signal.signal(signal.SIGINT, handler)


def _quit(*_: object) -> None:
    os.write(2, b"decomp: interrupted\n")
    os._exit(1)
