"""The blocks of a multicommodity flow model that comes without a .dec file, such as Kennington's ken and pds."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import decomp
import qp
from qp.arrays import Mask


def flow_blocks(problem: qp.Problem) -> decomp.BlockProblem:
    """Each connected piece of the flow-conservation rows is a block, numbered by its first row. The rest links."""
    flow = _flow_rows(problem)
    incidence = abs(problem.A[flow])
    graph = sp.block_array([[None, incidence], [incidence.T, None]])
    count, piece = connected_components(graph, directed=False)
    of_rows, of_columns = np.split(piece, [flow.sum()])
    pieces, first_rows = np.unique(of_rows, return_index=True)
    label = np.zeros(count, int)
    label[pieces[np.argsort(first_rows)]] = 1 + np.arange(pieces.size)
    row_block = np.zeros(flow.size, int)
    row_block[flow] = label[of_rows]
    return decomp.BlockProblem(problem, row_block, label[of_columns])


def dec_text(blocks: decomp.BlockProblem) -> str:
    """The .dec file of a problem with named rows and one level of blocks."""
    names = np.array(list(blocks.problem.row_names or ()))
    lines = ["PRESOLVED", "0", "NBLOCKS", str(blocks.parent.size - 1)]
    for block in range(1, blocks.parent.size):
        lines += [f"BLOCK {block}", *names[blocks.row_block == block]]
    return "\n".join([*lines, "MASTERCONSS", *names[blocks.row_block == 0], ""])


def _flow_rows(problem: qp.Problem) -> Mask:
    """The equalities, taken in order, that keep a network: entries of 1 and -1, at most one of each in a column.

    A row's own signs do not tell. In ken, the row of a pure source looks just like a capacity row with its slack.
    """
    A = problem.A
    arc_ends = (2 * A.indices.astype(np.int64) + (A.data > 0)).tolist()
    unit, starts = (np.abs(A.data) == 1).tolist(), A.indptr.tolist()
    flow = np.zeros(A.shape[0], bool)
    taken: set[int] = set()
    for i in np.flatnonzero((problem.row_lower == problem.row_upper) & (np.diff(A.indptr) > 0)).tolist():
        row = slice(starts[i], starts[i + 1])
        if all(unit[row]) and taken.isdisjoint(arc_ends[row]):
            flow[i] = True
            taken.update(arc_ends[row])
    return flow
