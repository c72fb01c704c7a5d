"""Partial LDL' of many matrices with one pattern, eight at a time, one in each SIMD lane.

Each matrix has its pivots first and its border last. Eliminating the pivots leaves the matrix's terms of the Schur
complement on the border. Neighbouring matrices with the same border add their terms into one *slot*.

The factor is stored as U = L D. A pivot that is a leaf of the elimination tree then has the matrix's own entries in
its column. If all the matrices agree in their entries, as under fixed recourse, one copy serves all and stays in cache.
"""

from typing import Any, NamedTuple

from qp.arrays import Floats, Ints
from qp.linalg.lane_pattern import LanePattern
from qp.linalg.supernodal import PIVOT_FLOOR, PIVOT_LIFT
from qp.runtime.jit import lean_inner_kernel, lean_kernel
from qp.runtime.simd import (
    LANES,
    above_else,
    add,
    divide,
    gather,
    larger,
    load,
    magnitude,
    minus_product,
    multiply,
    prefetch,
    raw,
    shift,
    splat,
    store,
)

_AHEAD = 48  # vectors; the columns are too short for the processor to see the stream by itself


class Batches(NamedTuple):
    """The matrices of one pattern. Arrays are laid out as [batch, item, lane]; spare lanes repeat the last matrix."""

    matrices: int
    sources: Ints  # each pivot's unknown in the matrix that holds them all; any of the same sign for an idle pivot
    targets: Ints  # the same, but -1 for an idle pivot
    slots: Ints  # one for each lane; it never falls, and changes where a piece of the work ends
    borders: Ints  # [slot, border unknown], as places in the border's own vectors
    leaf_columns: Floats
    leaf_stride: int  # vectors from one batch's leaf columns to the next; 0 if they are shared
    entries: Floats
    entry_stride: int
    other_columns: Floats
    inverse_pivots: Floats
    forward: Floats
    schur: Floats  # [slot, entry]
    border_rhs: Floats  # [slot, border unknown]


@lean_inner_kernel
def _columns(pattern: LanePattern, group: Batches, batch: int) -> Any:
    """Two pointers, for the leaves and for the other pivots, both indexed by the pattern's entries."""
    leaf_entries = pattern.starts[pattern.leaves]
    others = pattern.starts[pattern.pivots] - leaf_entries
    leaves = shift(raw(group.leaf_columns), batch * group.leaf_stride * LANES)
    return leaves, shift(raw(group.other_columns), (batch * others - leaf_entries) * LANES)


@lean_inner_kernel
def _deposit(group: Batches, batch: int, end: int, terms: Any, size: int, out: Any) -> None:
    """Add the lanes of `terms` to their slots in `out` and clear them, unless the next batch can add to them."""
    slots = shift(raw(group.slots), batch * LANES)
    if batch + 1 < end and (batch + 2) * LANES <= group.matrices and slots[0] == slots[2 * LANES - 1]:
        return
    live = group.matrices - batch * LANES
    for lane in range(LANES if live > LANES else live):
        for k in range(size):
            out[slots[lane] * size + k] += terms[k * LANES + lane]
    for k in range(size):
        store(terms, k, splat(0.0))


@lean_inner_kernel
def _clear_slots(group: Batches, begin: int, end: int, size: int, out: Any) -> None:
    for k in range(group.slots[begin * LANES] * size, (group.slots[end * LANES - 1] + 1) * size):
        out[k] = 0.0


