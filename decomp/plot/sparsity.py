"""The nonzeros of a problem, ordered by block."""

from typing import TYPE_CHECKING

import numpy as np

from decomp.nonlinear.problem import NonlinearProblem
from decomp.plot.style import BLACK, BLUE, ORANGE, RED, literal, new_figure
from decomp.structure.block_problem import BlockProblem
from decomp.structure.windows import Windows
from qp.arrays import Ints, Sparse, entry_rows
from qp.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The kinds of entry, by rising priority where several fall in one cell.
_KINDS = {"within a block": BLUE, "between blocks": RED, "linking column": ORANGE, "linking row": BLACK}
_CELLS = 320  # along each side, so that a cell is two pixels or more and a lone entry shows, however large the matrix
_SHADED = 200  # more blocks than this are too small to shade
_BATCH = 2**21  # entries binned at a time


def structure(problem: BlockProblem | NonlinearProblem | Problem, title: str | None = None) -> "Figure":
    """Draw the constraint matrix with each block after its children, so that linking rows and columns come last."""
    if isinstance(problem, Problem):
        problem = BlockProblem(problem, 0, 0)
    if not isinstance(problem, BlockProblem | NonlinearProblem):
        raise ValueError(f"structure takes a BlockProblem, a NonlinearProblem or a qp.Problem, not {problem!r}")
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    A = (problem.problem if isinstance(problem, BlockProblem) else problem.outline).A
    (m, n), blocks = A.shape, problem.parent.size - 1
    rank = _children_first(problem.parent)
    row_rank, col_rank = rank[problem.row_block], rank[problem.col_block]
    cells = _binned(A, row_rank, col_rank, blocks)
    figure = new_figure(7, 6.4)
    axes = figure.subplots()
    if 0 < blocks <= _SHADED:
        _shade_blocks(axes, row_rank, col_rank, blocks)
    colours = ListedColormap(["none", *_KINDS.values()])
    extent = (0, max(n, 1), max(m, 1), 0)
    axes.imshow(
        cells, colours, vmin=0, vmax=len(_KINDS), extent=extent, aspect="auto", interpolation="nearest", zorder=2
    )
    axes.set(xlabel="Column", ylabel="Row")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        axis.set_major_formatter("{x:,.0f}")
    axes.spines[:].set(position=("outward", 3), color="#999999")  # a thin border must not hide under the frame
    axes.set_title(literal(_caption(A, problem) if title is None else title), fontsize="medium")
    keys = [Patch(color=colour, label=kind) for k, (kind, colour) in enumerate(_KINDS.items(), 1) if k in cells]
    if blocks and keys:
        figure.legend(handles=keys, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _caption(A: Sparse, problem: BlockProblem | NonlinearProblem) -> str:
    sizes = f"Rows: {A.shape[0]:,}   Columns: {A.shape[1]:,}   Nonzeros: {A.nnz:,}"
    if problem.parent.size == 1:
        return sizes
    rows, columns = np.sum(problem.row_block == 0), np.sum(problem.col_block == 0)
    blocks = f"Blocks: {problem.parent.size - 1:,}   Linking rows: {rows:,}   Linking columns: {columns:,}"
    return "\n".join([sizes, blocks, problem.in_words] if isinstance(problem, Windows) else [sizes, blocks])


def _children_first(parent: Ints) -> Ints:
    """Each node's place in a postorder of the tree."""
    children = np.argsort(parent, kind="stable").tolist()
    starts = np.cumsum(np.bincount(parent + 1, minlength=parent.size + 1)).tolist()
    backwards, stack = [], [0]
    while stack:
        backwards.append(node := stack.pop())
        stack += children[starts[node] : starts[node + 1]]
    return np.argsort(backwards[::-1])


def _binned(A: Sparse, row_rank: Ints, col_rank: Ints, root: int) -> np.ndarray:
    """An image whose cells hold the number of their weightiest kind of entry, or 0."""
    (row_cell, height), (col_cell, width) = _cells_of(row_rank), _cells_of(col_rank)
    cells = np.zeros(height * width, np.uint8)
    rows = entry_rows(A)
    for start in range(0, A.nnz, _BATCH):
        i, j = rows[start : start + _BATCH], A.indices[start : start + _BATCH]
        a, b = row_rank[i], col_rank[j]
        kind = np.select([(a == root) & (root > 0), a == b, b == root], [4, 1, 3], 2)
        np.maximum.at(cells, row_cell[i] * width + col_cell[j], kind.astype(np.uint8))
    return cells.reshape(height, width)


def _cells_of(rank: Ints) -> tuple[Ints, int]:
    count = int(np.clip(rank.size, 1, _CELLS))
    cell = np.empty(rank.size, np.int64)
    cell[np.argsort(rank, kind="stable")] = np.arange(rank.size) * count // max(rank.size, 1)
    return cell, count


def _shade_blocks(axes: "Axes", row_rank: Ints, col_rank: Ints, blocks: int) -> None:
    from matplotlib.patches import Rectangle

    heights, widths = (np.bincount(rank, minlength=blocks)[:blocks] for rank in (row_rank, col_rank))
    for top, left, height, width in zip(
        heights.cumsum() - heights, widths.cumsum() - widths, heights, widths, strict=True
    ):
        axes.add_patch(Rectangle((left, top), width, height, facecolor="#e3eef6", edgecolor="#a9c7dc", linewidth=0.5))
