"""Numbering items in one pass, where sorting them would take most of the time."""

import numpy as np

from qp.arrays import Ints
from qp.runtime.jit import kernel
from qp.runtime.simd import raw

MIXER = 6364136223846793005  # a multiplier that spreads a key over the upper bits
_FEW_SLOTS = 2**15  # most keys repeat often, and a table of this size stays in the cache


def numbered(keys: Ints) -> Ints:
    """Equal keys get equal numbers, which count from 0 in the order of first appearance."""
    numbers, keys = np.empty(keys.size, np.int32), keys.astype(np.int64, copy=False)
    for slots in (_FEW_SLOTS, 2 << keys.size.bit_length()):
        if _number(keys, np.zeros(slots, np.int32), numbers):
            break
    return numbers


def ranks(group: Ints) -> Ints:
    """For each item, the number of earlier items in its group."""
    rank = np.empty(group.size, np.int32)
    _count(group.astype(np.int32, copy=False), np.zeros(group.max(initial=0) + 1, np.int32), rank)
    return rank


def grouped(group: Ints) -> Ints:
    """The items in the order of their groups, which are not negative, and within each in their own order."""
    return np.argsort(group.astype(np.min_scalar_type(group.max(initial=0))), kind="stable")  # a radix sort, if narrow


@kernel
def _number(keys: Ints, table: Ints, numbers: Ints) -> bool:
    """A slot of the hash table holds the first item with its key, counted from 1. False if the table is too small."""
    key, first = raw(keys), raw(table)
    count = 0
    for j in range(keys.size):
        slot = ((key[j] ^ (key[j] >> 31)) * MIXER >> 32) & (table.size - 1)
        while first[slot] and key[first[slot] - 1] != key[j]:
            slot = (slot + 1) & (table.size - 1)
        if first[slot]:
            numbers[j] = numbers[first[slot] - 1]
        else:
            first[slot], numbers[j] = j + 1, count
            count += 1
            if 2 * count > table.size:
                return False
    return True


@kernel
def _count(group: Ints, seen: Ints, rank: Ints) -> None:
    for j in range(group.size):
        rank[j] = seen[group[j]]
        seen[group[j]] += 1
