"""Array types, and the conversion of a caller's data into them."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
import xxhash
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Singles: TypeAlias = NDArray[np.float32]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a scipy.sparse.csr_array with sorted, distinct entries


def as_floats(value: Any, name: str) -> Floats:
    """Copy `value` into an array of doubles."""
    try:
        if sp.issparse(value):
            value = value.toarray()
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}") from None


def as_vector(value: Any, size: int, name: str, place: Callable[[int], str] = "entry {}".format) -> Floats:
    """Copy `value` into a vector of `size` doubles without NaN. A scalar is repeated; `place` words an index."""
    vector = as_floats(value, name)
    if vector.ndim == 0:
        vector = np.full(size, vector)
    elif vector.ndim == 2 and 1 in vector.shape:
        vector = vector.ravel()
    if vector.shape != (size,):
        raise ValueError(f"{name} has shape {vector.shape}, expected ({size},)")
    if (bad := first(np.isnan(vector))) is not None:
        raise ValueError(f"{name} is NaN at {place(bad)}")
    return vector


def as_mask(value: Any, size: int, name: str) -> Mask:
    """Copy `value` into a vector of `size` truth values. None is all false, and a scalar is repeated."""
    if value is None:
        return np.zeros(size, bool)
    vector = as_vector(value, size, name)
    if (bad := first((vector != 0) & (vector != 1))) is not None:
        raise ValueError(f"{name} must hold a truth value for each column, but entry {bad} is {vector[bad]:g}")
    return vector == 1


def as_sparse(value: Any, name: str) -> Sparse:
    """Copy a dense or sparse matrix into canonical CSR form. Stored zeros stay, as they are part of a pattern."""
    if not sp.issparse(value):
        value = as_floats(value, name)
    elif np.iscomplexobj(value):
        raise ValueError(f"{name} must hold real numbers: it is complex")
    if value.ndim == 1:
        value = value.reshape(1, -1)
    if value.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {value.shape}")
    if value.dtype != np.float64:
        value = value.astype(np.float64)  # before repeated entries are summed, which could overflow
    matrix = sp.csr_array(value, copy=True)
    matrix.sum_duplicates()
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
    return matrix


def first(mask: Mask) -> int | None:
    """The index of the first true entry, if there is one."""
    return int(mask.argmax()) if mask.any() else None


def entry_rows(matrix: Sparse) -> Ints:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def entry_position(matrix: Sparse, entry: int) -> tuple[int, int]:
    """The row and column of one stored entry of a CSR matrix."""
    return int(np.searchsorted(matrix.indptr, entry, side="right")) - 1, int(matrix.indices[entry])


def fingerprint(*arrays: Any, of: bytes = b"") -> bytes:
    """A hash of dense arrays and CSR matrices, which goes on from the one `of` others. None is an absent array."""
    digest = xxhash.xxh3_128(of)
    for array in arrays:
        digest.update(b"-" if array is None else f"{array.dtype}{array.shape}".encode())
        if array is not None:
            for part in (array,) if isinstance(array, np.ndarray) else (array.indptr, array.indices, array.data):
                digest.update(np.ascontiguousarray(part).data)
    return digest.digest()
