"""Settings that all methods share, and the checks that a method's own options use."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from qp.result import Record, Result

MIP_GAP = 1e-4
RECURRENCES = ("adaptive", "paper")
Preset = Mapping[str, Any]


@dataclass(frozen=True)
class Settings:
    """The arguments of `solve` that do not depend on the method, with the method's defaults filled in."""

    tol: float
    max_iter: int
    time_limit: float | None = None
    warm_start: Result | None = None
    callback: Callable[[Record], object] | None = None
    verbose: bool = False
    mip_gap: float = MIP_GAP
    exact_history: bool = False

    def __post_init__(self) -> None:
        require_between("tol", self.tol, 0, 1)
        require_count("max_iter", self.max_iter)
        if self.time_limit is not None and not (isinstance(self.time_limit, Real) and self.time_limit >= 0):
            raise ValueError(f"time_limit must be a number of seconds, not {self.time_limit!r}")
        if not (isinstance(self.mip_gap, Real) and 0 <= float(self.mip_gap) < 1):
            raise ValueError(f"mip_gap must be at least 0 and less than 1, not {self.mip_gap!r}")
        require_choice("exact_history", self.exact_history, (True, False))
        if self.warm_start is not None and not isinstance(self.warm_start, Result):
            raise ValueError(f"warm_start must be an earlier Result, not {type(self.warm_start).__name__}")
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be callable, not {self.callback!r}")


def make_options(kind: Any, method: str, given: Mapping[str, Any]) -> Any:
    """Build the dataclass `kind` of a method's options from keyword arguments.

    If `kind` has a preset `PAPER`, then `recurrence="paper"` takes from it the options that are not given.
    """
    fields, paper = [option.name for option in dataclasses.fields(kind)], getattr(kind, "PAPER", None)
    known = fields if paper is None or "recurrence" in fields else [*fields, "recurrence"]
    for name in given:
        if name not in known:
            raise ValueError(f"{method} has no option {name!r}; its options are: {', '.join(known) or 'none'}")
    require_choice("recurrence", recurrence := given.get("recurrence", "adaptive"), RECURRENCES)
    chosen = {**paper, **given} if paper and recurrence == "paper" else given
    return kind(**{name: value for name, value in chosen.items() if name in fields})


def require_between(name: str, value: Any, low: float, high: float = float("inf")) -> None:
    """Refuse a value that is not a number strictly between `low` and `high`."""
    if not (isinstance(value, Real) and low < float(value) < high):
        raise ValueError(f"{name} must lie strictly between {low} and {high}, not {value!r}")


def require_count(name: str, value: Any, least: int = 0) -> None:
    """Refuse a value that is not a whole number of at least `least`."""
    if not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")


def require_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not among `choices`."""
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}")
