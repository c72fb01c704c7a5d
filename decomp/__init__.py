"""Optimisation problems made of blocks, and the methods that exploit them."""

from decomp import models
from decomp.methods import solve
from decomp.structure.block_problem import BlockProblem

__all__ = ["BlockProblem", "models", "solve"]
