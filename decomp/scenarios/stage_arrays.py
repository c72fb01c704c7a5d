"""A caller's vectors and matrices, certain or with one version per outcome, as rows of values."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from decomp.scenarios.extensive import StageMatrix
from qp.arrays import Floats, as_floats, as_sparse, entry_rows


def outcome_vector(given: Any, size: int, name: str) -> Floats:
    """An array of shape (outcomes, size), with one outcome if the vector is certain."""
    values = as_floats((np.inf if "upper" in name else -np.inf) if given is None else given, name)
    shape = values.shape
    values = values[:, None] if values.ndim == 1 and size == 1 else np.atleast_2d(values)
    fits = values.shape[-1] == size or (values.shape[-1] == 1 and len(shape) != 1)
    if values.ndim > 2 or not fits or not len(values):
        raise ValueError(f"{name} has shape {shape}, expected ({size},) or (outcomes, {size})")
    return np.broadcast_to(values, (len(values), size))


def outcome_matrix(given: Any, name: str) -> StageMatrix:
    """The union of the outcomes' patterns, with a row of values for each outcome."""
    if isinstance(given, list | tuple) and any(map(sp.issparse, given)):
        given = [matrix if sp.issparse(matrix) else as_sparse(matrix, name) for matrix in given]
        if (odd := next((matrix for matrix in given if matrix.shape != given[0].shape), None)) is not None:
            raise ValueError(f"{name} has outcomes of shapes {given[0].shape} and {odd.shape}")
        return _on_shared_pattern(as_sparse(sp.vstack(given), name), len(given))
    if not sp.issparse(given):
        given = as_floats(given, name)
    if given.ndim != 3:
        return _on_shared_pattern(as_sparse(given, name), 1)
    outcomes, rows, columns = given.shape
    if not outcomes:
        raise ValueError(f"{name} has no outcomes")
    return _on_shared_pattern(as_sparse(given.reshape(outcomes * rows, columns), name), outcomes)


def side_by_side(parts: list[StageMatrix], name: str) -> StageMatrix:
    """Matrices with the same rows, joined into one."""
    counts = sorted({len(part.values) for part in parts} - {1}) or [1]
    if len(counts) > 1:
        raise ValueError(f"{name} have {counts[0]} and {counts[1]} outcomes")
    values = np.hstack([np.broadcast_to(part.values, (counts[0], part.pattern.nnz)) for part in parts])
    order = np.argsort(np.concatenate([entry_rows(part.pattern) for part in parts]), kind="stable")
    pattern = sp.hstack([part.pattern for part in parts], format="csr")
    pattern.sort_indices()
    return StageMatrix(pattern, values[:, order])


def _on_shared_pattern(stacked: Any, outcomes: int) -> StageMatrix:
    rows, columns = stacked.shape[0] // outcomes, stacked.shape[1]
    outcome, row = np.divmod(entry_rows(stacked).astype(np.int64), max(rows, 1))
    keys, place = np.unique(row * columns + stacked.indices, return_inverse=True)
    values = np.zeros((outcomes, keys.size))
    values[outcome, place] = stacked.data
    pattern = sp.csr_array((np.ones(keys.size), np.divmod(keys, max(columns, 1))), shape=(rows, columns))
    return StageMatrix(pattern, values)