@lean_kernel
def factor_batches(
    pattern: LanePattern, group: Batches, diagonal: Floats, scratch: Floats, begin: int, end: int
) -> None:
    """Left-looking: column j is gathered in a dense work vector, which all the kernels leave at zero."""
    starts, rows, sign = raw(pattern.starts), raw(pattern.rows), raw(pattern.sign)
    entry_start, entry_row = raw(pattern.entry_start), raw(pattern.entry_row)
    update_start, update_column = raw(pattern.update_start), raw(pattern.update_column)
    update_entry, update_run = raw(pattern.update_entry), raw(pattern.update_run)
    pivots, size, zero = pattern.pivots, pattern.starts.size - 1, splat(0.0)
    work, terms = raw(scratch), shift(raw(scratch), size * LANES)
    shared = starts[size] - starts[pivots]
    _clear_slots(group, begin, end, shared, raw(group.schur))
    for batch in range(begin, end):
        leaves, others = _columns(pattern, group, batch)
        offset = batch * pivots * LANES
        sources, inverses = shift(raw(group.sources), offset), shift(raw(group.inverse_pivots), offset)
        entries = shift(raw(group.entries), batch * group.entry_stride * LANES)
        for j in range(size):
            if j < pivots:
                store(work, j, gather(raw(diagonal), sources, j))
                for e in range(entry_start[j], entry_start[j + 1]):
                    store(work, entry_row[e], add(load(work, entry_row[e]), load(entries, e)))
            peak = magnitude(load(work, j))
            u = update_start[j]
            while u < update_start[j + 1]:
                k, p = update_column[u], update_entry[u]
                length, below = starts[k + 1] - p, shift(rows, p)
                c0 = shift(leaves if k < pattern.leaves else others, p * LANES)
                f0 = multiply(load(c0, 0), load(inverses, k))
                if update_run[u] >= 4:  # four columns of a supernode share each load and store of the work vector
                    c1 = shift(others, update_entry[u + 1] * LANES)
                    c2 = shift(others, update_entry[u + 2] * LANES)
                    c3 = shift(others, update_entry[u + 3] * LANES)
                    f1 = multiply(load(c1, 0), load(inverses, k + 1))
                    f2 = multiply(load(c2, 0), load(inverses, k + 2))
                    f3 = multiply(load(c3, 0), load(inverses, k + 3))
                    for q in range(length):
                        total = minus_product(minus_product(load(work, below[q]), f0, load(c0, q)), f1, load(c1, q))
                        store(work, below[q], minus_product(minus_product(total, f2, load(c2, q)), f3, load(c3, q)))
                    u += 4
                else:
                    for q in range(length):
                        store(work, below[q], minus_product(load(work, below[q]), f0, load(c0, q)))
                    u += 1
                peak = larger(magnitude(load(work, j)), peak)
            if j >= pivots:
                for q in range(starts[j], starts[j + 1]):
                    store(terms, q - starts[pivots], add(load(terms, q - starts[pivots]), load(work, rows[q])))
                    store(work, rows[q], zero)
                continue
            pivot, floor = multiply(load(work, j), splat(sign[j])), multiply(peak, splat(PIVOT_FLOOR))
            pivot = above_else(pivot, floor, multiply(larger(magnitude(pivot), floor), splat(PIVOT_LIFT)))
            store(inverses, j, divide(splat(sign[j]), pivot))
            store(work, j, zero)
            if j >= pattern.leaves:
                for q in range(starts[j], starts[j + 1]):
                    prefetch(others, q + _AHEAD)
                    store(others, q, load(work, rows[q]))
                    store(work, rows[q], zero)
        _deposit(group, batch, end, terms, shared, raw(group.schur))


@lean_kernel
def forward_batches(pattern: LanePattern, group: Batches, rhs: Floats, scratch: Floats, begin: int, end: int) -> None:
    """Store D^-1 L^-1 rhs, and put what that takes from the border's right-hand side in the slots."""
    starts, rows, work = raw(pattern.starts), raw(pattern.rows), raw(scratch)
    pivots, border = pattern.pivots, pattern.starts.size - 1 - pattern.pivots
    _clear_slots(group, begin, end, border, raw(group.border_rhs))
    for batch in range(begin, end):
        leaves, others = _columns(pattern, group, batch)
        offset = batch * pivots * LANES
        sources, inverses = shift(raw(group.sources), offset), shift(raw(group.inverse_pivots), offset)
        forward = shift(raw(group.forward), offset)
        coming = shift(sources, pivots * LANES * ((batch + 1) * LANES < group.matrices))
        for j in range(pivots):
            prefetch(inverses, j + _AHEAD)
            prefetch(forward, j + _AHEAD)
            prefetch(shift(raw(rhs), coming[j * LANES + j % LANES]), 0)
            value = gather(raw(rhs), sources, j)
            if j >= pattern.leaves:
                value = add(value, load(work, j))
                store(work, j, splat(0.0))
            value = multiply(value, load(inverses, j))
            store(forward, j, value)
            column = leaves if j < pattern.leaves else others
            for q in range(starts[j], starts[j + 1]):
                prefetch(column, q + _AHEAD)
                store(work, rows[q], minus_product(load(work, rows[q]), value, load(column, q)))
        _deposit(group, batch, end, shift(work, pivots * LANES), border, raw(group.border_rhs))


