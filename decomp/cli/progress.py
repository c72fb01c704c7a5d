"""Progress on standard error: a live display on a terminal, and plain lines elsewhere."""

import logging
import math
import os
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from decomp.cli.report import printable, say
from qp.result import Record
from qp.runtime.printing import format_record, header

_ALL_LOGGED = 200  # iterations that each get a line; some methods take thousands, so then it is one a second
_LIVE_LINES = 8


class Progress:
    """Shows nothing."""

    def begin(self, activity: str) -> None:
        """Name what is happening now."""

    def note(self, text: str) -> None:
        """Show a line that stays."""

    def record(self, record: Record) -> None:
        """The callback of a solve."""


class PlainProgress(Progress):
    def __init__(self) -> None:
        self._shown_at = -math.inf

    def note(self, text: str) -> None:
        say(text)

    def record(self, record: Record) -> None:
        if self._shown_at == -math.inf:
            say(header(record))
        elif record.iteration > _ALL_LOGGED and record.time < self._shown_at + 1:
            return
        self._shown_at = record.time
        say(format_record(record))


class LiveProgress(Progress):
    """The latest iterations under a spinner. Rich draws it from a thread of its own, so a record costs nothing."""

    def __init__(self) -> None:
        from rich.spinner import Spinner

        self._spinner = Spinner("dots" if (sys.stderr.encoding or "").lower().startswith("utf") else "line")
        self._records: deque[Record] = deque(maxlen=_LIVE_LINES)
        self._activity = ""

    def begin(self, activity: str) -> None:
        self._activity = printable(activity)

    def note(self, text: str) -> None:
        say(text)

    def record(self, record: Record) -> None:
        self._records.append(record)

    def __rich__(self) -> Any:
        from rich.console import Group
        from rich.text import Text

        records = self._records.copy()
        lines = [(header(records[0]), "bold"), *((format_record(record), "") for record in records)] if records else []
        table = [Text(line, style, no_wrap=True, overflow="crop") for line, style in lines]
        if not self._activity:
            return Group(*table)
        self._spinner.update(text=Text.assemble(self._activity, ("  (Ctrl-C stops)", "dim")))
        return Group(*table, self._spinner)


@contextmanager
def progress_display(quiet: bool) -> Iterator[Progress]:
    with _notices():
        if quiet or not (sys.stderr and sys.stderr.isatty()) or os.environ.get("TERM") in ("dumb", "unknown"):
            yield Progress() if quiet else PlainProgress()
            return
        from rich.console import Console
        from rich.live import Live

        progress = LiveProgress()
        with Live(progress, console=Console(stderr=True), refresh_per_second=8, redirect_stdout=False):
            try:
                yield progress
            finally:
                progress.begin("")


class _Notice(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def _notices() -> Iterator[None]:
    """Show the library's notices, such as that kernels are being compiled, above the live display."""
    logger, handler = logging.getLogger("blockdecomp"), _Notice()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
