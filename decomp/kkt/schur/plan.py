"""What the pattern of a matrix alone decides about eliminating one level of the block tree in SIMD lanes."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from decomp.kkt.schur.assembly import Assembly
from decomp.kkt.schur.siblings import Siblings
from qp.arrays import Ints, Sparse
from qp.linalg.etree import Tree
from qp.linalg.lane_pattern import LanePattern, lane_pattern
from qp.runtime.memory import require_memory
from qp.runtime.simd import LANES
from qp.runtime.team import piece_count

_WORTH_SHARING = 200_000  # entries of the factor; a solve with fewer takes about as long as waking a thread
_GRAIN, _ENTRIES_PER_TERM = 30_000, 20  # each piece has Schur terms of its own, which must stay a small part of it
_BYTES_PER_TERM, _BYTES_PER_ENTRY = 50, 90  # at the peak of planning the assembly


class Seating(NamedTuple):
    """A group of siblings in their lanes. `unknowns` has a row for each lane, and piece k begins at batch `cuts[k]`."""

    pattern: LanePattern
    unknowns: Ints
    cuts: list[int]
    places: tuple[int, Ints, Ints, Ints, Ints]  # the first fields of `lanes.Batches`

    @property
    def borders(self) -> Ints:
        return self.places[-1]


class Plan:
    """For eliminating groups of siblings from `matrix`. The unknowns `rest` remain, with `assembly.pattern`."""

    def __init__(self, matrix: Sparse, groups: list[tuple[Siblings, Tree]]) -> None:
        remains = np.ones(matrix.shape[0] + 1, np.bool_)
        for siblings, _ in groups:
            remains[siblings.unknowns] = False
        self.rest = np.flatnonzero(remains[:-1])
        place = np.empty(matrix.shape[0], np.int32)
        place[self.rest] = np.arange(self.rest.size)
        patterns = [lane_pattern(siblings.block, siblings.sign, tree) for siblings, tree in groups]
        counts = [siblings.nodes.size for siblings, _ in groups]
        self.entries = sum(
            count * int(p.starts[p.pivots] + p.pivots) for count, p in zip(counts, patterns, strict=True)
        )
        self.flops = sum(count * tree.flops for count, (_, tree) in zip(counts, groups, strict=True))
        terms = max(int(p.starts[-1] - p.starts[p.pivots]) for p in patterns)
        self.pieces = pieces = piece_count(self.entries, _WORTH_SHARING, max(_GRAIN, _ENTRIES_PER_TERM * terms))
        _require_room_for_terms(groups, self.rest.size, pieces)

        cuts = _cut([-(-count // LANES) for count in counts], [p.rows.size + 8 * p.pivots for p in patterns], pieces)
        self.seatings = [
            _seat(siblings, tree, pattern, place, own_cuts)
            for (siblings, tree), pattern, own_cuts in zip(groups, patterns, cuts, strict=True)
        ]
        self.assembly = Assembly(matrix, self.rest, [_terms(seating) for seating in self.seatings])
        self.border_places = np.concatenate([seating.borders.ravel() for seating in self.seatings])


def _terms(seating: Seating) -> tuple[Ints, Ints]:
    """The rows and columns of the reduced matrix to which the slots' entries belong."""
    pattern = seating.pattern
    starts = pattern.starts[pattern.pivots :]
    rows, columns = pattern.rows[starts[0] :] - pattern.pivots, np.repeat(np.arange(starts.size - 1), np.diff(starts))
    return seating.borders[:, rows].ravel(), seating.borders[:, columns].ravel()


def _require_room_for_terms(groups: list[tuple[Siblings, Tree]], order: int, pieces: int) -> None:
    """Refuse a Schur complement that cannot be assembled. Siblings with one border add up their terms in a slot."""
    terms = 0.0
    for siblings, tree in groups:
        count, pivots = siblings.unknowns.shape
        slots = min(count, np.unique(siblings.borders.sum(axis=1)).size + pieces)
        terms += slots * float(tree.counts[pivots:].sum())
    needed = _BYTES_PER_TERM * terms + _BYTES_PER_ENTRY * min(terms, order**2 / 2)
    advice = "a coordination method such as partial-inverse never forms it"
    require_memory(needed, f"the Schur complement of order {order:,}", advice)


def _cut(batches: list[int], costs: list[int], pieces: int) -> list[list[int]]:
    """For each group, the batch at which each piece of about equal cost begins, and the last one's end."""
    totals = np.multiply(batches, costs, dtype=float)
    marks = np.linspace(0, totals.sum(), pieces + 1)
    return [
        np.clip(np.round((marks - before) / cost), 0, count).astype(int).tolist()
        for before, count, cost in zip(np.cumsum(totals) - totals, batches, costs, strict=True)
    ]


def _seat(siblings: Siblings, tree: Tree, pattern: LanePattern, place: Ints, cuts: list[int]) -> Seating:
    count, pivots = siblings.unknowns.shape
    batches = -(-count // LANES)
    order = np.argsort(siblings.borders.sum(axis=1), kind="stable")  # brings equal borders together
    order = order[np.minimum(np.arange(batches * LANES), count - 1)]
    unknowns = np.hstack([siblings.unknowns, siblings.borders])[order].take(tree.order, axis=1)
    borders = unknowns[:, pivots:]
    if (borders < 0).any():  # the terms of a gap are zero, so any of the node's other places can take them
        fallback = borders.max(axis=1, keepdims=True)
        borders = np.where(borders < 0, np.where(fallback < 0, borders.max(), fallback), borders)
    opens = np.append(True, (borders[1:] != borders[:-1]).any(axis=1))
    opens[[begin * LANES for begin, end in pairwise(cuts) if begin < end]] = True
    sources = targets = np.ascontiguousarray(unknowns[:, :pivots].reshape(batches, LANES, pivots).transpose(0, 2, 1))
    if (targets < 0).any():
        sources = np.where(targets < 0, targets.max(axis=(0, 2), keepdims=True), targets)
    slots, borders = np.cumsum(opens) - 1, np.ascontiguousarray(place[borders[opens]])
    return Seating(pattern, unknowns, cuts, (count, sources.ravel(), targets.ravel(), slots, borders))
