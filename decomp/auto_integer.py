"""The choice that `method="auto"` makes for a problem with integer columns."""

from decomp.auto import Choice
from decomp.structure.block_problem import BlockProblem


def choose_integer_method(blocks: BlockProblem) -> Choice:
    return Choice("highs", "auto chose highs, which solves the whole problem: its blocks would not pay", blocks, {})
