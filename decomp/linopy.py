"""The public names of the linopy adapter: `solve` for a linopy model, and `optimize` for a PyPSA network."""

from decomp.adapters.linopy import solve
from decomp.adapters.linopy.network import optimize

__all__ = ["optimize", "solve"]
