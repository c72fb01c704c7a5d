"""One pass over consecutive blocks, each re-solved from its own last basis without the GIL."""

from typing import NamedTuple

import numpy as np

from qp.arrays import Floats, Ints, Mask
from qp.runtime.jit import lean_inner_kernel, lean_kernel
from qp.simplex.basis import MAX_ROWS, Etas, Matrix, Scratch
from qp.simplex.pivoting import FAILED, INFEASIBLE, Work, reoptimise

_BUDGET = 10_000_000  # of rows and entries visited in one call: a few hundredths of a second


class Bounds(NamedTuple):
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats


class Blocks(NamedTuple):
    """A shard's blocks and what each remembers. `state` and `weight` hold a block's columns, then its slacks."""

    row_start: Ints
    col_start: Ints
    cost: Floats
    unit: Floats  # by which a block's costs are divided
    donor: Ints  # where in `state` a block's first basis is, or -1
    started: Mask
    state: Ints
    weight: Floats


class Answers(NamedTuple):
    """Per block the verdict and the objective or violation; the columns; the rows' multipliers or Farkas vectors."""

    verdict: Ints
    value: Floats
    x: Floats
    y: Floats


@lean_kernel
def sweep(
    W: Matrix,
    blocks: Blocks,
    bounds: Bounds,
    shift: Floats,
    out: Answers,
    etas: Etas,
    scratch: Scratch,
    work: Work,
    first: int,
    tol: float,
) -> int:
    """Solve the blocks from `first` on, with `shift` added to the rows' activities, and return the next one to solve.

    Ends early when the budget is spent, and after a block with the verdict FAILED.
    """
    spent = 0
    for k in range(first, blocks.unit.size):
        r, c = blocks.row_start[k], blocks.col_start[k]
        m, n = blocks.row_start[k + 1] - r, blocks.col_start[k + 1] - c
        if m > MAX_ROWS:
            out.verdict[k] = FAILED
            return k + 1
        block = Matrix(m, n, W.col_start[c:], W.col_row, W.col_value, W.row_start[r:], W.row_col, W.row_value)
        state, weight = blocks.state[r + c :], blocks.weight[r + c :]
        if not blocks.started[k]:
            blocks.started[k], donor = True, blocks.donor[k]
            for j in range(m + n if donor >= 0 else 0):
                state[j], weight[j] = blocks.state[donor + j], blocks.weight[donor + j]
        _load(blocks, bounds, shift, k, work)
        before = work.pivots[0]
        out.verdict[k] = reoptimise(block, state, weight, etas, scratch, work, tol)
        _store(blocks, work, k, out)
        spent += (work.pivots[0] - before + 4) * (50 + m + np.int64(W.row_start[r + m] - W.row_start[r]) // 2)
        if out.verdict[k] == FAILED or spent > _BUDGET:
            return k + 1
    return blocks.unit.size


@lean_inner_kernel
def _load(blocks: Blocks, bounds: Bounds, shift: Floats, k: int, work: Work) -> None:
    r, c = np.uint64(blocks.row_start[k]), np.uint64(blocks.col_start[k])
    m, n = np.uint64(blocks.row_start[k + 1]) - r, np.uint64(blocks.col_start[k + 1]) - c
    scale = 1.0 / blocks.unit[k]
    for j in range(n):
        work.cost[j], work.lower[j], work.upper[j] = (
            scale * blocks.cost[c + j],
            bounds.lower[c + j],
            bounds.upper[c + j],
        )
    for i in range(m):  # a slack is minus its row's activity
        work.cost[n + i] = 0.0
        work.lower[n + i] = shift[r + i] - bounds.row_upper[r + i]
        work.upper[n + i] = shift[r + i] - bounds.row_lower[r + i]


@lean_inner_kernel
def _store(blocks: Blocks, work: Work, k: int, out: Answers) -> None:
    r, c = np.uint64(blocks.row_start[k]), np.uint64(blocks.col_start[k])
    value = 0.0
    for j in range(np.uint64(blocks.col_start[k + 1]) - c):
        out.x[c + j] = work.x[j]
        value += blocks.cost[c + j] * work.x[j]
    out.value[k] = work.spare[0] if out.verdict[k] == INFEASIBLE else value
    scale = 1.0 if out.verdict[k] else blocks.unit[k]
    for i in range(np.uint64(blocks.row_start[k + 1]) - r):
        out.y[r + i] = scale * work.prices[i]
