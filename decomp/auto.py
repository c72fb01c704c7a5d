"""The choice that `method="auto"` makes."""

from decomp.structure.block_problem import BlockProblem


def choose_method(blocks: BlockProblem) -> tuple[str, str]:
    """The method for a problem, and a sentence that says why."""
    count = blocks.parent.size - 1
    if count < 2:
        return "direct", "auto chose direct: the problem has no blocks to work on separately"
    return "schur", f"auto chose schur: {count} blocks can be eliminated side by side"
