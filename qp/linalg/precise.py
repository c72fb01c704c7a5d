"""A sparse factorisation that carries 32 digits, for a quasi-definite matrix with a diagonal too small for `LDL`.

Without pivoting, such a factor loses as many digits as the product of the two least diagonal entries has zeros.
Here each number is the sum of two doubles, of which the second holds what rounding has taken from the first.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from qp.arrays import Floats, Ints, Sparse
from qp.linalg.etree import Tree, index_arrays, inverse
from qp.runtime.jit import exact_inline_kernel, exact_kernel
from qp.runtime.memory import require_memory
from qp.runtime.simd import raw
from qp.runtime.team import Tick, no_limit

Long = complex  # the leading double is the real part, and the rest the imaginary part; no complex arithmetic is done
Longs = Any  # an array of them

_TICK_WORK = 10_000_000  # products, which take less than a tenth of a second


class _Factor(NamedTuple):
    """K = L D L' in the order of the pivots. Column k of L begins at `first[k]`, and leaves out its unit diagonal."""

    order: Ints
    position: Ints
    parent: Ints
    first: Ints
    filled: Ints  # where each column ends so far
    rows: Ints
    entries: Longs
    inverse_pivots: Longs
    work: Longs


class PreciseLDL:
    """Factors `matrix` plus a diagonal in the order of `tree`. The matrix is CSR with both triangles."""

    def __init__(self, matrix: Sparse, sign: Ints, tree: Tree) -> None:
        n, first = sign.size, np.append(0, np.cumsum(tree.counts - 1, dtype=np.int64))
        require_memory(20.0 * first[-1] + 60.0 * n, "the factor with 32 digits", "do without it")
        self._matrix, self._sign = matrix, sign[tree.order]
        pattern = tree.order, inverse(tree.order), tree.parent, first, first[:-1].copy(), np.empty(first[-1], np.int32)
        self._factor = _Factor(*pattern, *(np.zeros(size, complex) for size in (first[-1], n, n)))

    def factor(self, diagonal: Floats, tick: Tick = no_limit) -> bool:
        """Says whether each pivot has its sign. `tick` is called between steps, and may raise to abandon the work."""
        self._factor.work.fill(0)
        visited, stack = np.empty((2, diagonal.size), np.int32)
        K, row = self._matrix, 0
        while row < diagonal.size:
            tick()
            row = _factor_rows(*index_arrays(K), K.data, diagonal, self._factor, visited, stack, row, _TICK_WORK)
        signed = self._sign * self._factor.inverse_pivots.real
        return bool(((signed > 0) & (signed < np.inf)).all())

    def solve(self, rhs: Floats, out: Floats) -> None:
        """Write K^-1 rhs to `out`."""
        factor = self._factor
        factor.work[:] = rhs[factor.order]
        _substitute(factor)
        out[factor.order] = factor.work.real


@intrinsic
def _fused(context: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, rounded once."""
    return types.float64(a, b, c), lambda _, builder, __, arguments: builder.fma(*arguments)


@exact_inline_kernel
def _less_product(total: Long, a: Long, b: Long) -> Long:
    """total - a b, with an error of about 1e-32 of the two terms."""
    product = a.real * b.real
    rest = _fused(a.real, b.imag, _fused(a.imag, b.real, _fused(a.real, b.real, -product)))
    lead = total.real - product
    taken = total.real - lead
    rest = ((total.real - (lead + taken)) + (taken - product)) + (total.imag - rest)
    rounded = lead + rest
    return complex(rounded, rest - (rounded - lead))


@exact_inline_kernel
def _reciprocal(a: Long) -> Long:
    guess = 1 / a.real
    return complex(guess, guess * _less_product(1 + 0j, a, complex(guess, 0.0)).real)


@exact_kernel
def _factor_rows(
    starts: Ints,
    neighbours: Ints,
    values: Floats,
    diagonal: Floats,
    f: _Factor,
    visited: Ints,
    stack: Ints,
    begin: int,
    budget: int,
) -> int:
    """Find rows of L from `begin` on, until a `budget` of products is spent. Returns the first row that is left.

    Each is a triangular solve with the rows before it, and its pattern is a subtree of the elimination tree.
    """
    n, work, rows, entries = f.order.size, raw(f.work), raw(f.rows), raw(f.entries)
    for k in range(begin, n):
        top, visited[k], f.filled[k] = n, k, f.first[k]
        pivot = complex(diagonal[f.order[k]], 0.0)
        for p in range(starts[f.order[k]], starts[f.order[k] + 1]):
            j, length = f.position[neighbours[p]], 0
            if j == k:
                pivot = _less_product(pivot, complex(values[p], 0.0), -1 + 0j)
            elif j < k:
                work[j] += values[p]
                while visited[j] != k:
                    stack[length], visited[j] = j, k
                    j, length = f.parent[j], length + 1
                for step in range(length):  # each path goes before those that it has run into
                    stack[top - 1 - step] = stack[length - 1 - step]
                top -= length
        for place in range(top, n):
            j = stack[place]
            value, work[j] = work[j], 0.0
            for p in range(f.first[j], f.filled[j]):
                work[rows[p]] = _less_product(work[rows[p]], entries[p], value)
            entry = _less_product(0j, -value, f.inverse_pivots[j])
            pivot = _less_product(pivot, entry, value)
            rows[f.filled[j]], entries[f.filled[j]] = k, entry
            f.filled[j] += 1
            budget -= f.filled[j] - f.first[j]
        f.inverse_pivots[k] = _reciprocal(pivot)
        if budget < 0:
            return k + 1
    return n


@exact_kernel
def _substitute(f: _Factor) -> None:
    n, work, rows, entries = f.order.size, raw(f.work), raw(f.rows), raw(f.entries)
    for j in range(n):
        value = work[j]
        for p in range(f.first[j], f.first[j + 1]):
            work[rows[p]] = _less_product(work[rows[p]], entries[p], value)
    for j in range(n - 1, -1, -1):
        value = _less_product(0j, -work[j], f.inverse_pivots[j])
        for p in range(f.first[j], f.first[j + 1]):
            value = _less_product(value, entries[p], work[rows[p]])
        work[j] = value
