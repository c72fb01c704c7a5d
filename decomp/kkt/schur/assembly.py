"""Adding up a Schur complement from the terms that the eliminated blocks leave."""

import numpy as np
import scipy.sparse as sp

from decomp.structure.numbering import numbered
from qp.arrays import Floats, Ints, Sparse
from qp.runtime.jit import lean_kernel
from qp.runtime.simd import raw


class Assembly:
    """The part of a symmetric matrix among the unknowns `rest`, plus terms that each hold entries of one triangle.

    A term is given by its rows and columns, counted within `rest`. The sum has the pattern `pattern`.
    """

    def __init__(self, matrix: Sparse, rest: Ints, terms: list[tuple[Ints, Ints]]) -> None:
        size = rest.size
        place = np.full(matrix.shape[0], size, np.int32)
        place[rest] = np.arange(size)
        lengths = np.diff(matrix.indptr)[rest]
        entry = np.arange(lengths.sum()) + np.repeat(matrix.indptr[rest] - np.cumsum(lengths) + lengths, lengths)
        row, column = np.repeat(np.arange(size, dtype=np.int32), lengths), place[matrix.indices[entry]]
        lower = column <= row
        self.own = entry[lower]
        terms = [(row[lower], column[lower]), *terms]
        keys = np.concatenate([np.maximum(a, b).astype(np.int64) * size + np.minimum(a, b) for a, b in terms])
        distinct, self.destination = _distinct(keys)
        self.entries, self.cuts = distinct.size, np.cumsum([a.size for a, _ in terms[:-1]])
        triangle = sp.csr_array((np.arange(1.0, distinct.size + 1), np.divmod(distinct, max(size, 1))), (size, size))
        both = sp.csr_array(triangle + sp.tril(triangle, -1).T)
        both.sort_indices()
        self.mirror = both.data.astype(np.intp) - 1
        self.pattern = sp.csr_array(
            (both.data, both.indices.astype(np.int32), both.indptr.astype(np.int32)), both.shape
        )


class Sum:
    """The values of an assembly. The caller writes each term's to its array in `terms`; they are added in order."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly, self._values = assembly, np.zeros(assembly.destination.size)
        self._own, *self.terms = np.split(self._values, assembly.cuts)

    def total(self, values: Floats) -> Floats:
        """The stored values of the assembly's pattern, for the matrix's stored `values` and the present terms."""
        assembly = self._assembly
        values.take(assembly.own, out=self._own, mode="clip")
        add_at(triangle := np.zeros(assembly.entries), assembly.destination, self._values)
        return triangle.take(assembly.mirror)


@lean_kernel
def add_at(total: Floats, places: Ints, terms: Floats) -> None:
    """`np.add.at`, at several times its speed."""
    out, place, term = raw(total), raw(places), raw(terms)
    for k in range(terms.size):
        out[place[k]] += term[k]


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct keys, and each key's place among them."""
    place = numbered(keys)
    distinct = np.empty(place.max(initial=-1) + 1, np.int64)
    distinct[place] = keys
    return distinct, place
