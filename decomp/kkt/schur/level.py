"""One level of the block tree, eliminated in SIMD lanes, and the smaller system that this leaves."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.kkt.schur.siblings import Siblings
from qp.arrays import Floats, Ints, Mask, Sparse
from qp.linalg import lanes
from qp.linalg.etree import Tree
from qp.linalg.lane_pattern import LanePattern, lane_pattern
from qp.runtime.memory import require_memory
from qp.runtime.simd import LANES, aligned
from qp.runtime.team import ALONE, PIECES, Team, share

_WORTH_SHARING = 200_000  # entries of the factor; a solve with fewer takes about as long as waking a thread
_BYTES_PER_SHARE, _BYTES_PER_ENTRY = 50, 90  # at the peak of planning the assembly


class _Job(NamedTuple):
    pattern: LanePattern
    batches: lanes.Batches
    begin: int
    end: int


class Level:
    """Eliminates groups of siblings from `matrix`. The vertices `rest` remain, with the pattern `reduced`.

    If the matrix is `constant`, only the diagonal will change from one factorisation to the next.
    """

    def __init__(self, matrix: Sparse, sign: Ints, groups: list[tuple[Siblings, Tree]], constant: bool, team: Team):
        remains = np.ones(sign.size, np.bool_)
        for siblings, _ in groups:
            remains[siblings.vertices] = False
        self.rest = np.flatnonzero(remains)
        place = np.empty(sign.size, np.int32)
        place[self.rest] = np.arange(self.rest.size)
        _require_room_for_shares(groups, self.rest.size)
        patterns = [lane_pattern(siblings.block, sign[siblings.vertices[0]], tree) for siblings, tree in groups]
        counts = [len(siblings.vertices) for siblings, _ in groups]
        self.entries = sum(
            count * int(p.starts[p.pivots] + p.pivots) for count, p in zip(counts, patterns, strict=True)
        )
        self.flops = sum(count * tree.flops for count, (_, tree) in zip(counts, groups, strict=True))
        require_memory(8 * self.entries + 24 * sign.size, "the factor of the blocks", "use fewer scenarios or blocks")
        pieces = PIECES if self.entries > _WORTH_SHARING else 1
        self._team = team if pieces > 1 else ALONE

        cuts = _cut([-(-count // LANES) for count in counts], [p.rows.size + 8 * p.pivots for p in patterns], pieces)
        self._groups = [
            (pattern, _batches(matrix, siblings, tree, pattern, place, own_cuts, constant))
            for (siblings, tree), pattern, own_cuts in zip(groups, patterns, cuts, strict=True)
        ]
        spans = [share(pieces, rank, self._team.size) for rank in range(self._team.size)]
        self._jobs = [
            [_Job(*group, own[a], own[b]) for group, own in zip(self._groups, cuts, strict=True) if own[a] < own[b]]
            for a, b in spans
        ]
        room = max(p.starts.size + int(p.starts[-1] - p.starts[p.pivots]) for p in patterns)
        self._scratch = [aligned(room) for _ in range(self._team.size)]
        self._border_places = np.concatenate([batches.borders.ravel() for _, batches in self._groups])
        self._plan_assembly(matrix, remains, place)

    def factor(self, values: Floats, diagonal: Floats) -> Floats:
        """Factor the groups, and return the values of `reduced`."""
        for scratch in self._scratch:
            scratch.fill(0.0)
        self._sweep(lanes.factor_batches, values, diagonal)
        shares = np.concatenate([values[self._kept], *(batches.schur for _, batches in self._groups)])
        return np.bincount(self._destination, shares, self._lower_entries).astype(float, copy=False)[self._mirror]

    def forward(self, rhs: Floats) -> Floats:
        """The right-hand side of the reduced system."""
        self._sweep(lanes.forward_batches, rhs)
        shares = np.concatenate([batches.border_rhs for _, batches in self._groups])
        return rhs[self.rest] + np.bincount(self._border_places, shares, self.rest.size)

    def backward(self, reduced_solution: Floats, out: Floats) -> None:
        self._sweep(lanes.backward_batches, reduced_solution, out, step=-1)
        out[self.rest] = reduced_solution

    def _sweep(self, routine: Callable[..., None], *arguments: Any, step: int = 1) -> None:
        def work(rank: int) -> None:
            for job in self._jobs[rank][::step]:
                routine(job.pattern, job.batches, *arguments, self._scratch[rank], job.begin, job.end)

        self._team.each(work)

    def _plan_assembly(self, matrix: Sparse, remains: Mask, place: Ints) -> None:
        """Find where the remaining entries and the slots' entries add up, in the lower triangle of `reduced`."""
        size = self.rest.size
        lengths = np.diff(matrix.indptr)[self.rest]
        entry = np.arange(lengths.sum()) + np.repeat(matrix.indptr[self.rest] - np.cumsum(lengths) + lengths, lengths)
        inside = remains[matrix.indices[entry]]
        entry, row = entry[inside], np.repeat(np.arange(size, dtype=np.int32), lengths)[inside]
        column = place[matrix.indices[entry]]
        self._kept = entry[column <= row]
        rows, columns = [row[column <= row]], [column[column <= row]]
        for pattern, batches in self._groups:
            starts = pattern.starts[pattern.pivots :]
            a = batches.borders[:, pattern.rows[starts[0] :] - pattern.pivots].ravel()
            b = batches.borders[:, np.repeat(np.arange(starts.size - 1), np.diff(starts))].ravel()
            rows.append(np.maximum(a, b))
            columns.append(np.minimum(a, b))
        keys = np.concatenate(rows).astype(np.int64) * size + np.concatenate(columns)
        distinct, self._destination = _distinct(keys, size * size)
        self._lower_entries = distinct.size
        lower = sp.csr_array((np.arange(1.0, distinct.size + 1), np.divmod(distinct, max(size, 1))), shape=(size, size))
        both = sp.csr_array(lower + sp.tril(lower, -1).T)
        both.sort_indices()
        self._mirror = both.data.astype(np.intp) - 1
        self.reduced = sp.csr_array(
            (both.data, both.indices.astype(np.int32), both.indptr.astype(np.int32)), (size, size)
        )


