"""The separable approximations of a KKT matrix (Conejo, Nogales and Prieto 2002, section 4).

An unknown of the matrix is a column or a row of the problem.
Each block gets a piece of the matrix, made of copies of unknowns:

- "partition": every unknown has one copy. A linking row joins the block where its entries are largest, the linking
  columns and their own rows make a piece of their own, and the entries between pieces are dropped.
- "replicate": a linking row or column has a copy in each block that it touches, and keeps all its entries. The
  copies share its diagonal and its right-hand side equally, and their solutions are averaged.

With `root_first`, a partition leaves the root's linking rows in its piece too, and that piece is solved before the
blocks, which then see its solution. The approximation is block triangular: it leaves half the rank to GMRES, and a
residual on the linking rows and columns alone.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Ints, Mask, Sparse, entry_rows


class Pieces(NamedTuple):
    """The block-diagonal matrix over all copies, whose entry k is `matrix.data[k]` times entry `source[k]` of K."""

    matrix: Sparse
    source: Ints
    unknown: Ints  # of each copy
    weight: Floats  # of each copy in its unknown
    dropped: Mask  # the entries of K that no piece has
    linking: Mask  # the unknowns that make the problem inseparable
    coupled: Ints  # the unknowns whose equations a solve with the pieces can leave unmet
    first: Mask  # the unknowns that are solved for before the others


def separate(matrix: Sparse, is_row: Mask, block: Ints, replicate: bool, root_first: bool) -> Pieces:
    """`block` is the block of each unknown, with 0 for the root."""
    rows, columns = entry_rows(matrix), matrix.indices
    reaches = (block[rows] != block[columns]) & (block[columns] > 0)
    reaches &= (block[rows] == 0) | (is_row[rows] & (block[rows] > 0))
    linking = np.bincount(rows[reaches], minlength=block.size) > 0
    weight = np.abs(matrix.data[reaches]) + 1e-300  # a stored zero counts too
    touches = sp.csr_array((weight, (rows[reaches], block[columns[reaches]])), (block.size, block.max(initial=0) + 1))
    if replicate and linking.any():
        unknown, piece = _copies(touches, is_row, block, linking)
    else:
        unknown, piece = np.arange(block.size), block.copy()
        if not root_first and (homeless := np.flatnonzero(linking & is_row & (block == 0))).size:
            piece[homeless] = np.ravel(touches[homeless].argmax(axis=1))
    first = np.zeros(block.size, bool)
    if root_first and not replicate and (linking & (block == 0)).any():
        first = piece == 0
    return _assemble(matrix, unknown, piece, linking, first)


def _copies(touches: Sparse, is_row: Mask, block: Ints, linking: Mask) -> tuple[Ints, Ints]:
    """The unknown and the piece of each copy. The root's columns and own rows go wherever one of them is needed."""
    own, reached = np.flatnonzero(block > 0), touches.tocoo()
    whole = (block == 0) & ~(linking & is_row)
    hosts = np.unique(reached.col[whole[reached.row]])
    hosts = hosts if hosts.size else np.zeros(1, hosts.dtype)
    rows = ~whole[reached.row]
    unknown = np.concatenate([own, reached.row[rows], np.tile(np.flatnonzero(whole), hosts.size)])
    piece = np.concatenate([block[own], reached.col[rows], np.repeat(hosts, whole.sum())])
    return unknown, piece


def _assemble(matrix: Sparse, unknown: Ints, piece: Ints, linking: Mask, first: Mask) -> Pieces:
    size, rows, columns = matrix.shape[0], entry_rows(matrix), matrix.indices
    count = int(piece.max(initial=0)) + 1
    keys = np.sort(unknown.astype(np.int64) * count + piece)  # without copies, the pieces keep the order of K
    unknown, piece = np.divmod(keys, count)
    copies = np.bincount(unknown, minlength=size)
    # Each entry is looked up from its end with fewer copies, so that the work stays in proportion to the outcome.
    rank = copies * size + np.arange(size)
    lookups = np.flatnonzero(rank[rows] <= rank[columns])
    found = sp.csr_array((lookups + 1, (rows[lookups], columns[lookups])), matrix.shape)[unknown].tocoo()
    wanted = found.col.astype(np.int64) * count + piece[found.row]
    other = np.minimum(np.searchsorted(keys, wanted), keys.size - 1)
    kept = keys[other] == wanted
    half = sp.csr_array((found.data[kept], (found.row[kept], other[kept])), (keys.size, keys.size))
    stacked = sp.csr_array(half.maximum(half.T))
    source = stacked.data - 1
    holders = np.bincount(np.append(half.data - 1, rows.size), minlength=rows.size)[:-1]
    stacked.data = 1.0 / holders[source]
    lost = lookups[holders[lookups] == 0]
    lost_pairs = np.append(rows[lost] * np.int64(size) + columns[lost], columns[lost] * np.int64(size) + rows[lost])
    dropped = np.isin(rows * np.int64(size) + columns, lost_pairs)
    unmet = (dropped & ~first[columns]) | (copies[columns] > 1)
    coupled = (copies > 1) | linking | (np.bincount(rows[unmet], minlength=size) > 0)
    return Pieces(stacked, source, unknown, 1.0 / copies[unknown], dropped, linking, np.flatnonzero(coupled), first)
