"""The tree of blocks, held as an array of parents."""

import numpy as np

from qp.arrays import Ints, Mask, first


def depths(parent: Ints) -> Ints:
    """Each node's distance from the root. Refuses an array that is no tree with root 0."""
    if not parent.size or parent[0] != -1:
        raise ValueError("parent[0] must be -1: node 0 is the root")
    if (bad := first((parent[1:] < 0) | (parent[1:] >= parent.size))) is not None:
        raise ValueError(f"the parent of node {bad + 1} is {parent[bad + 1]}, which is no node")
    jump = np.maximum(parent, 0)
    depth = (parent >= 0).astype(np.int32)
    for _ in range(parent.size.bit_length() + 1):  # each round doubles the reach of `jump`
        if not jump.any():
            return depth
        depth, jump = depth + depth[jump], jump[jump]
    raise ValueError(f"node {first(jump != 0)} does not descend from the root: parent has a cycle")


def related(parent: Ints, depth: Ints, a: Ints, b: Ints) -> Mask:
    """For each pair of nodes, whether they are the same or one is an ancestor of the other."""
    deeper = depth[a] > depth[b]
    low, high = np.where(deeper, a, b), np.where(deeper, b, a)
    climb = depth[low] - depth[high]
    jump = np.maximum(parent, 0)
    while climb.any():
        low = np.where(climb & 1, jump[low], low)
        climb, jump = climb >> 1, jump[jump]
    return low == high


def branches(parent: Ints) -> Ints:
    """For each node, the child of the root that it descends from; 0 for the root."""
    top = np.where(parent <= 0, np.arange(parent.size), parent)
    while not np.array_equal(top, top := top[top]):
        pass
    return top


def leaves(parent: Ints) -> Ints:
    """The nodes without children."""
    return np.flatnonzero(np.bincount(parent[1:], minlength=parent.size) == 0)
