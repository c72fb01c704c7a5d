"""The options of `smoothed-penalty`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from decomp.drivers.smoothed_penalty.penalty import FUNCTIONS
from qp.settings import require_between, require_choice
from qp.subproblem.subsolvers import choose_subsolver


@dataclass(frozen=True)
class Options:
    """`function` is the penalty, and `mu` and `epsilon` are its first parameters, which by default follow the data.

    `subsolver` is by default HiGHS's simplex method; but an LP without links would then be solved by HiGHS alone, and
    gets the default method of `qp.solve`.

    `recurrence="paper"` is the thesis' own: no shifts, no scaling of the rows, one simplex for all blocks, and each
    penalised problem solved to the end.
    """

    subsolver: str | None = None
    subsolver_options: Mapping[str, Any] | None = None
    function: str = "phi1"
    recurrence: str = "adaptive"
    mu: float | None = None
    epsilon: float | None = None
    presolve: bool | None = None

    def __post_init__(self) -> None:
        require_choice("function", self.function, FUNCTIONS)
        choose_subsolver(self.subsolver or "simplex", self.subsolver_options)
        require_choice("presolve", self.presolve, (None, True, False))
        for name in ("mu", "epsilon"):
            if getattr(self, name) is not None:
                require_between(name, getattr(self, name), 0)

    @property
    def presolves(self) -> bool:
        return self.recurrence != "paper" if self.presolve is None else self.presolve
