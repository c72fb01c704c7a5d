"""What the re-solver keeps for each block, and the one Newton system that all its steps solve.

An *unknown* is a column, a row of A or a row of G. With the point v = (x, -y) and the symmetric matrix

    K = [ Q  A' G' ]
        [ A  0  0  ]
        [ G  0  0  ]

each unknown has a *value* that bounds apply to (x_j, or the row's entry of Kv) and a *multiplier* (the column's entry
of Kv + c, or y_i). Every step models the new multiplier as  wanted - stiffness * (change of the value).  A free unknown
has stiffness 0, an active one a large stiffness, a row of G its penalty, and an interior-point step has z / slack.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qp.arrays import Floats, Ints
from qp.runtime.jit import lean_inner_kernel
from qp.runtime.simd import raw

Records: TypeAlias = Any  # a structured array, or one of its entries
Flags: TypeAlias = NDArray[np.uint8]

COLUMN, ROW, PENALTY = 0, 1, 2  # kinds of unknown
FREE, LOWER, UPPER, FIXED = 0, 1, -1, 2  # sides; the first three are the signs that the multiplier may have
IDLE, ACTIVE, START, PREDICT, CORRECT, POLISH = range(6)  # phases of a block

# The regularisation, relative to the block's own ratio of multipliers to values. The product of the primal and the
# dual one must stay well above rounding, or a factor without pivoting is useless; an interior-point step has the
# barrier's own terms besides.
ACTIVE_SHIFT, INTERIOR_SHIFT = 1e-6, 1e-9
_LIMP = 1e-40  # stands for a stiffness of 0 in a row, whose pivot is its reciprocal


def _record(integers: str, floats: str) -> np.dtype[Any]:
    return np.dtype([(name, "i4") for name in integers.split()] + [(name, "f8") for name in floats.split()], align=True)


# `term` is a column's cost or the target of a row of G, `weight` their proximal weight or penalty. A column's weight
# acts about its `centre`. `image` is Kv, `mass` the sum of its terms' magnitudes, and `estimate`
# the multiplier about which an active bound is penalised.
UNKNOWN = _record("kind side", "lower upper scale term weight centre point image mass estimate stiffness wanted")
# The slack and the multiplier of each finite bound, their steps, and the unknown's best interior point so far.
BARRIER = _record("", "p_low p_up z_low z_up dp_low dp_up dz_low dz_up best_point best_estimate")
BLOCK = _record(
    "first end columns heavy phase warm seeded converged steps phase_steps",
    "typical hessian cost_unit primal dual ratio bias centre error best_error work",
)


class Matrix(NamedTuple):
    """K without the regularisation, as CSR in the order of the pivots."""

    start: Ints
    indices: Ints
    value: Floats


class Vectors(NamedTuple):
    """The Newton system (K + diagonal) step = right-hand side, which `step` holds at first, and the trial point."""

    diagonal: Floats
    stale: Flags  # the columns of the factor that a change of `diagonal` has touched
    step: Floats
    trial: Floats
    image: Floats
    mass: Floats


@lean_inner_kernel
def members(b: Records) -> range:
    """The places of a block's unknowns. They are unsigned, which spares each look-up the test for a negative index."""
    return range(np.uint64(b.first), np.uint64(b.end))


@lean_inner_kernel
def value_of(v: Records) -> float:
    return v.point if v.kind == COLUMN else v.image


@lean_inner_kernel
def multiplier_of(v: Records) -> float:
    return v.image + v.term + v.weight * (v.point - v.centre) if v.kind == COLUMN else -v.point


@lean_inner_kernel
def pose(b: Records, unknowns: Records, vectors: Vectors, primal_shift: float, dual_shift: float) -> None:
    """Write the Newton system for the unknowns' `stiffness` and `wanted`; rows of G always have their own."""
    diagonal, stale, rhs = raw(vectors.diagonal), raw(vectors.stale), raw(vectors.step)
    for k in members(b):
        v = unknowns[k]
        if v.kind == COLUMN:
            pivot, rhs[k] = v.weight + primal_shift + v.stiffness, v.wanted - multiplier_of(v)
        else:
            if v.kind == PENALTY:
                v.stiffness, v.wanted = v.weight, v.weight * (v.term - v.image)
            give = 1 / max(v.stiffness, _LIMP)
            pivot, rhs[k] = -give - (dual_shift if v.kind == ROW else 0.0), (v.wanted + v.point) * give
        if pivot != diagonal[k]:
            diagonal[k], stale[k] = pivot, 1


@lean_inner_kernel
def try_step(b: Records, unknowns: Records, matrix: Matrix, vectors: Vectors) -> None:
    """The point after a full step, with its image and mass."""
    start, index, value, trial = raw(matrix.start), raw(matrix.indices), raw(matrix.value), raw(vectors.trial)
    step, image, mass = raw(vectors.step), raw(vectors.image), raw(vectors.mass)
    for k in members(b):
        trial[k] = unknowns[k].point + step[k]
    for k in members(b):
        total = size = 0.0
        for p in range(start[k], start[k + 1]):
            term = value[p] * trial[index[p]]
            total += term
            size += abs(term)
        image[k], mass[k] = total, size


@lean_inner_kernel
def move(b: Records, unknowns: Records, vectors: Vectors, length: float) -> None:
    """Go part of the way to the trial point."""
    trial, image, mass, rest = raw(vectors.trial), raw(vectors.image), raw(vectors.mass), 1 - length
    for k in members(b):
        v = unknowns[k]
        v.point = rest * v.point + length * trial[k]
        v.image = rest * v.image + length * image[k]
        v.mass = rest * v.mass + length * mass[k]


@lean_inner_kernel
def value_size(b: Records, v: Records) -> float:
    """What an error in an unknown's value is judged against: its own terms, and a unit as in `qp.check.residuals`."""
    if v.kind == COLUMN:
        return min(b.primal, 1 / v.scale) + abs(v.point) + 1e-4 * b.primal
    return min(b.primal, v.scale) + v.mass + 1e-4 * b.primal


@lean_inner_kernel
def multiplier_size(b: Records, v: Records) -> float:
    """The same for its multiplier."""
    own = abs(v.point)
    if v.kind == COLUMN:
        own = abs(v.term) + v.mass + (v.weight * (abs(v.centre - v.point) + 1e-3 * abs(v.centre)) if v.centre else 0.0)
    return min(b.dual, b.cost_unit) + own + 1e-4 * b.dual
