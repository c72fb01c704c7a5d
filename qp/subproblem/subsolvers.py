"""The QP methods that a driver can use on its blocks."""

from importlib import import_module

from qp.arrays import Ints, Sparse
from qp.methods import SUBSOLVERS
from qp.problem import Problem
from qp.subproblem.contract import Batch
from qp.subproblem.one_by_one import OneByOne


def new_batch(subsolver: str, problem: Problem, G: Sparse, block: Ints) -> Batch:
    """A batch for a minimisation `problem`, whose own `c` serves only as a hint of scale. G may have no rows.

    `problem` and `G` are block diagonal, with the blocks in order. `block` numbers the block of each column, then of
    each row, then of each row of G. A method's module has a `Batch` of its own, or a `Subproblem` for one block.
    """
    module = import_module(SUBSOLVERS[subsolver])
    if hasattr(module, "Batch"):
        return module.Batch(problem, G, block)
    return OneByOne(module.Subproblem, problem, G, block)
