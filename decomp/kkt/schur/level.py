"""One level of the block tree, eliminated in SIMD lanes, and the smaller system that this leaves."""

from itertools import pairwise

import numpy as np

from decomp.kkt.schur.assembly import Assembly, add_at
from decomp.kkt.schur.siblings import Siblings
from qp.arrays import Floats, Ints, Sparse
from qp.linalg import lanes
from qp.linalg.etree import Tree
from qp.linalg.lane_pattern import LanePattern, lane_pattern
from qp.runtime.memory import require_memory
from qp.runtime.simd import LANES, aligned
from qp.runtime.sweeps import Part, Sweeps
from qp.runtime.team import ALONE, Team, chunk, piece_count

_WORTH_SHARING = 200_000  # entries of the factor; a solve with fewer takes about as long as waking a thread
_GRAIN, _ENTRIES_PER_TERM = 30_000, 20  # each piece has Schur terms of its own, which must stay a small part of it
_BYTES_PER_TERM, _BYTES_PER_ENTRY = 50, 90  # at the peak of planning the assembly


class Level:
    """Eliminates groups of siblings from `matrix`. The unknowns `rest` remain, with the pattern `reduced`.

    If the matrix is `constant`, only the diagonal will change from one factorisation to the next.
    """

    def __init__(self, matrix: Sparse, sign: Ints, groups: list[tuple[Siblings, Tree]], constant: bool, team: Team):
        remains = np.ones(sign.size + 1, np.bool_)
        for siblings, _ in groups:
            remains[siblings.unknowns] = False
        self.rest = np.flatnonzero(remains[:-1])
        place = np.empty(sign.size, np.int32)
        place[self.rest] = np.arange(self.rest.size)
        patterns = [lane_pattern(siblings.block, siblings.sign, tree) for siblings, tree in groups]
        counts = [siblings.nodes.size for siblings, _ in groups]
        self.entries = sum(
            count * int(p.starts[p.pivots] + p.pivots) for count, p in zip(counts, patterns, strict=True)
        )
        self.flops = sum(count * tree.flops for count, (_, tree) in zip(counts, groups, strict=True))
        terms = max(int(p.starts[-1] - p.starts[p.pivots]) for p in patterns)
        pieces = piece_count(self.entries, _WORTH_SHARING, max(_GRAIN, _ENTRIES_PER_TERM * terms))
        _require_room_for_terms(groups, self.rest.size, pieces)
        require_memory(8 * self.entries + 24 * sign.size, "the factor of the blocks", "use fewer scenarios or blocks")
        team = team if pieces > 1 else ALONE

        cuts = _cut([-(-count // LANES) for count in counts], [p.rows.size + 8 * p.pivots for p in patterns], pieces)
        made = [
            _batches(matrix, siblings, tree, pattern, place, own_cuts, constant, team)
            for (siblings, tree), pattern, own_cuts in zip(groups, patterns, cuts, strict=True)
        ]
        self._refills = [refill for _, refills in made for refill in refills]
        self._assembly = Assembly(matrix, self.rest, [_terms(p, b) for p, (b, _) in zip(patterns, made, strict=True)])
        self.reduced = self._assembly.pattern
        self._border_places = np.concatenate([batches.borders.ravel() for batches, _ in made])
        self._border_terms = np.empty(self._border_places.size)
        sides = np.split(self._border_terms, np.cumsum([batches.borders.size for batches, _ in made[:-1]], dtype=int))
        parts = [
            Part((pattern, batches._replace(schur=terms, border_rhs=side)), own)
            for pattern, (batches, _), terms, side, own in zip(
                patterns, made, self._assembly.terms, sides, cuts, strict=True
            )
        ]
        room = max(p.starts.size + int(p.starts[-1] - p.starts[p.pivots]) for p in patterns)
        self._sweeps = Sweeps(team, parts, room * LANES)

    def factor(self, values: Floats, diagonal: Floats) -> Floats:
        """Factor the groups, and return the values of `reduced`."""
        padded = np.append(values, 0.0) if self._refills else values
        for packed, source in self._refills:
            padded.take(source, out=packed, mode="clip")
        self._sweeps.run(lanes.factor_batches, diagonal)
        return self._assembly.total(values)

    def forward(self, rhs: Floats) -> Floats:
        """The right-hand side of the reduced system."""
        self._sweeps.run(lanes.forward_batches, rhs)
        add_at(reduced := rhs.take(self.rest), self._border_places, self._border_terms)
        return reduced

    def backward(self, reduced_solution: Floats, out: Floats) -> None:
        self._sweeps.run(lanes.backward_batches, reduced_solution, out, backwards=True)
        out[self.rest] = reduced_solution


def _terms(pattern: LanePattern, batches: lanes.Batches) -> tuple[Ints, Ints]:
    """The rows and columns of the reduced matrix to which the slots' entries belong."""
    starts = pattern.starts[pattern.pivots :]
    rows, columns = pattern.rows[starts[0] :] - pattern.pivots, np.repeat(np.arange(starts.size - 1), np.diff(starts))
    return batches.borders[:, rows].ravel(), batches.borders[:, columns].ravel()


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


def _batches(
    matrix: Sparse,
    siblings: Siblings,
    tree: Tree,
    pattern: LanePattern,
    place: Ints,
    cuts: list[int],
    constant: bool,
    team: Team,
) -> tuple[lanes.Batches, list[tuple[Floats, Ints]]]:
    """The siblings in their lanes. Unless the matrix is `constant`, also where each packed entry comes from."""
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

    leaf_entries, entries = int(pattern.starts[pattern.leaves]), int(pattern.starts[pivots])
    parts = (
        (pattern.starts[: pattern.leaves + 1], pattern.rows[:leaf_entries]),
        (pattern.entry_start, pattern.entry_row),
    )
    values = matrix.data if constant else np.arange(1.0, matrix.data.size + 1)
    packed = [_packed((matrix.indptr, matrix.indices, values), unknowns, *part, team) for part in parts]
    batch = lanes.Batches(
        count,
        sources.ravel(),
        targets.ravel(),
        np.cumsum(opens) - 1,
        np.ascontiguousarray(place[borders[opens]]),
        *packed[0],
        *packed[1],
        aligned(batches * (entries - leaf_entries)),
        aligned(batches * pivots),
        aligned(batches * pivots),
        np.empty(0),
        np.empty(0),
    )
    return batch, [] if constant else [(room, (room.astype(np.intp) - 1) % (values.size + 1)) for room, _ in packed]


def _packed(
    matrix: tuple[Ints, Ints, Floats], unknowns: Ints, starts: Ints, rows: Ints, team: Team
) -> tuple[Floats, int]:
    """Some entries of all the siblings, and the stride from batch to batch. It is 0 if one batch can stand for all."""
    batches = len(unknowns) // LANES
    packed = aligned(batches * rows.size)

    def work(rank: int) -> None:
        room = np.empty(matrix[0].size, np.int32), np.empty(unknowns.shape[1])
        lanes.pack_entries(matrix, unknowns, starts, rows, packed, *room, *chunk(batches, rank, team.size))

    team.each(work)
    by_batch = packed.reshape(batches, rows.size * LANES)
    if (by_batch != by_batch[0]).any():
        return packed, rows.size
    first = aligned(rows.size)
    first[:] = by_batch[0]
    return first, 0
