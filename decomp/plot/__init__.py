"""Figures of a solve and of a problem's structure. Matplotlib is imported with the first figure."""

from decomp.plot.history import convergence
from decomp.plot.policy import fan, training
from decomp.plot.sparsity import structure

__all__ = ["convergence", "fan", "structure", "training"]
