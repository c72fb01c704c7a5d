"""Optimisation problems made of blocks, and the methods that exploit them."""

from decomp import models, plot
from decomp.io.limits import Limits
from decomp.io.reading import read
from decomp.methods import solve
from decomp.nonlinear.problem import NonlinearProblem
from decomp.stochastic.program import Stage, stochastic_program
from decomp.structure.block_problem import BlockProblem
from decomp.structure.detect import detect

__all__ = [
    "BlockProblem",
    "Limits",
    "NonlinearProblem",
    "Stage",
    "detect",
    "models",
    "plot",
    "read",
    "solve",
    "stochastic_program",
]
