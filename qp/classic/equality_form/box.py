"""The scaled problem as kernels see it, with its current point.

    minimise  x'Qx/2 + c'x + sum over soft rows of (Ax)_i^2 / (2 softness_i)
    subject to  (Ax)_i = b_i for each hard row,   lower <= x <= upper

An inequality row is a hard row with a slack column. A soft row has the multiplier y_i = -(Ax)_i / softness_i, so it
differs from a hard one only by a diagonal entry in the Newton matrix. Vectors hold the columns, then the hard rows,
then the soft rows.
"""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats, Ints
from qp.runtime.jit import lean_inner_kernel, lean_kernel
from qp.runtime.simd import raw

# The entries of `Box.tally`. UNIT is the size of a typical gradient, and WORTH that of the objective at the point.
# INNER counts within the latest iteration. INNER_FLOPS is the inner iterations' work apart from products and solves.
UNIT, WORTH, ERROR, BEST_ERROR, ITERATIONS, INNER, PRODUCTS, INNER_FLOPS, TALLY_SIZE = range(9)
_NO_WEIGHT = 1e40  # the softness of a row whose penalty is zero


class Matrix(NamedTuple):
    """[-Q, A'; A, 0] in CSR form, without the diagonal of Q."""

    indptr: Ints
    indices: Ints
    values: Floats


class Box(NamedTuple):
    matrix: Matrix
    given: tuple[int, int, int]  # the numbers of the caller's columns, of hard rows, and of the caller's soft rows
    slack_row: Ints
    scale: Floats  # the caller's x and y are the point times this
    floor: Floats  # what stands for 1 in each column's and each row's residual
    curvatures: Floats  # three rows: the diagonals of Q as it is stored, of Q as it was given, and of G'G
    lower: Floats
    upper: Floats
    diagonal: Floats  # of Q with the proximal term, then each row's softness
    linear: Floats  # c, then b
    point: Floats  # x, then y
    z: Floats
    best: Floats  # the point with the least error, then its z
    product: Floats  # the matrix times the point, once it has been measured
    tally: Floats
    work: Floats  # rows of room that no kernel expects to find as it left them


@lean_inner_kernel
def multiply(box: Box, vector: Floats, out: Floats, begin: int, end: int) -> None:
    """Rows `begin:end` of the matrix times a vector, which count as their part of one product."""
    matrix = box.matrix
    box.tally[PRODUCTS] += (matrix.indptr[end] - matrix.indptr[begin]) / max(1, matrix.values.size)
    indptr, indices, values, source = raw(matrix.indptr), raw(matrix.indices), raw(matrix.values), raw(vector)
    for i in range(begin, end):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            total += values[k] * source[indices[k]]
        out[i] = total


@lean_inner_kernel
def clear(vector: Floats) -> None:
    for i in range(vector.size):
        vector[i] = 0.0


@lean_kernel
def load(box: Box, c: Floats, penalty: float, proximal: float) -> None:
    """Set the objective, and begin a new count."""
    n, (columns, hard, soft) = box.z.size, box.given
    total, count = 0.0, 0
    for j in range(columns):
        box.linear[j] = c[j] * box.scale[j]
        box.diagonal[j] = box.curvatures[0, j] + proximal * box.scale[j] ** 2
        size = abs(box.linear[j]) + box.curvatures[1, j] + penalty * box.curvatures[2, j] + proximal * box.scale[j] ** 2
        if size > 0 and box.lower[j] < box.upper[j]:
            total += size
            count += 1
    for i in range(n + hard, n + hard + soft):
        box.diagonal[i] = 1 / penalty if penalty * _NO_WEIGHT > 1 else _NO_WEIGHT
    unit = total / count if count else 1.0
    if not box.tally[UNIT] / 4 < unit < box.tally[UNIT] * 4:  # a steady unit lets the last factor serve again
        box.tally[UNIT] = unit
    box.tally[BEST_ERROR], box.tally[ITERATIONS] = np.inf, 0


