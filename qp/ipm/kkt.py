"""The KKT contract: analyse once, factor for a new diagonal, solve.

Every Newton system of the interior-point loop has the form

        [ -Q  A' ]   [ -D  0 ]
    K = [  A  0  ] + [  0  E ]        D, E diagonal and positive,

so K is quasi-definite, and only its diagonal changes. It has an unknown for each of the problem's columns, and
then for each row. The loop regularises the diagonal and refines the solutions; a backend does neither.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from qp.arrays import Floats, Ints, Sparse
from qp.linalg.dense import DenseLU
from qp.linalg.ldl import LDL
from qp.linalg.ordering import choose_order
from qp.result.memo import Memo
from qp.runtime.team import Team


class KKTMatrix(NamedTuple):
    """The constant part of K, as CSR with both triangles."""

    matrix: Sparse
    columns: int
    labels: Ints  # the caller's label of each unknown; the loop passes them on without looking
    team: Team
    tick: Callable[[], None]  # to be called between long steps; it raises when the time is up
    classes: Ints | None = None  # like the labels; the caller's note of which unknowns are counterparts
    precedence: Ints | None = None  # 1 for a row that is best eliminated before its columns, and -1 after one of them
    memo: Memo | None = None  # is about all of the above but the values; an analysis may keep its findings there

    @property
    def sign(self) -> Ints:
        """The sign of each unknown's pivot."""
        return np.repeat(np.array([-1, 1], np.int8), [self.columns, self.labels.size - self.columns])


class KKT(Protocol):
    """An analysed system. Two further attributes are optional.

    One that factors all of K has its `flops`, and a path that stalls on it may go on with `Precise`. The loop gives
    one that is `precise` far less regularisation, and takes its solutions unrefined.
    """

    @property
    def effort(self) -> float:
        """The cost of a factorisation in solves, which decides how many correctors pay."""
        ...

    def factor(self, diagonal: Floats) -> bool:
        """Prepare for K = matrix + diag(diagonal). On False the loop regularises more and tries again."""
        ...

    def solve(self, rhs: Floats, out: Floats, tolerance: float) -> int:
        """Write K^-1 rhs to `out`, leaving `rhs` as it is, and return the number of inner iterations.

        An iterative backend may stop once no entry of the residual exceeds `tolerance`. One with an attribute
        `inexact` that is True decides the accuracy itself, and the loop takes its solutions unrefined.
        """
        ...


Backend = Callable[[KKTMatrix], KKT]  # the analysis


class Direct:
    """One sparse factorisation of all of K."""

    def __init__(self, system: KKTMatrix) -> None:
        self._system = system
        order = partial(choose_order, system.matrix, system.sign, tick=system.tick, precedence=system.precedence)
        tree = (system.memo or Memo()).recall("order", order)
        self._ldl = LDL(system.matrix, system.sign, system.team, tree, system.tick)
        self.flops = self._ldl.flops
        self.effort = effort(self.flops, self._ldl.entries, system.labels.size)

    def factor(self, diagonal: Floats) -> bool:
        return self._ldl.factor(self._system.matrix.data, diagonal, self._system.tick)

    def solve(self, rhs: Floats, out: Floats, tolerance: float) -> int:
        self._ldl.solve(rhs, out)
        return 0


class Precise:
    """The same with 32 digits, on one thread. It is several times slower, and needs next to no regularisation."""

    effort, precise = 1.0, True

    def __init__(self, system: KKTMatrix) -> None:
        from qp.linalg.precise import PreciseLDL  # few solves need it

        root_last = (system.labels == 0).astype(np.int32)
        tree = choose_order(system.matrix, system.sign, root_last, False, system.tick, system.precedence)
        self._ldl, self._tick = PreciseLDL(system.matrix, system.sign, tree), system.tick

    def factor(self, diagonal: Floats) -> bool:
        return self._ldl.factor(diagonal, self._tick)

    def solve(self, rhs: Floats, out: Floats, tolerance: float) -> int:
        self._ldl.solve(rhs, out)
        return 0


class Dense:
    """One dense factorisation of all of K."""

    effort = 1.0

    def __init__(self, system: KKTMatrix) -> None:
        self._values, self._lu = system.matrix.data, DenseLU(system.matrix)
        self.flops = self._lu.flops

    def factor(self, diagonal: Floats) -> bool:
        return self._lu.factor(self._values, diagonal)

    def solve(self, rhs: Floats, out: Floats, tolerance: float) -> int:
        out[:] = self._lu.solve(rhs)
        return 0


def effort(flops: float, entries: float, unknowns: float) -> float:
    """`KKT.effort` of a sparse factor. In the time of one flop of a factorisation, a solve and the vector work
    around it get through about a twentieth of an entry and a three-hundredth of an unknown."""
    return 1 + flops / (20 * entries + 300 * unknowns + 1e6)
