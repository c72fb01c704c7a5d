"""Kernels for Cholesky factors without fill (Gossis 1995, appendix B).

Both work in place on one triangle in CSR form, of a matrix scaled to about a unit diagonal. They return whether they
finished, and their operations. In exact arithmetic the two give the same factor.
"""

import numpy as np

from qp.arrays import Floats, Ints
from qp.runtime.jit import kernel

_SMALLEST_PIVOT = 1e-15  # anything less is rounding error
_LARGEST_ENTRY = 10.0  # an exact factor has none above the root of the diagonal


@kernel
def factor_by_inner_products(starts: Ints, columns: Ints, values: Floats) -> tuple[bool, float]:
    """Setiono's form, on the lower triangle: L_ij = (A_ij - sum_k L_ik L_jk) / L_jj."""
    row = np.zeros(starts.size - 1)
    operations = 0.0
    for i in range(row.size):
        last = starts[i + 1] - 1
        pivot = values[last]
        for p in range(starts[i], last):
            j = columns[p]
            entry = values[p]
            for q in range(starts[j], starts[j + 1] - 1):
                if row[columns[q]] != 0:
                    entry -= row[columns[q]] * values[q]
                    operations += 2
            entry /= values[starts[j + 1] - 1]
            row[j] = values[p] = entry
            pivot -= entry * entry
            operations += 3
        if not pivot > _SMALLEST_PIVOT:
            return False, operations
        values[last] = np.sqrt(pivot)
        for p in range(starts[i], last):
            row[columns[p]] = 0
    return True, operations


@kernel
def factor_by_outer_products(starts: Ints, columns: Ints, values: Floats, update_pivots: bool) -> tuple[bool, float]:
    """Golub and Van Loan's form, on the upper triangle: step k takes L_ik L_jk from each later entry A_ij."""
    column = np.zeros(starts.size - 1)
    operations = 0.0
    for k in range(column.size):
        if not values[starts[k]] > _SMALLEST_PIVOT:
            return False, operations
        root = values[starts[k]] = np.sqrt(values[starts[k]])
        for p in range(starts[k] + 1, starts[k + 1]):
            column[columns[p]] = values[p] = values[p] / root
            operations += 1
            if abs(values[p]) > _LARGEST_ENTRY * root and not update_pivots:
                return False, operations
        for p in range(starts[k] + 1, starts[k + 1]):
            j = columns[p]
            for q in range(starts[j] + (0 if update_pivots else 1), starts[j + 1]):
                if column[columns[q]] != 0:
                    values[q] -= values[p] * column[columns[q]]
                    operations += 2
        for p in range(starts[k] + 1, starts[k + 1]):
            column[columns[p]] = 0
    return True, operations


@kernel
def substitute(starts: Ints, columns: Ints, values: Floats, z: Floats) -> None:
    """Overwrite z with the solution of LL'x = z, for L in CSR form."""
    for i in range(z.size):
        last = starts[i + 1] - 1
        for p in range(starts[i], last):
            z[i] -= values[p] * z[columns[p]]
        z[i] /= values[last]
    for i in range(z.size - 1, -1, -1):
        last = starts[i + 1] - 1
        z[i] /= values[last]
        for p in range(starts[i], last):
            z[columns[p]] -= values[p] * z[i]
