"""Linear and convex quadratic programs, and the methods that solve one at a time."""

from qp.methods import solve
from qp.problem import Problem
from qp.result import Result, Status

__all__ = ["Problem", "Result", "Status", "solve"]
