"""Linear and convex quadratic programs, and the methods that solve one at a time."""

from qp import linalg
from qp.check import check
from qp.knapsack import knapsack
from qp.methods import solve
from qp.problem import Problem
from qp.result import Result, Status

__all__ = ["Problem", "Result", "Status", "check", "knapsack", "linalg", "solve"]
