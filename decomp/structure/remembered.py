"""Blocks that were found for one problem, used again for the next of the same pattern."""

from collections.abc import Callable
from functools import partial

from decomp.structure.block_problem import BlockProblem, with_checked_problem, with_problem
from qp.problem import Problem
from qp.result.memo import Memo


def remembered(
    memo: Memo, name: str, given: BlockProblem, find: Callable[[BlockProblem], BlockProblem]
) -> BlockProblem:
    """`find(given)`, which relabels a problem or returns it as it is, unless `memo` knows the outcome."""
    p, fresh = given.problem, list[BlockProblem]()

    def labels() -> Callable[[Problem], BlockProblem] | None:
        fresh.append(found := find(given))
        relabel = with_problem if found.problem is p else with_checked_problem  # which drops stray zeros again
        return None if found is given else partial(relabel, with_problem(found, Problem([])))  # keeps no data alive

    pattern = [part for M in (p.A, p.Q) if M is not None for part in (M.indptr, M.indices, M.data == 0)]
    known = memo.about(*pattern, given.row_block, given.col_block, given.parent, given.probability).recall(name, labels)
    return fresh[0] if fresh else given if known is None else known(p)
