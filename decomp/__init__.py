"""Optimisation problems made of blocks, and the methods that exploit them."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from decomp import cvxpy as cvxpy
    from decomp import linopy as linopy
    from decomp import models, plot, stochastic
    from decomp.io.limits import Limits
    from decomp.io.reading import read
    from decomp.methods import solve
    from decomp.nonlinear.problem import NonlinearProblem
    from decomp.scenarios.made import Scenarios
    from decomp.scenarios.program import Stage, stochastic_program
    from decomp.sddp.policy import Policy
    from decomp.structure.block_problem import BlockProblem
    from decomp.structure.detect import detect

__version__ = "0.1.0"
__all__ = [
    "BlockProblem",
    "Limits",
    "NonlinearProblem",
    "Policy",
    "Scenarios",
    "Stage",
    "detect",
    "models",
    "plot",
    "read",
    "solve",
    "stochastic",
    "stochastic_program",
]

# Each name is imported on first use, so that the command starts at once and loads only what it needs.
_MODULES = {
    "BlockProblem": "structure.block_problem",
    "Limits": "io.limits",
    "NonlinearProblem": "nonlinear.problem",
    "Policy": "sddp.policy",
    "Scenarios": "scenarios.made",
    "Stage": "scenarios.program",
    "detect": "structure.detect",
    "read": "io.reading",
    "solve": "methods",
    "stochastic_program": "scenarios.program",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return globals().setdefault(name, getattr(import_module(f"{__name__}.{_MODULES[name]}"), name))
    if name.isidentifier() and not name.startswith("_") and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