@lean_kernel
def measure(box: Box) -> float:
    """The point's relative error, much as `Verifier` will judge it. Sets `z` and `product`, and keeps the best."""
    n, size, hard = box.z.size, box.point.size, box.z.size + box.given[1]
    indptr, indices, values = raw(box.matrix.indptr), raw(box.matrix.indices), raw(box.matrix.values)
    point, linear, product = raw(box.point), raw(box.linear), raw(box.product)
    error, value, slackness, drift, violation, spread, largest = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for j in range(n):
        largest = max(largest, abs(linear[j]))
    exact = box.work[0]  # the soft rows' true multipliers
    for i in range(size - 1, -1, -1):
        total, terms, true_total = 0.0, 0.0, 0.0
        for k in range(indptr[i], indptr[i + 1]):
            term = values[k] * point[indices[k]]
            total += term
            terms += abs(term)
            true_total += values[k] * exact[indices[k]] if indices[k] >= hard else term
        product[i] = total
        if i >= hard:
            exact[i] = -total / box.diagonal[i]
        elif i >= n:
            residual = linear[i] - total
            error = max(error, abs(residual) / (box.floor[i] + max(abs(linear[i]), 1e-3 * terms)))
            violation += point[i] * residual
            value += point[i] * total / 2
        else:
            x, curved = point[i], box.diagonal[i] * point[i]
            reduced = linear[i] + curved - true_total
            distance = x - (box.lower[i] if reduced > 0 else box.upper[i])
            near = abs(distance) <= 1 + abs(x)  # a far bound would blow the reduced cost's noise up into a gap
            box.z[i] = reduced if near else 0.0
            if near:
                slackness += reduced * distance
            else:
                terms += abs(curved)
                excuse = max(abs(linear[i]), min(terms, largest), 1e-3 * terms)
                error = max(error, abs(reduced) / (box.floor[i] + excuse))
                drift += reduced * x
            value += (linear[i] + reduced) * x / 2
            spread += abs(linear[i] * x)
    box.tally[WORTH] = min(1.0, box.tally[UNIT]) + abs(value) + 1e-6 * spread
    gap = (slackness + abs(drift) + abs(violation)) / box.tally[WORTH]
    error = max(error, gap) if np.isfinite(error + gap + value) else np.inf
    box.tally[ERROR] = error
    box.tally[PRODUCTS] += 1
    if error < box.tally[BEST_ERROR]:
        box.tally[BEST_ERROR] = error
        for i in range(size):
            box.best[i] = point[i]
        for j in range(n):
            box.best[size + j] = box.z[j]
    return error


@lean_inner_kernel
def disturbance(box: Box) -> float:
    """How far a projected gradient step would move the measured point: the size of the change since it was optimal."""
    n, unit, largest = box.z.size, box.tally[UNIT], 0.0
    for j in range(n):
        x = box.point[j]
        reduced = box.linear[j] + box.diagonal[j] * x - box.product[j]
        largest = max(largest, abs(min(max(x - reduced / unit, box.lower[j]), box.upper[j]) - x))
    for i in range(n, box.point.size):
        residual = box.linear[i] - box.product[i] - box.diagonal[i] * box.point[i]
        largest = max(largest, abs(residual) / (1 + box.diagonal[i] * unit))
    return largest


@lean_kernel
def restore(box: Box, point: Floats, z: Floats, out: Floats) -> None:
    """Write the caller's x, y and z, one after another."""
    n, (columns, rows, _) = box.z.size, box.given
    for j in range(columns):
        out[j] = point[j] * box.scale[j]
        out[columns + rows + j] = z[j] / box.scale[j]
    for i in range(rows):
        out[columns + i] = point[n + i] * box.scale[n + i]
    for j in range(columns, n):  # the same multiplier, but zero if it points at an absent or far bound
        out[columns + box.slack_row[j - columns]] = z[j] / box.scale[j]
