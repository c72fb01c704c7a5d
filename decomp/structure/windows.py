"""A block problem whose tree is made of windows of time steps."""

from decomp.structure.block_problem import BlockProblem
from decomp.structure.tree import leaves
from qp.arrays import Ints


class Windows(BlockProblem):
    """A problem of so many `steps` in each horizon, in windows of so many steps, their `length`.

    Unknowns of one of the `classes` have the same place in nodes of the same level.
    """

    steps: Ints
    length: int
    classes: Ints

    @property
    def in_words(self) -> str:
        horizons = f" in {self.steps.size:,} horizons" if self.steps.size > 1 else ""
        return f"{leaves(self.parent).size:,} windows of {self.length} of the {self.steps.sum():,} time steps{horizons}"