def _require_room_for_shares(groups: list[tuple[Siblings, Tree]], order: int) -> None:
    """Refuse a Schur complement that cannot be assembled. Siblings with one border add up their shares in a slot."""
    shares = 0.0
    for siblings, tree in groups:
        count, pivots = siblings.vertices.shape
        slots = min(count, np.unique(siblings.borders.sum(axis=1)).size + PIECES)
        shares += slots * float(tree.counts[pivots:].sum())
    needed = _BYTES_PER_SHARE * shares + _BYTES_PER_ENTRY * min(shares, order**2 / 2)
    advice = "a coordination method such as partial-inverse never forms it"
    require_memory(needed, f"the Schur complement of order {order:,}", advice)


def _distinct(keys: Ints, span: int) -> tuple[Ints, Ints]:
    """The distinct keys, sorted, and each key's place among them; by a table if that is cheaper than sorting."""
    if span > 16 * keys.size:
        return np.unique(keys, return_inverse=True)
    used = np.zeros(span, np.bool_)
    used[keys] = True
    return np.flatnonzero(used), np.cumsum(used)[keys] - 1


def _cut(batches: list[int], costs: list[int], pieces: int) -> list[list[int]]:
    """For each group, the batch at which each piece of about equal cost begins, and the last one's end."""
    totals = np.multiply(batches, costs, dtype=float)
    marks = np.linspace(0, totals.sum(), pieces + 1)
    return [
        np.clip(np.round((marks - before) / cost), 0, count).astype(int).tolist()
        for before, count, cost in zip(np.cumsum(totals) - totals, batches, costs, strict=True)
    ]


def _batches(
    matrix: Sparse, siblings: Siblings, tree: Tree, pattern: LanePattern, place: Ints, cuts: list[int], constant: bool
) -> lanes.Batches:
    count, pivots = siblings.vertices.shape
    batches = -(-count // LANES)
    borders = siblings.borders[:, tree.order[pivots:] - pivots]
    order = np.argsort(borders.sum(axis=1), kind="stable")  # brings equal borders together
    order = order[np.minimum(np.arange(batches * LANES), count - 1)]
    borders = borders[order]
    opens = np.append(True, (borders[1:] != borders[:-1]).any(axis=1))
    opens[[begin * LANES for begin, end in pairwise(cuts) if begin < end]] = True
    vertices = (
        siblings.vertices[order].reshape(batches, LANES, pivots).transpose(0, 2, 1)[:, tree.order[:pivots]].ravel()
    )
    entry_starts = matrix.indptr[vertices]

    leaf_entries, entries = int(pattern.starts[pattern.leaves]), int(pattern.starts[pivots])
    leaf_columns = aligned(leaf_entries)
    shared = constant and lanes.fill_shared_leaves(pattern, entry_starts, matrix.data, leaf_columns)
    slots = int(opens.sum())
    return lanes.Batches(
        count,
        vertices,
        entry_starts,
        np.cumsum(opens) - 1,
        np.ascontiguousarray(place[borders[opens]]),
        leaf_columns if shared else aligned(batches * leaf_entries),
        0 if shared else leaf_entries,
        aligned(batches * (entries - leaf_entries)),
        aligned(batches * pivots),
        aligned(batches * pivots),
        np.empty(slots * (pattern.rows.size - entries)),
        np.empty(slots * borders.shape[1]),
    )
