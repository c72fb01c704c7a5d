"""`detect`: find the linking rows and linking columns of a problem that has no labels."""

from decomp.structure.block_problem import BlockProblem
from qp.problem import Problem
from qp.runtime import clock

_TOO_SMALL = 10_000  # entries; such a problem is solved in milliseconds, with or without blocks


def detect(problem: Problem | BlockProblem, *, quick: bool = False) -> BlockProblem:
    """Label a problem's rows and columns, whatever their order, with the blocks that are cheapest to factor.

    If no blocks pay, everything is in node 0. A `BlockProblem` that has blocks already is returned as it is.
    `quick` looks only for what speeds up `schur`: it skips small problems and graph partitioning.
    """
    if isinstance(problem, BlockProblem):
        if problem.parent.size > 1:
            return problem
        problem = problem.problem
    if not isinstance(problem, Problem):
        raise ValueError(f"detect takes a qp.Problem or a BlockProblem, not {type(problem).__name__}")
    entries = problem.A.nnz + (0 if problem.Q is None else problem.Q.nnz)
    if entries >= (_TOO_SMALL if quick else 1):
        with clock.paused():
            from decomp.structure.detect.search import find_blocks

        if (blocks := find_blocks(problem, quick)) is not None:
            return blocks
    return BlockProblem(problem, 0, 0)
