"""Presolve for linear and convex quadratic programs that keeps their block structure."""

from qp.presolve.passes import presolve as presolve
from qp.presolve.reduction import Reduction as Reduction
from qp.presolve.structure import Structure as Structure
