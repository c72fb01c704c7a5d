"""Finding the nodes whose rows of the KKT matrix fit one pattern.

Modelling tools drop zero coefficients, and presolve removes different rows from different nodes. So nodes need only
be nearly equal: they share the union of their patterns, in which each has zeros and idle unknowns for what it lacks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.structure.numbering import grouped
from qp.arrays import Ints, Mask, Sparse
from qp.runtime.jit import kernel
from qp.runtime.simd import raw, shift

_FEWEST = 3  # with fewer matrices than this, most lanes would idle
_PADDING = 1.5  # the union's entries, and its border, over those of its largest member
_LANE_GAIN = 4.0  # how many times faster a node is in a lane than alone
_SMALL_GROWTH = 0.02  # costs less than another group would
_MOST_MISSES = 3  # tries that find no group, after which a family's other nodes are taken to be all different
_UNLISTED = -(2**31)


class Siblings(NamedTuple):
    """The `nodes` of one pattern, with one row of `unknowns` and of `borders` for each, where -1 marks a gap.

    `block` is the pattern of a node's rows, over its own unknowns and then its border. `sign` is that of its pivots.
    """

    block: Sparse
    sign: Ints
    nodes: Ints
    unknowns: Ints
    borders: Ints


class _Union(NamedTuple):
    """A growing pattern. Each of its rows is a linked list of entries, whose targets below 0 are in the border."""

    row_of_place: Ints  # counted from 1
    seen: Ints  # for each target, the unknown in whose row it was last found
    place_of_row: Ints
    head: Ints  # counted from 1, like `following`
    following: Ints
    source: Ints
    target: Ints
    user: Ints  # the last node that used each border slot
    free: Ints


class _Found(NamedTuple):
    """The border unknowns of the accepted nodes."""

    node: Ints
    slot: Ints
    unknown: Ints


def find_siblings(matrix: Sparse, sign: Ints, labels: Ints, classes: Ints, candidates: Mask) -> Iterator[Siblings]:
    """Group the nodes marked in `candidates`. An unknown's class is its node's family times 2^32, plus its place."""
    if np.count_nonzero(candidates) < _FEWEST:
        return
    members = grouped(labels).astype(np.int32)
    sizes = np.bincount(labels, minlength=candidates.size)
    member_start = np.concatenate([[0], np.cumsum(sizes)])
    nodes = np.flatnonzero(candidates)
    family = classes[members[member_start[nodes]]] >> 32
    nodes, family = nodes[np.argsort(family, kind="stable")], np.sort(family)
    place, labels = classes.astype(np.int32), labels.astype(np.int32, copy=False)
    places = int(place.max(initial=0)) + 1
    graph = matrix.indptr, matrix.indices, labels
    serves_many = _serves_many(*graph, np.flatnonzero(~candidates[labels]), candidates)
    entries = np.bincount(labels, np.diff(matrix.indptr), candidates.size).astype(np.int64) + sizes
    code = np.full(labels.size, _UNLISTED, np.int32)
    for waiting in np.split(nodes, 1 + np.flatnonzero(np.diff(family))):
        misses = 0
        while waiting.size >= _FEWEST and misses < _MOST_MISSES:
            room = 3 * int(entries[waiting].max()) + 16
            lists = (np.zeros(room, np.int32) for _ in range(7))
            union = _Union(np.zeros(places, np.int32), np.full(2 * room, -1, np.int32), *lists)
            found = _Found(*(np.empty(entries[waiting].sum(), np.int32) for _ in range(3)))
            waiting = np.roll(waiting, -1)  # the first and last nodes are the likeliest to differ, and so go last
            accepted = np.zeros(waiting.size, np.bool_)
            marks = place, code, np.zeros(labels.size, np.int32)
            rows, slots, size, listed = _unite(
                *graph, members, member_start, *marks, serves_many, waiting, accepted, union, found
            )
            group, waiting = np.sort(waiting[accepted]), np.sort(waiting[~accepted])
            if group.size < _FEWEST:
                misses += 1
                continue
            unknowns, borders = (np.full((group.size, width), -1, np.int32) for width in (rows, slots))
            _list_unknowns(members, member_start, code, group, unknowns)
            borders[np.searchsorted(group, found.node[:listed]), found.slot[:listed]] = found.unknown[:listed]
            target = union.target[:size]
            pairs = union.source[:size], np.where(target < 0, rows - 1 - target, target)
            block = sp.csr_array((np.ones(size), pairs), shape=(rows, rows + slots))
            yield Siblings(block, sign[unknowns.max(axis=0)], group, unknowns, borders)


@kernel
def _serves_many(starts: Ints, neighbours: Ints, labels: Ints, outer: Ints, candidates: Mask) -> Mask:
    """Which of the `outer` unknowns border on more than two candidates."""
    many = np.zeros(labels.size, np.bool_)
    for j in outer:
        one = two = -1
        for p in range(starts[j], starts[j + 1]):
            node = labels[neighbours[p]]
            if candidates[node] and node != one and node != two:
                if two >= 0:
                    many[j] = True
                    break
                one, two = node, one
    return many


@kernel
def _unite(
    starts: Ints,
    neighbours: Ints,
    labels: Ints,
    members: Ints,
    member_start: Ints,
    places: Ints,
    codes: Ints,
    last_slots: Ints,
    serves_many: Mask,
    nodes: Ints,
    accepted: Mask,
    union: _Union,
    found: _Found,
) -> tuple[int, int, int, int]:
    """Add the nodes to the union, but for those that would swell it. Counts its rows, slots and entries, and `found`.

    An unknown's code is its row in the union, or minus its slot counted from 1. A border unknown that serves many
    nodes keeps its slot. Any other takes one that the union has in the same row, so that the link to the previous
    window always lands in the same slot.
    """
    start, neighbour, label, code, last_slot = raw(starts), raw(neighbours), raw(labels), raw(codes), raw(last_slots)
    head, following, target, free = raw(union.head), raw(union.following), raw(union.target), raw(union.free)
    user, seen = raw(union.user), shift(raw(union.seen), union.head.size)
    rows = slots = size = listed = most_entries = most_slots = 0
    for turn in range(nodes.size):
        node = nodes[turn]
        old_rows, old_slots, old_size, old_listed = rows, slots, size, listed
        entries = 0
        for k in range(member_start[node], member_start[node + 1]):
            j = members[k]
            if union.row_of_place[places[j]] == 0:
                union.place_of_row[rows], head[rows] = places[j], 0
                rows += 1
                union.row_of_place[places[j]] = rows
            code[j] = union.row_of_place[places[j]] - 1
            entries += 1 + start[j + 1] - start[j]
            for p in range(start[j], start[j + 1]):
                other = neighbour[p]
                if label[other] != node and code[other] == _UNLISTED:
                    kept = serves_many[other] and 0 < last_slot[other] <= slots and user[last_slot[other]] != node
                    code[other] = -last_slot[other] if kept else 0
                    user[-code[other]], found.unknown[listed] = node, other
                    listed += 1
        # What is new at the k-th node will serve about one node in k, but all will pay for it.
        growth = 1 + max(_LANE_GAIN / (turn + 1), _SMALL_GROWTH) if turn else np.inf
        entry_limit = min(_PADDING * max(entries, most_entries), growth * (old_rows + old_size + 1))
        slot_limit = min(_PADDING * max(listed - old_listed, most_slots) + 2, growth * (old_slots + 0.5))
        fits = True
        for k in range(member_start[node], member_start[node + 1]):
            j, spare = members[k], 0
            e = head[code[j]]
            while e:
                seen[target[e - 1]] = j
                if target[e - 1] < 0 and user[-target[e - 1]] != node:
                    free[spare] = -target[e - 1]
                    spare += 1
                e = following[e - 1]
            for p in range(start[j], start[j + 1]):
                other = neighbour[p]
                if code[other] == 0 and label[other] != node:
                    spare, slots = (spare - 1, slots) if spare > 0 else (-1, slots + 1)
                    slot = free[spare] if spare >= 0 else slots
                    code[other], user[slot] = -slot, node
                if seen[code[other]] != j:
                    union.source[size], target[size], following[size] = code[j], code[other], head[code[j]]
                    size += 1
                    head[code[j]] = size
            if rows + size > entry_limit or slots > slot_limit:
                fits = False
                break
        for k in range(old_listed, listed):
            other = found.unknown[k]
            found.node[k], found.slot[k] = node, -code[other] - 1
            last_slot[other] = -code[other] if fits else last_slot[other]
            code[other] = _UNLISTED
        if fits:
            accepted[turn] = True
            most_entries, most_slots = max(entries, most_entries), max(listed - old_listed, most_slots)
            continue
        for e in range(size - 1, old_size - 1, -1):
            head[union.source[e]] = following[e]
        for row in range(old_rows, rows):
            union.row_of_place[union.place_of_row[row]] = 0
        rows, slots, size, listed = old_rows, old_slots, old_size, old_listed
    return rows, slots, size, listed


@kernel
def _list_unknowns(members: Ints, member_start: Ints, codes: Ints, nodes: Ints, unknowns: Ints) -> None:
    for g in range(nodes.size):
        for k in range(member_start[nodes[g]], member_start[nodes[g] + 1]):
            unknowns[g, codes[members[k]]] = members[k]