@lean_kernel
def backward_batches(
    pattern: LanePattern, group: Batches, known: Floats, out: Floats, scratch: Floats, begin: int, end: int
) -> None:
    """Finish the solve from the `known` solution on the border, beginning with what is still in the cache."""
    starts, rows, work, solution = raw(pattern.starts), raw(pattern.rows), raw(scratch), raw(out)
    pivots, border = pattern.pivots, pattern.starts.size - 1 - pattern.pivots
    for batch in range(end - 1, begin - 1, -1):
        leaves, others = _columns(pattern, group, batch)
        offset = batch * pivots * LANES
        targets, inverses = shift(raw(group.targets), offset), shift(raw(group.inverse_pivots), offset)
        forward, coming = shift(raw(group.forward), offset), shift(targets, -pivots * LANES * (batch > 0))
        if batch == end - 1 or group.slots[batch * LANES] != group.slots[(batch + 2) * LANES - 1]:
            for lane in range(LANES):
                places = shift(raw(group.borders), group.slots[batch * LANES + lane] * border)
                for k in range(border):
                    work[(pivots + k) * LANES + lane] = known[places[k]]
        for j in range(pivots - 1, -1, -1):
            column = leaves if j < pattern.leaves else others
            prefetch(inverses, j - _AHEAD)
            prefetch(forward, j - _AHEAD)
            prefetch(shift(solution, coming[j * LANES + j % LANES]), 0)
            even = odd = splat(0.0)  # two sums, so that each addition need not wait for the last
            for q in range(starts[j + 1] - 1, starts[j] - 1, -1):
                prefetch(column, q - _AHEAD)
                even, odd = odd, minus_product(even, load(column, q), load(work, rows[q]))
            place = j if j >= pattern.leaves else 0  # nothing reads a leaf again
            store(work, place, add(load(forward, j), multiply(add(even, odd), load(inverses, j))))
            for lane in range(LANES):
                if targets[j * LANES + lane] >= 0:
                    solution[targets[j * LANES + lane]] = work[place * LANES + lane]
    store(work, 0, splat(0.0))
    for j in range(pattern.leaves, pivots + border):
        store(work, j, splat(0.0))


@lean_kernel
def pack_entries(
    matrix: tuple[Ints, Ints, Floats],
    unknowns: Ints,
    starts: Ints,
    rows: Ints,
    out: Floats,
    places: Ints,
    dense: Floats,
    begin: int,
    end: int,
) -> None:
    """Copy the entries `starts`, `rows` of each matrix to its lane, with 0 for those that it lacks.

    A row of `unknowns` says where the pivots and the border of one matrix lie in the `matrix` that holds them all.
    """
    start, neighbour, value, place, column = raw(matrix[0]), raw(matrix[1]), raw(matrix[2]), raw(places), raw(dense)
    for k in range(begin * LANES, end * LANES):
        own, lane = (
            shift(raw(unknowns), k * unknowns.shape[1]),
            shift(raw(out), k // LANES * rows.size * LANES + k % LANES),
        )
        for j in range(unknowns.shape[1]):
            if own[j] >= 0:
                place[own[j]] = j
        for j in range(starts.size - 1):
            for e in range(starts[j], starts[j + 1]):
                column[rows[e]] = 0.0
            if own[j] >= 0 and starts[j] < starts[j + 1]:
                for p in range(start[own[j]], start[own[j] + 1]):
                    column[place[neighbour[p]]] = value[p]
            for e in range(starts[j], starts[j + 1]):
                lane[e * LANES] = column[rows[e]]
