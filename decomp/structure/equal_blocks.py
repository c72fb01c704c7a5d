"""Which rows and columns of different blocks are counterparts.

Nodes that may be alike form a *family*. A row or column has a *place* in its node, and counterparts have the same.
Its *class* is its family times 2^32, plus its place.
"""

import numpy as np

from decomp.structure import tree
from decomp.structure.block_problem import BlockProblem
from decomp.structure.numbering import numbered, ranks
from decomp.structure.windows import Windows
from qp.arrays import Ints
from qp.presolve import Structure

_LARGE_FAMILY = 16  # nodes, which fill two batches of lanes


def classes_of(blocks: BlockProblem) -> Ints:
    """The class of each column and then of each row."""
    if isinstance(blocks, Windows):
        return blocks.classes
    return classes_by_order(np.concatenate([blocks.col_block, blocks.row_block]), blocks.col_block.size, blocks.parent)


def classes_by_order(labels: Ints, columns: int, parent: Ints) -> Ints:
    """A family is the nodes of one depth with equal numbers of columns and of rows. Places follow the given order."""
    family = tree.depths(parent)
    for part in (labels[:columns], labels[columns:]):
        family = numbered(family.astype(np.int64) << 32 | np.bincount(part, minlength=parent.size))
    return (family.astype(np.int64) << 32)[labels] | ranks(labels)


def structure(blocks: BlockProblem, classes: Ints) -> Structure:
    """What presolve has to keep.

    In a stochastic program that is each class, so that scenarios can stand for each other in the warm start. Other
    blocks in large families get no new entries: each would get different ones, and all would pay for their union.
    """
    rows, columns = blocks.row_block, blocks.col_block
    if isinstance(blocks, Windows):
        return Structure(rows, columns, np.arange(rows.size), np.arange(columns.size))
    if blocks.probability is None:
        families = int(classes.max(initial=0) >> 32) + 1
        few = blocks.parent.size < _LARGE_FAMILY * families
        return Structure(rows, columns, np.arange(rows.size), np.arange(columns.size), may_fill=few)
    return Structure(rows, columns, numbered(classes[columns.size :]), numbered(classes[: columns.size]))
