"""Optimisation problems made of blocks, and the methods that exploit them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from decomp import models, plot, stochastic
from decomp.io.limits import Limits
from decomp.io.reading import read
from decomp.methods import solve
from decomp.nonlinear.problem import NonlinearProblem
from decomp.scenarios.program import Stage, stochastic_program
from decomp.structure.block_problem import BlockProblem
from decomp.structure.detect import detect

if TYPE_CHECKING:
    from decomp.sddp.policy import Policy

__all__ = [
    "BlockProblem",
    "Limits",
    "NonlinearProblem",
    "Policy",
    "Stage",
    "detect",
    "models",
    "plot",
    "read",
    "solve",
    "stochastic",
    "stochastic_program",
]


def __getattr__(name: str) -> Any:
    """`decomp.cvxpy` is imported on first use, since CVXPY is optional and slow to load."""
    if name == "cvxpy":
        return import_module("decomp.cvxpy")
    if name == "Policy":
        return import_module("decomp.sddp.policy").Policy
    raise AttributeError(f"module 'decomp' has no attribute {name!r}")
