"""Stacking separate problems and their linking rows into one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from qp.arrays import Ints, as_sparse
from qp.problem import Problem


def stack_blocks(
    blocks: Sequence[Problem],
    linking: Sequence[Any],
    row_lower: ArrayLike,
    row_upper: ArrayLike,
    row_names: Sequence[str] | None,
) -> tuple[Problem, Ints, Ints]:
    """The flat problem and the labels of its rows and columns; see `BlockProblem.from_blocks`."""
    if not len(blocks) or len(linking) != len(blocks):
        raise ValueError(f"each block needs one linking matrix, but there are {len(blocks)} and {len(linking)}")
    matrices = [as_sparse(matrix, f"linking[{k}]") for k, matrix in enumerate(linking)]
    links = matrices[0].shape[0]
    for k, (block, matrix) in enumerate(zip(blocks, matrices, strict=True)):
        if not isinstance(block, Problem):
            raise ValueError(f"blocks[{k}] must be a qp.Problem, not {type(block).__name__}")
        if matrix.shape != (links, block.shape[1]):
            raise ValueError(f"linking[{k}] has shape {matrix.shape}, expected {(links, block.shape[1])}")
        if block.maximize != blocks[0].maximize:
            raise ValueError(f"blocks[0] and blocks[{k}] disagree on maximize")
    border = Problem(0.0, sp.hstack(matrices), row_lower, row_upper, row_names=row_names)
    parts = [*blocks, border]
    hessians = [sp.csr_array((b.shape[1], b.shape[1])) if b.Q is None else b.Q for b in blocks]
    nodes = np.arange(1, len(blocks) + 1)
    row_block = np.repeat([*nodes, 0], [part.shape[0] for part in parts])
    col_block = np.repeat(nodes, [block.shape[1] for block in blocks])
    problem = Problem(
        np.concatenate([block.c for block in blocks]),
        sp.vstack([sp.block_diag([block.A for block in blocks]), border.A]),
        np.concatenate([part.row_lower for part in parts]),
        np.concatenate([part.row_upper for part in parts]),
        np.concatenate([block.lower for block in blocks]),
        np.concatenate([block.upper for block in blocks]),
        sp.block_diag(hessians),
        sum(block.offset for block in blocks),
        blocks[0].maximize,
        _joined_names([part.row_names for part in parts], row_block, "r"),
        _joined_names([block.col_names for block in blocks], col_block, "x"),
        np.concatenate([block.integer for block in blocks]),
    )
    if any(block.relaxed is not None for block in blocks):
        problem.relaxed = np.concatenate(
            [np.zeros(b.shape[1], bool) if b.relaxed is None else b.relaxed for b in blocks]
        )
    return problem, row_block, col_block


def _joined_names(parts: list[Sequence[str] | None], labels: Ints, stem: str) -> list[str] | None:
    """The parts' own names if they are all distinct; otherwise those of the blocks get their node as `name@node`."""
    if all(part is None for part in parts):
        return None
    sizes = np.bincount(labels, minlength=len(parts) + 1)
    nodes = [k + 1 for k in range(len(parts))]
    if stem == "r":
        nodes[-1] = 0
    names = [
        name
        for part, node in zip(parts, nodes, strict=True)
        for name in part or (f"{stem}{i}" for i in range(sizes[node]))
    ]
    if len(set(names)) == len(names):
        return names
    return [f"{name}@{node}" if node else name for name, node in zip(names, labels, strict=True)]
