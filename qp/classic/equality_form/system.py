"""The linear system of a box: its matrix plus a diagonal that is negative on the columns and positive on the rows.

    [ -Q - D   A' ] [dx]
    [   A      E  ] [dy]

The factor is kept while the diagonal stands still. If only a few entries move, each can be a rank-one update.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, entry_rows
from qp.classic.equality_form.box import Box, Matrix, clear
from qp.classic.equality_form.form import as_csr, from_csr
from qp.linalg.ldl import LDL, Handle, factor_in_kernel, solve_in_kernel
from qp.runtime.jit import lean_inner_kernel, lean_kernel
from qp.runtime.simd import raw
from qp.runtime.team import Tick, no_limit

# HELD counts the updates on top of the present factor. MISSED is 1 if the last solve was too poor to steer by.
FACTORISATIONS, SOLVES, UPDATES, HELD, MISSED, COUNTS_SIZE = range(6)
CALL_FLOPS = 1e8  # the work of one kernel call, after which the time limit and Ctrl-C get their turn
PINNED = 1e60  # the D of a fixed column
_MOST_UPDATES = 32
_REFINEMENTS = 3
_BACKWARD_ERROR = 1e-11
_POOR = 0.01  # the residual's fraction of the right-hand side, both weighted by the solution


class System(NamedTuple):
    matrix: Matrix
    handle: Handle
    long: bool  # whether a factorisation takes more than one kernel call should
    wanted: Floats  # the diagonal that the next solve should have
    diagonal: Floats  # the one that it has
    updates: Floats  # the inverse is the factor's less w w' times a weight, for each row (w, weight) held here
    counts: Floats
    work: Floats


def make_system(
    box: Box, hessian: bool, updates: bool = False, used: bool = True, tick: Tick = no_limit
) -> tuple[System, LDL]:
    """Analyse the system, with or without the off-diagonal part of Q. One that will not be `used` is left empty."""
    n, size = box.z.size, box.point.size
    matrix = as_csr(box.matrix) if used else sp.csr_array((size, size))
    if not hessian and matrix.indices[: matrix.indptr[n]].min(initial=n) < n:
        rows = entry_rows(matrix)
        kept = (rows >= n) | (matrix.indices >= n)
        matrix = sp.csr_array((matrix.data[kept], (rows[kept], matrix.indices[kept])), shape=matrix.shape)
    stored = from_csr(matrix)
    ldl = LDL(matrix, np.where(np.arange(size) < n, -1, 1), tick=tick)
    room = min(_MOST_UPDATES, int(ldl.flops / (4 * ldl.entries + 1))) if updates else 0  # an update costs one solve
    vectors = np.zeros(size), np.zeros(size), np.zeros((room, size + 1)), np.zeros(COUNTS_SIZE), np.zeros((2, size))
    return System(stored, ldl.handle, bool(ldl.flops > CALL_FLOPS), *vectors), ldl


@lean_inner_kernel
def refresh(system: System) -> bool:
    """Take on the wanted diagonal, by updates or a new factor. Returns False if that is too long a job for a kernel."""
    wanted, diagonal, counts, size = system.wanted, system.diagonal, system.counts, system.wanted.size
    changes, gentle = 0, True
    for j in range(size):
        changes += wanted[j] != diagonal[j]
        gentle &= abs(diagonal[j]) / 4 <= abs(wanted[j]) <= abs(diagonal[j]) * 4  # or an update would lose digits
    if changes and not (gentle and counts[HELD] + changes <= system.updates.shape[0]):
        if system.long:
            return False
        factor_in_kernel(system.handle, system.matrix.values, wanted)
        counts[HELD], changes = 0, 0
        counts[FACTORISATIONS] += 1
    for j in range(size):
        if changes and wanted[j] != diagonal[j]:  # Sherman and Morrison
            update, unit, change = system.updates[int(counts[HELD])], system.work[0], wanted[j] - diagonal[j]
            clear(unit)
            unit[j] = 1.0
            _apply_inverse(system, unit, update)
            update[size] = change / (1 + change * update[j])
            counts[HELD] += 1
            counts[UPDATES] += 1
        diagonal[j] = wanted[j]
    return True


@lean_inner_kernel
def _apply_inverse(system: System, rhs: Floats, out: Floats) -> None:
    solve_in_kernel(system.handle, rhs, out)
    system.counts[SOLVES] += 1
    size = system.wanted.size
    for k in range(int(system.counts[HELD])):
        update, along = system.updates[k], 0.0
        for j in range(size):
            along += update[j] * rhs[j]
        for j in range(size):
            out[j] -= update[size] * along * update[j]


@lean_kernel
def solve(system: System, rhs: Floats, out: Floats) -> None:
    """Solve, and refine while the backward error is large and falls."""
    indptr, indices, values = raw(system.matrix.indptr), raw(system.matrix.indices), raw(system.matrix.values)
    size, solution = rhs.size, raw(out)
    residual, change = system.work[0], system.work[1]
    _apply_inverse(system, rhs, out)
    before = np.inf
    for _ in range(_REFINEMENTS):
        error, missed, whole = 0.0, 0.0, 0.0
        for i in range(size):
            total = system.diagonal[i] * solution[i]
            terms = abs(total) + abs(rhs[i])
            for k in range(indptr[i], indptr[i + 1]):
                term = values[k] * solution[indices[k]]
                total += term
                terms += abs(term)
            residual[i] = rhs[i] - total
            error = max(error, abs(residual[i]) / terms if terms > 0 else 0.0)
            missed += abs(residual[i] * solution[i])
            whole += abs(rhs[i] * solution[i])
        system.counts[MISSED] = not missed <= _POOR * whole
        if not _BACKWARD_ERROR < error < before / 2:
            return
        before = error
        _apply_inverse(system, residual, change)
        for i in range(size):
            solution[i] += change[i]
