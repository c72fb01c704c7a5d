"""Scaling of the rows and columns of A, and the typical size of a vector."""

from collections.abc import Callable

import numpy as np

from qp.arrays import Floats, Ints, Sparse
from qp.ipm.budgets import Budgets
from qp.ipm.tuning import TUNING
from qp.linalg.scaling import typical_size
from qp.runtime.jit import lean_kernel
from qp.runtime.simd import raw

# A kernel can only read plain numbers.
_NOISE, (_ROW_LIMIT, _COLUMN_LIMIT) = TUNING.scaling_noise, TUNING.scale_limits
_PROFILE = TUNING.profile


def scale_unknowns(
    matrix: Sparse,
    curvature: Floats | None,
    columns: int,
    segments: Ints,
    sweep: Callable[..., object],
    agree: Callable[[Floats], None],
) -> Floats:
    """A factor for each unknown of [[-Q, A'], [A, 0]] that brings the entries of A near 1.

    Rows and columns are divided in turn by the geometric mean of their largest and smallest entries, and at last by
    their largest. A long column takes a mean of all its entries instead, because the least of a plant's capacity
    factors is a matter of chance. Identical blocks get identical factors. `curvature` is the diagonal of Q: a column
    with tiny entries in A must not be stretched until its curvature swamps the objective. `agree` gives the unknowns
    that a group shares the same factors in all its members.
    """
    scale, budgets = np.ones(matrix.shape[0]), Budgets(matrix, columns)
    values = budgets.other_entries()
    if curvature is not None:
        scale[:columns] = _units(curvature)
    start = scale[:columns].copy()
    for geometric in [True] * TUNING.scaling_passes + [False]:
        for parity in (1, 0):
            sweep(_rescale, matrix.indptr, matrix.indices, values, segments, scale, columns, parity, geometric)
            agree(scale)
    budgets.fit(scale)
    if curvature is not None and (curved := np.flatnonzero(curvature > 0)).size:
        low = np.quantile(curvature[curved] * scale[curved] ** 2, TUNING.outlying, method="lower")
        cap = TUNING.curvature_spread * low
        scale[curved] = np.minimum(scale[curved], np.maximum(start[curved], np.sqrt(cap / curvature[curved])))
    agree(scale)
    return scale


def fit_tiny_columns(
    matrix: Sparse, scale: Floats, sizes: Floats, segments: Ints, sweep: Callable[..., object]
) -> None:
    """Shrink the `scale` of each column whose bounds have a tiny scaled size, and fit the rows to that.

    The loop lets a value miss its bounds by a small part of its unit, and the check would find its rows broken.
    """
    shortfall = np.where(sizes > 0, np.clip(sizes, *TUNING.tiny_bounds) / TUNING.tiny_bounds[1], 1.0)
    scale[: sizes.size] *= shortfall**TUNING.tiny_power
    sweep(_rescale, matrix.indptr, matrix.indices, matrix.data, segments, scale, sizes.size, 1, False)


def _units(curvature: Floats) -> Floats | float:
    """Factors that even out a diagonal of Q whose spread only the columns' units can explain; otherwise 1."""
    if not (curved := curvature > 0).any():
        return 1.0
    low, middle, high = np.quantile(curvature[curved], [TUNING.outlying, 0.5, 1 - TUNING.outlying], method="nearest")
    if high < TUNING.unit_spread * low:
        return 1.0
    return np.sqrt(middle / np.where(curved, curvature, middle)).clip(1 / _COLUMN_LIMIT, _COLUMN_LIMIT)


def typical(values: Callable[[slice], Floats], size: int) -> float:
    """A mean of the finite, nonzero magnitudes that neither a few huge nor many tiny ones can sway far; or 0.

    `values` computes any slice of the vector, so that a sample will do for a long one.
    """
    for step in sorted({1, 1 + size // TUNING.size_sample | 1}, reverse=True):
        sample = values(slice(0, size, step))
        if step == 1 or np.count_nonzero(np.isfinite(sample) & (sample != 0)) >= TUNING.least_sample:
            return typical_size(sample, power=0.5)
    return 0.0


@lean_kernel
def _rescale(
    starts: Ints,
    neighbours: Ints,
    values: Floats,
    segments: Ints,
    scale: Floats,
    columns: int,
    parity: int,
    geometric: bool,
    room: Floats,
    begin: int,
    end: int,
) -> None:
    start, neighbour, value, factor = raw(starts), raw(neighbours), raw(values), raw(scale)
    for g in range(begin + (begin + parity) % 2, end, 2):
        for j in range(segments[g, 0], segments[g, 1]):
            largest, smallest, roots, count = 0.0, np.inf, 0.0, 0
            by_mean = geometric and not parity and start[j + 1] - start[j] >= _PROFILE
            for p in range(start[j], start[j + 1]):
                if value[p] != 0 and (parity or neighbour[p] >= columns):
                    size = abs(value[p]) * factor[neighbour[p]]
                    largest = size if size > largest else largest
                    smallest = size if size < smallest else smallest
                    if by_mean:
                        roots, count = roots + np.sqrt(size), count + 1
            if largest > 0:
                smallest = smallest if geometric and smallest > _NOISE * largest else largest
                wanted, limit = 1 / np.sqrt(largest * smallest), _ROW_LIMIT if parity else _COLUMN_LIMIT
                wanted = (count / roots) ** 2 if count >= _PROFILE else wanted
                factor[j] = limit if wanted > limit else 1 / limit if wanted * limit < 1 else wanted


@lean_kernel
def apply_scaling(
    starts: Ints,
    neighbours: Ints,
    values: Floats,
    segments: Ints,
    scale: Floats,
    columns: int,
    curvature: float,
    room: Floats,
    begin: int,
    end: int,
) -> None:
    """Scale the matrix on both sides, and its Q by `curvature` as well."""
    start, neighbour, value, factor = raw(starts), raw(neighbours), raw(values), raw(scale)
    for g in range(begin, end):
        for j in range(segments[g, 0], segments[g, 1]):
            for p in range(start[j], start[j + 1]):
                in_hessian = j < columns and neighbour[p] < columns
                value[p] *= factor[j] * factor[neighbour[p]] * (curvature if in_hessian else 1.0)
