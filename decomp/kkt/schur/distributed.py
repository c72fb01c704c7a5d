"""`schur` in a group. Member w holds the unknowns I_w and their factors; the coordinator factors the shared top T.

    S = K_TT - sum over w of K_Tw K_ww^-1 K_wT

A factorisation is one meeting, to which the members bring their terms of S. So is a solve: they bring their terms of
the top's right-hand side, and substitute back with its solution.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from decomp.kkt.interior_point import Options, solve_with
from decomp.kkt.schur import Levels, Schur
from decomp.kkt.schur.assembly import Assembly, Sum
from decomp.parallel.lockstep import Member
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Ints, Sparse, entry_rows
from qp.ipm.kkt import KKTMatrix, effort
from qp.linalg.ldl import LDL
from qp.run import Run
from qp.runtime.team import Team


def solve(run: Run, blocks: BlockProblem, team: Team, options: Options) -> None:
    """One member's side. The reduced tree, and presolving a warm start, would need the whole problem."""
    member = run.verifier.group
    assert isinstance(member, Member)
    backend = Schur if member.size == 1 else partial(DistributedSchur, member=member)
    options = replace(options, presolve=options.presolve and run.start is None, reduced_tree=0)
    solve_with(partial(backend, parent=blocks.parent), run, blocks, team, options)


class _Outline(NamedTuple):
    """The entries of one triangle of a member's term. The first member adds K_TT and the signs of its pivots."""

    rows: Ints
    columns: Ints
    top: tuple[Sparse, Ints] | None


class DistributedSchur:
    """A KKT backend for one member's matrix, whose labels are nodes of the tree `parent`. Its root is the top."""

    def __init__(self, system: KKTMatrix, parent: Ints, member: Member) -> None:
        self._member, self._top = member, np.flatnonzero(system.labels == 0)
        self._levels = levels = Levels(system, parent)
        border = levels.labels == 0
        self._rest: LDL | _OnlyBorder = (
            _OnlyBorder(levels.reduced)
            if border.all()
            else LDL(levels.reduced, levels.sign, system.team, levels.order_rest(), border=border)
        )
        top = None if member.rank else (system.matrix[self._top][:, self._top], system.sign[self._top])
        member.host(_Top, _Outline(self._rest.layout[0], self._rest.layout[1], top))
        own = [levels.flops + self._rest.flops, levels.entries + self._rest.entries, system.labels.size]
        self.flops, entries, unknowns = member.ask("size", np.array(own)).tolist()
        self.effort = effort(self.flops, entries, unknowns)

    def factor(self, diagonal: Floats) -> bool:
        on_top = self._take_top(diagonal)
        finite = self._rest.factor(*self._levels.factor(diagonal))
        diagonal[self._top] = on_top
        return bool(self._member.ask("factor", (self._rest.complement() if finite else None, self._once(on_top))))

    def solve(self, rhs: Floats, out: Floats, tolerance: float) -> int:
        on_top = self._take_top(rhs)
        term = self._rest.reduce(self._levels.forward(rhs))
        rhs[self._top] = on_top
        solution = self._member.ask("solve", term + self._once(on_top))
        self._levels.backward(self._rest.expand(solution), out)
        return 0

    def _take_top(self, vector: Floats) -> Floats:
        on_top = vector[self._top]
        vector[self._top] = 0.0
        return on_top

    def _once(self, values: Floats) -> Floats | float:
        """All members have the top's values, and the first one passes them on."""
        return 0.0 if self._member.rank else values


class _Top:
    """The coordinator's side."""

    def __init__(self, outlines: list[_Outline]) -> None:
        assert outlines[0].top is not None
        matrix, sign = outlines[0].top
        self._surplus = (1 - len(outlines)) * matrix.data  # every member's term includes K_TT
        assembly = Assembly(matrix, np.arange(sign.size), [outline[:2] for outline in outlines])
        self._sum, self._ldl = Sum(assembly), LDL(assembly.pattern, sign)

    def size(self, sizes: list[Floats]) -> Floats:
        return np.add(np.sum(sizes, axis=0), [self._ldl.flops, self._ldl.entries, 0])

    @np.errstate(all="ignore")
    def factor(self, parts: list[Any]) -> bool:
        if any(term is None for term, _ in parts):
            return False
        for room, (term, _) in zip(self._sum.terms, parts, strict=True):
            room[:] = term
        return self._ldl.factor(self._sum.total(self._surplus), parts[0][1])

    @np.errstate(all="ignore")
    def solve(self, terms: list[Floats]) -> Floats:
        return self._ldl.solve(np.sum(terms, axis=0))


class _OnlyBorder:
    """In the place of a partial `LDL` when the lanes have left nothing to eliminate."""

    flops, entries = 0.0, 0

    def __init__(self, matrix: Sparse) -> None:
        rows = entry_rows(matrix)
        self._lower = np.flatnonzero(matrix.indices <= rows)
        self.layout = rows[self._lower], matrix.indices[self._lower]

    def factor(self, values: Floats, diagonal: Floats) -> bool:
        self._values = values[self._lower]
        return bool(np.isfinite(self._values.sum()))

    def complement(self) -> Floats:
        return self._values

    def reduce(self, rhs: Floats) -> Floats:
        return rhs

    def expand(self, border_solution: Floats) -> Floats:
        return border_solution
