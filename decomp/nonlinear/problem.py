"""A smooth problem given by callbacks, with a label on each row and column."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from decomp.nonlinear.derivatives import Mismatch, mismatches
from decomp.nonlinear.functions import Callbacks, Functions, as_structure
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, as_floats, as_vector, first
from qp.problem import Problem, derive


class NonlinearProblem:
    """minimise f(x)  subject to  row_lower <= c(x) <= row_upper,  lower <= x <= upper.

    `objective(x)` is f and `gradient(x)` its gradient; `constraints(x)` is c and `jacobian(x)` its Jacobian. As in
    Ipopt, `hessian(x, multipliers, factor)` is the Hessian of  factor f(x) + multipliers'c(x), whole or one triangle.
    A matrix is dense or SciPy sparse, and its pattern may change between calls. With `jacobian_structure` or
    `hessian_structure`, a pair (rows, columns), the callback returns just the values, and repeated entries are summed.

    The labels are those of `BlockProblem`, except that derivatives may join any two blocks: a row that reaches into
    another block is a linking row, which its own block looks after. Variables are free unless bounds are given.
    `outline` is a `qp.Problem` with the bounds, the names, and the first derivatives at `x0` as c and A.
    """

    def __init__(
        self,
        x0: ArrayLike,
        objective: Callable[[Floats], Any],
        gradient: Callable[[Floats], Any],
        hessian: Callable[[Floats, Floats, float], Any],
        constraints: Callable[[Floats], Any] | None = None,
        jacobian: Callable[[Floats], Any] | None = None,
        row_lower: ArrayLike = -np.inf,
        row_upper: ArrayLike = np.inf,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        *,
        row_block: ArrayLike = 0,
        col_block: ArrayLike = 0,
        parent: ArrayLike | None = None,
        jacobian_structure: tuple[ArrayLike, ArrayLike] | None = None,
        hessian_structure: tuple[ArrayLike, ArrayLike] | None = None,
        maximize: bool = False,
        row_names: Sequence[str] | None = None,
        col_names: Sequence[str] | None = None,
    ) -> None:
        if (constraints is None) != (jacobian is None):
            raise ValueError("constraints and jacobian must be given together")
        self.callbacks = Callbacks(objective, gradient, hessian, constraints, jacobian)
        n = as_floats(x0, "x0").size
        self.x0: Floats = as_vector(x0, n, "x0")
        if not n:
            raise ValueError("x0 is empty: the problem has no variables")
        if (bad := first(np.isinf(self.x0))) is not None:
            raise ValueError(f"x0 is infinite at entry {bad}")
        box = Problem(np.zeros(n), lower=lower, upper=upper, col_names=col_names)
        start = push_inside(self.x0, box.lower, box.upper)
        m = self.callbacks.call("constraints", start).size if constraints is not None else 0
        empty = Problem(
            box.c, sp.csr_array((m, n)), row_lower, row_upper, box.lower, box.upper, None, 0.0, maximize, row_names,
            col_names,
        )  # fmt: skip
        labels = BlockProblem(empty, row_block, col_block, parent)
        self.row_block, self.col_block, self.parent = labels.row_block, labels.col_block, labels.parent
        self._structures = (
            as_structure(jacobian_structure, (m, n), "jacobian_structure"),
            as_structure(hessian_structure, (n, n), "hessian_structure"),
        )
        self.outline: Problem = empty
        functions = self.functions()
        functions.require_defined(start)
        self.outline = derive(empty, c=functions.gradient(start), A=functions.jacobian(start))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.outline.shape

    def functions(self, sense: float = 1.0) -> Functions:
        """Checked access to the callbacks, for one solve, with the objective multiplied by `sense`."""
        return Functions(self.callbacks, self.outline, *self._structures, sense)

    def check_derivatives(self, x: ArrayLike | None = None, tol: float = 1e-5, seed: int = 0) -> list[Mismatch]:
        """The derivatives that differ from finite differences by more than `tol`, relatively; the worst first.

        By default the test is made at a random point near `x0`, as starting points tend to make terms vanish.
        """
        p, random = self.outline, np.random.default_rng(seed)
        if x is None:
            x = push_inside(self.x0 + 0.01 * (1 + np.abs(self.x0)) * random.random(self.x0.size), p.lower, p.upper)
        multipliers = random.uniform(0.5, 1.5, self.shape[0])
        return mismatches(self.functions(), as_vector(x, self.shape[1], "x"), multipliers, tol)

    def __repr__(self) -> str:
        m, n = self.shape
        return f"<{type(self).__name__}: {m} rows, {n} columns, {self.parent.size - 1} blocks>"


def push_inside(x: Floats, lower: Floats, upper: Floats, margin: float = 0.01) -> Floats:
    """Move x off its bounds by `margin` times their size or their distance."""
    room = margin * (upper - lower)
    low, high = (np.minimum(margin * np.maximum(1, np.abs(bound)), room) for bound in (lower, upper))
    return np.clip(x, lower + np.where(np.isfinite(lower), low, 0), upper - np.where(np.isfinite(upper), high, 0))
