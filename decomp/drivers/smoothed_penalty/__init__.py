"""`smoothed-penalty`: a linear-quadratic penalty on the linking rows, minimised by simplicial decomposition.

Gossis (1995), Algorithm 6.3 and sections 6.5 and 6.6.
"""

from dataclasses import dataclass

from decomp.drivers.loop import coordinate
from decomp.drivers.smoothed_penalty.penalty import FUNCTIONS
from decomp.drivers.smoothed_penalty.rounds import Decomposition
from decomp.drivers.subsolvers import SUBSOLVERS
from decomp.structure.block_problem import BlockProblem
from decomp.workers import Workers
from qp.run import Run
from qp.settings import require_between, require_choice


@dataclass(frozen=True)
class Options:
    """See docs/smoothed-penalty.md."""

    subsolver: str = "simplex"
    function: str = "phi1"
    recurrence: str = "adaptive"
    mu: float | None = None
    epsilon: float | None = None

    def __post_init__(self) -> None:
        require_choice("subsolver", self.subsolver, ("simplex", *SUBSOLVERS))
        require_choice("function", self.function, FUNCTIONS)
        require_choice("recurrence", self.recurrence, ("adaptive", "paper"))
        for name in ("mu", "epsilon"):
            if getattr(self, name) is not None:
                require_between(name, getattr(self, name), 0)


def solve(run: Run, blocks: BlockProblem, workers: Workers, options: Options) -> None:
    coordinate(run, blocks, workers, lambda task: Decomposition(task, options).rounds())
