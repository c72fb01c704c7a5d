"""The numerical kernels of the left-looking supernodal factorisation K = L S L', with S a diagonal of signs."""

from typing import Any, NamedTuple

import numpy as np

from qp.arrays import Floats, Ints, Mask
from qp.linalg.blas import GEMM, LOWER, PLAIN, POTRF, RIGHT, TRANSPOSED, TRSM, fortran
from qp.linalg.symbolic import BELOW, DEPTH, FIELDS, HITS, ROWS, SOURCE, STRIDE, WIDEST, Structure
from qp.runtime.jit import lean_inner_kernel, lean_kernel, summing_kernel
from qp.runtime.simd import LANES, add, load, minus_product, multiply, prefetch, raw, shift, splat, store

# A pivot that has cancelled to this fraction of its largest partial sum is rounding noise. It is raised well above that
# noise, or the noise in its column would grow from pivot to pivot. Dropping it instead would stall the loop.
PIVOT_FLOOR = 2e-15
PIVOT_LIFT = 100.0
PADDING = 2 * LANES  # after the last panel
_wide: Any = np.int64  # widens an index in a kernel, where the result is a plain integer
_AHEAD = 6  # updates; most are short, and begin with a wait for memory
_WORTH_BLAS = 2_000_000  # multiplications, below which dgemm's packing costs more than it saves


class Factor(NamedTuple):
    structure: Structure
    panels: Floats
    inverse_pivots: Floats
    routines: Ints


class Scratch(NamedTuple):
    """The room that one thread needs to factor in."""

    local: Ints  # the place of each row in the current panel
    places: Ints
    product: Floats
    peak: Floats
    state: Ints  # the supernode and update to resume at; LAPACK's verdict; the number of raised pivots


def make_scratch(size: int, tallest: int, widest: int) -> Scratch:
    places = np.empty(size + tallest, np.int32)
    return Scratch(
        places[:size],
        places[size:],
        np.empty(max(tallest, widest**2, 8 * LANES)),
        np.empty(WIDEST),
        np.zeros(4, np.int32),
    )


@lean_kernel
def factor_range(
    factor: Factor, scratch: Scratch, values: Floats, diagonal: Floats, begin: int, end: int, pending: Mask, task: Ints
) -> int:
    """Factor the supernodes `begin:end` and return -1, or return the pending task that must finish first.

    In that case the next call resumes where this one stopped. `pending` is empty if there is nothing to wait for.
    """
    t = factor.structure
    first, row_start, panel_start, sign = raw(t.first), raw(t.row_start), raw(t.panel_start), raw(t.sign)
    entry_start, entry_source, entry_place = raw(t.entry_start), raw(t.entry_source), raw(t.entry_place)
    update_start, update_place, updates = raw(t.update_start), raw(t.update_place), raw(t.updates)
    all_rows, order, panels, routines = raw(t.rows), raw(t.order), raw(factor.panels), raw(factor.routines)
    local, places, product, peak = raw(scratch.local), raw(scratch.places), raw(scratch.product), raw(scratch.peak)
    state, entries, added, inverses = raw(scratch.state), raw(values), raw(diagonal), raw(factor.inverse_pivots)
    resume = _wide(state[1])
    for s in range(state[0] if resume else begin, end):
        width, height = first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        panel = shift(panels, panel_start[s])
        if not resume:
            for k in range(width * height):
                panel[k] = 0.0
            for p in range(entry_start[s], entry_start[s + 1]):
                panel[entry_place[p]] += sign[s] * entries[entry_source[p]]
            for c in range(width):
                panel[c * height + c] += sign[s] * added[order[first[s] + c]]
                peak[c] = abs(panel[c * height + c])
            if update_start[s] < update_start[s + 1]:
                for r in range(height):
                    local[all_rows[row_start[s] + r]] = r
        for u in range(update_start[s] + (resume - 1 if resume else 0), update_start[s + 1]):
            update = shift(updates, FIELDS * u)
            if u + _AHEAD < update_start[s + 1]:
                prefetch(shift(panels, update_place[u + _AHEAD]), 0)
                prefetch(shift(all_rows, update[FIELDS * _AHEAD + ROWS]), 0)
            if pending.size and update[SOURCE] < begin and pending[task[update[SOURCE]]]:
                state[0], state[1] = s, u - update_start[s] + 1
                return _wide(task[update[SOURCE]])
            source, rows = shift(panels, update_place[u]), shift(all_rows, update[ROWS])
            below, hits, depth = _wide(update[BELOW]), _wide(update[HITS]), _wide(update[DEPTH])
            both = sign[s] if depth > 0 else -sign[s]
            if abs(depth) > 1:
                _update(
                    panel,
                    height,
                    source,
                    rows,
                    local,
                    below,
                    hits,
                    abs(depth),
                    update[STRIDE],
                    both,
                    places,
                    product,
                    routines,
                )
            for c in range(hits):
                j = local[rows[c]]
                column = shift(panel, j * height)
                if abs(depth) == 1:
                    scale = both * source[c]
                    for r in range(c, below):
                        column[local[rows[r]]] -= scale * source[r]
                peak[j] = abs(column[j]) if abs(column[j]) > peak[j] else peak[j]
        resume = state[1] = 0
        if s < t.eliminated:
            _factor_panel(panel, height, width, peak, product, state, routines)
            for c in range(width):
                inverses[first[s] + c] = 1 / panel[c * height + c]
    return -1


