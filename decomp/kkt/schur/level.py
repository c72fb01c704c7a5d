"""One level of the block tree, eliminated in SIMD lanes, and the smaller system that this leaves."""

import numpy as np

from decomp.kkt.schur.assembly import Sum, add_at
from decomp.kkt.schur.plan import Plan, Seating
from qp.arrays import Floats, Ints, Sparse
from qp.linalg import lanes
from qp.result.memo import Memo
from qp.runtime.memory import require_memory
from qp.runtime.simd import LANES, aligned
from qp.runtime.sweeps import Part, Sweeps
from qp.runtime.team import ALONE, Team, chunk

_Packed = tuple[Floats, int]


class Level:
    """Carries a plan out on `matrix`.

    If only the diagonal changes between factorisations, a `memo` about the matrix keeps its entries in lane order.
    `side` holds the right-hand side of the reduced system after `forward`, and must hold its solution for `backward`.
    """

    def __init__(self, matrix: Sparse, plan: Plan, memo: Memo | None, team: Team) -> None:
        needed = 8 * plan.entries + 24 * matrix.shape[0]
        require_memory(needed, "the factor of the blocks", "use fewer scenarios or blocks")
        self.plan, team = plan, team if plan.pieces > 1 else ALONE
        self._sum, self._refills = Sum(plan.assembly), list[tuple[Floats, Ints]]()
        self.side, self._border_terms = np.empty(plan.rest.size), np.empty(plan.border_places.size)
        sides = np.split(self._border_terms, np.cumsum([s.borders.size for s in plan.seatings[:-1]], dtype=int))
        if memo is not None:
            entries = memo.recall(
                "entries", lambda: [_entries(matrix, matrix.data, s, team) for s in plan.seatings], bulky=True
            )
        else:  # packing the entries' numbers shows where each comes from
            entries = [_entries(matrix, np.arange(1.0, matrix.nnz + 1), s, team) for s in plan.seatings]
            self._refills = [(at, (at.astype(np.intp) - 1) % (matrix.nnz + 1)) for own in entries for at, _ in own]
        parts = [
            Part((seating.pattern, _batches(seating, own, terms, side)), seating.cuts)
            for seating, own, terms, side in zip(plan.seatings, entries, self._sum.terms, sides, strict=True)
        ]
        room = max(p.starts.size + int(p.starts[-1] - p.starts[p.pivots]) for p, *_ in plan.seatings)
        self._sweeps = Sweeps(team, parts, room * LANES)

    def factor(self, values: Floats, diagonal: Floats) -> tuple[Floats, Floats]:
        """Factor the groups, and return the values of the reduced matrix and its added diagonal."""
        padded = np.append(values, 0.0) if self._refills else values
        for packed, source in self._refills:
            padded.take(source, out=packed, mode="clip")
        self._sweeps.run(lanes.factor_batches, diagonal)
        return self._sum.total(values), diagonal[self.plan.rest]

    def forward(self, rhs: Floats) -> Floats:
        self._sweeps.run(lanes.forward_batches, rhs)
        add_at(rhs.take(self.plan.rest, out=self.side, mode="clip"), self.plan.border_places, self._border_terms)
        return self.side

    def backward(self, out: Floats) -> None:
        self._sweeps.run(lanes.backward_batches, self.side, out, backwards=True)
        out[self.plan.rest] = self.side


def _batches(seating: Seating, entries: list[_Packed], terms: Floats, side: Floats) -> lanes.Batches:
    """A group's entries and the room for its factor."""
    pattern, batches = seating.pattern, len(seating.unknowns) // LANES
    filled = int(pattern.starts[pattern.pivots] - pattern.starts[pattern.leaves])
    factor = (aligned(batches * size) for size in (filled, pattern.pivots, pattern.pivots))
    return lanes.Batches._make((*seating.places, *entries[0], *entries[1], *factor, terms, side))


def _entries(matrix: Sparse, values: Floats, seating: Seating, team: Team) -> list[_Packed]:
    """The packed entries of a group's leaves, and those of its other pivots."""
    pattern, source = seating.pattern, (matrix.indptr, matrix.indices, values)
    of_leaves = pattern.starts[: pattern.leaves + 1], pattern.rows[: pattern.starts[pattern.leaves]]
    of_others = pattern.entry_start, pattern.entry_row
    return [_packed(source, seating.unknowns, *part, team) for part in (of_leaves, of_others)]


def _packed(matrix: tuple[Ints, Ints, Floats], unknowns: Ints, starts: Ints, rows: Ints, team: Team) -> _Packed:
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
