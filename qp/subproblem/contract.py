"""The subproblem contract: a batch of independent blocks, set up once and then re-solved from their last solutions.

    minimise  x'Qx/2 + c'x + sum of proximal_j x_j^2 / 2 + sum of penalty_i ((Gx)_i - target_i)^2 / 2

over each block's rows and bounds. Q, G and the constraints are fixed at set-up; the four vectors change from one solve
to the next. `qp.subproblem.subsolvers` makes a batch for any QP method, so any of them serves any driver:

    batch = new_batch(subsolver, problem, G, block)
    yield from batch.set_up()
    batch.c[:], batch.target[:], batch.penalty[:] = c, target, penalty
    yield from batch.solve(tol)
"""

from collections.abc import Iterator, MutableMapping
from typing import Any, NamedTuple, Protocol

from qp.arrays import Floats, Ints, Mask


class Analyses(NamedTuple):
    """What the batches of a process share: the layout of a batch's matrices, and the tree of a block's pattern."""

    layouts: MutableMapping[bytes, Any]
    trees: MutableMapping[tuple[bytes, ...], Any]

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets none, as sending them would cost what they save."""
        return Analyses, ({}, {})


class Batch(Protocol):
    """The vectors exist after `set_up` and start as zeros. They are written and read in place."""

    # The data, which a solve leaves as they are. The weights `proximal` and `penalty` are not negative.
    c: Floats
    proximal: Floats
    target: Floats
    penalty: Floats
    # The best point, with the signs of `Result`. It is finite, also in a block that has no solution.
    x: Floats
    y: Floats
    z: Floats
    Gx: Floats
    # For each block, of its last solve. `converged` is the method's own word, and not verified.
    converged: Mask
    iterations: Ints
    effort: Floats  # positive, and about in proportion to the time taken

    def set_up(self) -> Iterator[None]:
        """Prepare the blocks, and yield after each short stretch of work so that the caller can heed its limits."""
        ...

    def seed(self) -> None:
        """Say that `x`, `y` and `z` have been set to a point near the next solution. A method may ignore that."""
        ...

    def solve(self, tol: float) -> Iterator[None]:
        """Solve every block to a relative `tol`, with such pauses too. The work is bounded, solution or not."""
        ...