@lean_inner_kernel
def _update(
    panel: Any,
    height: int,
    source: Any,
    rows: Any,
    local: Any,
    below: int,
    hits: int,
    depth: int,
    stride: int,
    sign: float,
    places: Any,
    product: Any,
    routines: Any,
) -> None:
    """panel[places, places[:hits]] -= sign * source @ source[:hits].T, on and below the diagonal."""
    for r in range(below):
        places[r] = local[rows[r]]
    if below * hits * depth > _WORTH_BLAS and places[below - 1] - places[0] == below - 1:
        into = shift(panel, places[0] * (height + 1))
        fortran(
            routines[GEMM],
            (PLAIN, TRANSPOSED, below, hits, depth, -sign, source, stride, source, stride, 1.0, into, height),
        )
        return
    # Tiles of 8 x 6 are summed in registers and go straight to their places, with no copy or packing. A tile at an
    # edge reads past it, into the next column or the padding, and drops what that gives.
    for r0 in range(0, below, LANES):
        tall = below - r0 if below - r0 < LANES else LANES
        contiguous = tall == LANES and places[r0 + tall - 1] - places[r0] == tall - 1
        for c0 in range(0, hits if hits < r0 + tall else r0 + tall, 6):
            a0 = a1 = a2 = a3 = a4 = a5 = splat(0.0)
            for k in range(depth):
                a, right = load(shift(source, k * stride + r0), 0), shift(source, k * stride + c0)
                a0, a1 = minus_product(a0, a, splat(right[0])), minus_product(a1, a, splat(right[1]))
                a2, a3 = minus_product(a2, a, splat(right[2])), minus_product(a3, a, splat(right[3]))
                a4, a5 = minus_product(a4, a, splat(right[4])), minus_product(a5, a, splat(right[5]))
            for k, vector in enumerate((a0, a1, a2, a3, a4, a5)):
                store(product, k, multiply(vector, splat(sign)))
            for c in range(hits - c0 if hits - c0 < 6 else 6):
                column = shift(panel, places[c0 + c] * height)
                if contiguous:
                    column = shift(column, places[r0])
                    store(column, 0, add(load(column, 0), load(product, c)))
                else:
                    for r in range(tall):
                        column[places[r0 + r]] += product[LANES * c + r]


@lean_inner_kernel
def _factor_panel(panel: Any, height: int, width: int, peak: Any, saved: Any, state: Any, routines: Any) -> None:
    """Dense Cholesky. LAPACK cannot raise a pivot, so a block that needs it is done again by `_eliminate`."""
    if width < 8:
        _eliminate(panel, height, height, width, peak, state)
        return
    for c in range(width):
        for r in range(c, width):
            saved[c * width + r] = panel[c * height + r]
    fortran(routines[POTRF], (LOWER, width, panel, height, shift(state, 2)))
    sound = state[2] == 0
    for c in range(width):
        sound &= panel[c * height + c] * panel[c * height + c] > PIVOT_FLOOR * peak[c]
    if not sound:
        for c in range(width):
            for r in range(c, width):
                panel[c * height + r] = saved[c * width + r]
        _eliminate(panel, height, width, width, peak, state)
    rest = shift(panel, width)
    fortran(routines[TRSM], (RIGHT, LOWER, TRANSPOSED, PLAIN, height - width, width, 1.0, panel, height, rest, height))


