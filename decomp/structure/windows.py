"""A block problem whose tree is made of windows of time steps."""

from decomp.structure.block_problem import BlockProblem
from decomp.structure.tree import leaves
from qp.arrays import Ints

_BREAK_EVEN = 3.0  # links across the units for each link between two steps, at which both cuts take equally long
_DEAREST_ROOT = 6000  # flops for each entry of A; beyond that, the units' dense root loses to any other order


class Windows(BlockProblem):
    """A problem of so many `steps` in each horizon, in windows of so many steps, their `length`.

    `width` is the mean number of rows and columns that tie a step to another. Unknowns of one of the `classes` have the
    same place in nodes of the same level.
    """

    steps: Ints
    length: int
    width: float
    classes: Ints

    @property
    def wide(self) -> bool:
        """Whether there are so many stores or ramping plants that a block for each might do better."""
        return self._beaten_by(int(self.steps.sum()))

    def lose_to(self, blocks: BlockProblem) -> bool:
        """Whether the blocks are such units, which share a row in every step and little else."""
        rows, columns = (int((labels == 0).sum()) for labels in (blocks.row_block, blocks.col_block))
        return not blocks.parent[1:].any() and rows >= self.steps.sum() and self._beaten_by(rows + columns)

    def _beaten_by(self, border: int) -> bool:
        cheap = border**3 / 3 <= _DEAREST_ROOT * self.problem.A.nnz
        return cheap and border <= _BREAK_EVEN * self.width * self.steps.size

    @property
    def in_words(self) -> str:
        horizons = f" in {self.steps.size:,} horizons" if self.steps.size > 1 else ""
        return f"{leaves(self.parent).size:,} windows of {self.length} of the {self.steps.sum():,} time steps{horizons}"
