"""From the arguments to a command, and from its outcome or its error to an exit status."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from decomp.cli.arguments import build_parser
from decomp.cli.commands import COMMANDS
from decomp.cli.report import say
from decomp.io.text import FileWarning

UNSOLVED, BAD_INPUT = 1, 2


def dispatch(argv: Sequence[str] | None) -> int:
    try:
        arguments = build_parser().parse_args(argv)
        with warnings.catch_warnings():
            warnings.simplefilter("always", FileWarning)
            warnings.showwarning = _show_warning
            return UNSOLVED if COMMANDS[arguments.command](arguments) is False else 0
    except KeyboardInterrupt:
        say("decomp: interrupted")
        return UNSOLVED
    except BrokenPipeError:  # the reader of the output has gone, and Python's last flush must not fail on it too
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return UNSOLVED
    except ConnectionError as error:  # a cluster has failed, which is no fault of the input
        say(f"decomp: error: {error}")
        return UNSOLVED
    except (ValueError, OSError, ImportError) as error:
        say(f"decomp: error: {error}")
    except MemoryError as error:
        say(f"decomp: error: out of memory{f' ({error})' if str(error) else ''}; try fewer scenarios or jobs")
    return BAD_INPUT


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"decomp: warning: {message}")
