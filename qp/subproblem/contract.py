"""The subproblem contract: one block, set up once and then re-solved from its last solution.

    minimise  x'Qx/2 + c'x + (penalty/2) |Gx|^2 + (proximal/2) |x|^2   over the block's rows and bounds

Q, G and the constraints are fixed at set-up; c, penalty and proximal change from one solve to the next. The module
of every QP method has a class `Subproblem` that keeps this contract, so any of them serves any driver.
"""

from typing import NamedTuple, Protocol

from qp.arrays import Floats, Sparse
from qp.problem import Problem


class Answer(NamedTuple):
    """A subproblem's best point, with the signs of `Result`. `converged` is the method's own word, not verified."""

    x: Floats
    y: Floats
    z: Floats
    converged: bool
    iterations: int


class Subproblem(Protocol):
    def __init__(self, problem: Problem, G: Sparse) -> None:
        """Set up for a minimisation `problem`, whose own `c` serves only as a hint of scale. G may have no rows."""

    def solve(self, c: Floats, penalty: float, proximal: float, tol: float) -> Answer:
        """Solve to a relative `tol`, within a bounded amount of work even if there is no solution."""
        ...
