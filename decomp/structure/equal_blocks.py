"""Twins: nodes of equal depth with equal numbers of rows, columns and nonzeros, which presolve keeps alike."""

import numpy as np

from decomp.structure import tree
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Ints
from qp.presolve import Structure


def twin_sets(blocks: BlockProblem) -> Ints:
    """For each node, the number of its set of twins. The sets are numbered from 0 by depth."""
    nodes = blocks.parent.size
    rows, columns = (np.bincount(labels, minlength=nodes) for labels in (blocks.row_block, blocks.col_block))
    entries = np.bincount(blocks.row_block, np.diff(blocks.problem.A.indptr), nodes).astype(np.int64)
    keys = np.array([entries, columns, rows, tree.depths(blocks.parent)])
    order = np.lexsort(keys)
    sets = np.zeros(nodes, np.int32)
    sets[order[1:]] = np.cumsum(np.diff(keys[:, order]).any(axis=0))
    return sets


def structure(blocks: BlockProblem) -> Structure:
    """The labels, and a class for each position within each set of twins."""
    sets = twin_sets(blocks)
    rows, columns = blocks.row_block, blocks.col_block
    return Structure(rows, columns, _classes(rows, sets), _classes(columns, sets))


def _classes(labels: Ints, sets: Ints) -> Ints:
    sizes = np.bincount(labels, minlength=sets.size)
    set_sizes = np.zeros(sets.max() + 1, np.int64)
    set_sizes[sets] = sizes
    first_class, first_item = (np.cumsum(set_sizes) - set_sizes)[sets], np.cumsum(sizes) - sizes
    by_node = np.repeat((first_class - first_item).astype(np.int32), sizes) + np.arange(labels.size, dtype=np.int32)
    if (labels[1:] >= labels[:-1]).all():
        return by_node
    classes = np.empty_like(by_node)
    classes[np.argsort(labels, kind="stable")] = by_node
    return classes
