"""Presolve for linear and convex quadratic programs that keeps their block structure."""

from qp.presolve.passes import presolve
from qp.presolve.reduction import Reduction
from qp.presolve.structure import Structure

__all__ = ["Reduction", "Structure", "presolve"]