@lean_inner_kernel
def _eliminate(panel: Any, stride: int, height: int, width: int, peak: Any, state: Any) -> None:
    for c in range(width):
        column = shift(panel, c * stride)
        for k in range(c):
            scale = panel[k * stride + c]
            for r in range(c, height):
                column[r] -= scale * panel[k * stride + r]
        pivot, floor = column[c], PIVOT_FLOOR * peak[c]
        if pivot <= floor:
            state[3] += 1
            noise = -pivot if -pivot > floor else floor
            pivot = PIVOT_LIFT * noise if noise > 0 else 1e128  # an empty row gets the solution 0
        column[c] = np.sqrt(pivot)
        scale = 1 / column[c]
        for r in range(c + 1, height):
            column[r] *= scale


@lean_inner_kernel
def _four_columns(panel: Any, height: int, c: int) -> Any:
    """Four streams from memory arrive faster than one, and share each visit to the vector."""
    first = shift(panel, c * height)
    return first, shift(first, height), shift(first, 2 * height), shift(first, 3 * height)


@lean_kernel
def forward_range(
    factor: Factor, targets: Ints, rhs: Floats, work: Floats, dense: Floats, begin: int, end: int
) -> None:
    """work = S L^-1 (rhs + work) over the supernodes `begin:end`. `targets` replaces the structure's rows."""
    t = factor.structure
    first, row_start, panel_start, sign = raw(t.first), raw(t.row_start), raw(t.panel_start), raw(t.sign)
    order, inverses, b, x, sums = raw(t.order), raw(factor.inverse_pivots), raw(rhs), raw(work), raw(dense)
    panels, all_rows = raw(factor.panels), raw(targets)
    for s in range(begin, end):
        j, width, height = first[s], first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        panel, rows = shift(panels, panel_start[s]), shift(all_rows, row_start[s])
        if width == 1:
            value = (x[j] + b[order[j]]) * inverses[j]
            x[j] = sign[s] * value
            for r in range(1, height):
                x[rows[r]] -= value * panel[r]
            continue
        for r in range(height):
            sums[r] = 0.0
        grouped = width - width % 4
        for c in range(width):
            value = (x[j + c] + b[order[j + c]] - sums[c]) * inverses[j + c]
            x[j + c] = sign[s] * value
            for r in range(c + 1, width if c < grouped else height):
                sums[r] += value * panel[c * height + r]
        for c in range(0, grouped, 4):
            c0, c1, c2, c3 = _four_columns(panel, height, c)
            f0, f1, f2, f3 = sign[s] * x[j + c], sign[s] * x[j + c + 1], sign[s] * x[j + c + 2], sign[s] * x[j + c + 3]
            for r in range(width, height):
                sums[r] += f0 * c0[r] + f1 * c1[r] + f2 * c2[r] + f3 * c3[r]
        for r in range(width, height):
            x[rows[r]] -= sums[r]


@summing_kernel
def backward_range(
    factor: Factor, targets: Ints, out: Floats, work: Floats, dense: Floats, begin: int, end: int
) -> None:
    """work = L'^-1 work over the supernodes `begin:end`, copied to `out` in the matrix's own order."""
    t = factor.structure
    first, row_start, panel_start = raw(t.first), raw(t.row_start), raw(t.panel_start)
    order, inverses, solution, x, known = raw(t.order), raw(factor.inverse_pivots), raw(out), raw(work), raw(dense)
    panels, all_rows = raw(factor.panels), raw(targets)
    for s in range(end - 1, begin - 1, -1):
        j, width, height = first[s], first[s + 1] - first[s], row_start[s + 1] - row_start[s]
        panel, rows = shift(panels, panel_start[s]), shift(all_rows, row_start[s])
        if width == 1:
            value, r = x[j], 1
            while r < height and rows[r] >= 0:  # the second test keeps this short loop from being vectorised
                value -= panel[r] * x[rows[r]]
                r += 1
            x[j] = solution[order[j]] = value * inverses[j]
            continue
        for r in range(width, height):
            known[r] = x[rows[r]]
        grouped = width - width % 4
        for c in range(grouped - 4, -1, -4):
            c0, c1, c2, c3 = _four_columns(panel, height, c)
            s0 = s1 = s2 = s3 = 0.0
            for r in range(width, height):
                s0, s1, s2, s3 = (
                    s0 + c0[r] * known[r],
                    s1 + c1[r] * known[r],
                    s2 + c2[r] * known[r],
                    s3 + c3[r] * known[r],
                )
            for k, total in enumerate((s0, s1, s2, s3)):
                x[j + c + k] -= total
        for c in range(width - 1, -1, -1):
            value = x[j + c]
            for r in range(c + 1, width if c < grouped else height):
                value -= panel[c * height + r] * known[r]
            x[j + c] = known[c] = solution[order[j + c]] = value * inverses[j + c]
