"""The public name of the CVXPY adapter: `problem.solve(solver=decomp.cvxpy.Solver())`."""

from decomp.adapters.cvxpy import Solver

__all__ = ["Solver"]
