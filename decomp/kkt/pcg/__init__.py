"""`pcg` (Gondzio 1994): conjugate gradients on the normal equations, which are never formed.

With Theta = (Q + D)^-1, eliminating the columns from the Newton system leaves

    (A Theta A' + E) dy = r_y + A Theta r_x,        dx = Theta (A'dy - r_x).
"""

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from decomp.kkt import interior_point as loop
from decomp.kkt.pcg.directions import ConjugateDirections
from decomp.kkt.pcg.preconditioner import BlockPreconditioner
from decomp.structure.block_problem import BlockProblem
from decomp.structure.tree import branches
from qp.arrays import Floats, Ints
from qp.ipm.kkt import KKTMatrix
from qp.linalg.cg import pcg
from qp.linalg.ldl import LDL
from qp.run import Run
from qp.runtime.team import Team
from qp.settings import Preset, require_choice, require_count

_ALPHA = {"adaptive": 1e-4, "paper": 0.01}
_PAPER_TOLERANCE = 1e-8
_STEPS_PER_LINK = 6  # the paper's limit, section 4
_ONE_PASS = 1e-13  # the reduction that one pass can be trusted with; the loop refines beyond it


@dataclass(frozen=True)
class Options(loop.Options):
    """`alpha` weighs the linking columns in each block's preconditioner, and `max_steps` limits one solve.

    `recurrence="paper"` is plain PCG to a relative residual of 1e-8, by default with alpha = 0.01 and six steps
    for each linking row and column. The default keeps its directions conjugate, reuses them for the correctors, and
    stops at the accuracy that the loop needs. With `inexact`, the loop does not refine a solve that misses it.
    """

    recurrence: str = "adaptive"
    alpha: float | None = None
    max_steps: int | None = None
    inexact: bool = False

    PAPER: ClassVar[Preset] = {"correctors": "mehrotra", "presolve": False}

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("inexact", self.inexact, (True, False))
        if self.alpha is not None and not (isinstance(self.alpha, Real) and 0 <= float(self.alpha) <= 1):
            raise ValueError(f"alpha must lie between 0 and 1, not {self.alpha!r}")
        if self.max_steps is not None:
            require_count("max_steps", self.max_steps, 1)


def solve(run: Run, blocks: BlockProblem, team: Team, options: Options) -> None:
    """In a deeper tree, each child of the root makes one block with all that descends from it."""
    block = branches(blocks.parent)
    loop.solve_with(
        lambda system: NormalEquations(system, block[system.labels], options, run.info), run, blocks, team, options
    )


class NormalEquations:
    """The backend. It counts its solves and steps in `info`."""

    def __init__(self, system: KKTMatrix, block: Ints, options: Options, info: dict[str, float]) -> None:
        n, self._system, self._info = system.columns, system, info
        self._paper, self.inexact = options.recurrence == "paper", options.inexact
        self.effort = 1.0 if self._paper else 4.0  # with directions to reuse, a corrector is cheap
        self._A, self._transpose = system.matrix[n:, :n], system.matrix[:n, n:]
        self._Q = -system.matrix[:n, :n]
        self._curvature = self._Q.diagonal()
        self._columns = LDL(self._Q, np.ones(n, np.int8), system.team) if sp.triu(self._Q, 1).nnz else None
        alpha = _ALPHA[options.recurrence] if options.alpha is None else float(options.alpha)
        self._blocks = BlockPreconditioner(self._transpose, block[:n], block[n:], alpha, system.team, system.tick)
        links = max(10, int(np.sum(block[:n] == 0)) + self._blocks.linking_rows)
        self._max_steps = options.max_steps or (_STEPS_PER_LINK * links if self._paper else self._A.shape[0] + 1)
        for count in ("pcg_solves", "pcg_steps", "most_pcg_steps"):
            info.setdefault(count, 0)

    def factor(self, diagonal: Floats) -> bool:
        n, tick = self._system.columns, self._system.tick
        self._weights, self._row_diagonal = 1 / (self._curvature - diagonal[:n]), diagonal[n:].copy()
        self._directions = ConjugateDirections(self._multiply, self._blocks.solve, diagonal.size - n)
        if self._columns is not None and not self._columns.factor(self._Q.data, -diagonal[:n], tick):
            return False
        return self._blocks.factor(self._weights, self._row_diagonal, tick)

    def solve(self, rhs: Floats, out: Floats, tolerance: float) -> int:
        n = self._system.columns
        b = rhs[n:] + self._A @ self._theta(rhs[:n])
        if not (np.isfinite(b).all() and b.size):
            dy, steps = b, 0
        elif self._paper:
            outcome = pcg(self._multiply, b, self._blocks.solve, tol=_PAPER_TOLERANCE, max_iter=self._max_steps)
            dy, steps = outcome.x, outcome.iterations
        else:
            dy, steps = self._directions.solve(b, max(tolerance, _ONE_PASS * np.abs(b).max()), self._max_steps)
        out[:n], out[n:] = self._theta(self._transpose @ dy - rhs[:n]), dy
        self._info["pcg_solves"] += 1
        self._info["pcg_steps"] += steps
        self._info["most_pcg_steps"] = max(self._info["most_pcg_steps"], steps)
        return steps

    def _theta(self, v: Floats) -> Floats:
        return self._weights * v if self._columns is None else self._columns.solve(v)

    def _multiply(self, y: Floats) -> Floats:
        self._system.tick()
        return self._A @ self._theta(self._transpose @ y) + self._row_diagonal * y
