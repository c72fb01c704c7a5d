"""What `partial-inverse` and `dqa` have in common: their options, their set-up, and a round of block QPs."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from decomp.drivers.augmented.anderson import Anderson
from decomp.drivers.augmented.coupling import Coupling
from decomp.drivers.augmented.penalty import tempered
from decomp.drivers.augmented.quadratic_shard import QuadraticShard, Reply
from decomp.drivers.coordination import Gauge, Round
from decomp.drivers.linked import LinkedTask
from decomp.structure.splitting import Blocks
from qp.arrays import Floats
from qp.linalg.scaling import geometric_means, geometric_scales, typical_values
from qp.methods import DEFAULT
from qp.result.memo import Memo
from qp.settings import require_between, require_choice, require_count
from qp.subproblem.contract import Analyses
from qp.subproblem.subsolvers import choose_subsolver

# The subproblems' proximal weight, relative to cost per unit of size: too small to slow a bounded block down.
_PROXIMAL = 1e-9
# Subproblems are solved to this fraction of the least error so far, within these limits. Acceleration and the line
# search work on differences of solutions, and need them that sharp.
_INNER_FRACTION, _INNER_TOLS = 1e-4, (1e-11, 1e-7)
_LP_MEMORY, _QP_MEMORY = 15, 5  # rounds; curvature damps the slow oscillations that a long memory takes out of an LP


@dataclass(frozen=True)
class QuadraticOptions:
    """See docs/methods/drivers.md."""

    subsolver: str = DEFAULT
    subsolver_options: Mapping[str, Any] | None = None
    recurrence: str = "adaptive"
    penalty: float | None = None
    whiten: bool | None = None
    presolve: bool | None = None
    memory: int | None = None

    def __post_init__(self) -> None:
        choose_subsolver(self.subsolver, self.subsolver_options)
        require_choice("whiten", self.whiten, (None, True, False))
        require_choice("presolve", self.presolve, (None, True, False))
        if self.penalty is not None:
            require_between("penalty", self.penalty, 0)
        if self.memory is not None:
            require_count("memory", self.memory)

    @property
    def paper(self) -> bool:
        return self.recurrence == "paper"

    @property
    def presolves(self) -> bool:
        return not self.paper if self.presolve is None else self.presolve


class BlockQPs:
    """The coordinator's side of the subproblems. `outputs` and `prices` are those of the start."""

    def __init__(
        self, task: LinkedTask, options: QuadraticOptions, shard: type[QuadraticShard] = QuadraticShard
    ) -> None:
        self._task, self._options, blocks = task, options, task.form.blocks
        memo = task.run.memo
        layouts, trees = (ChainMap({}, memo.get(name, {})) for name in ("layouts", "trees"))  # threads fill map 0
        subsolver = choose_subsolver(options.subsolver, options.subsolver_options)
        subsolver = subsolver._replace(analyses=Analyses(layouts, trees))
        self.crew = crew = task.hire(shard, subsolver)
        whiten = not options.paper if options.whiten is None else options.whiten
        self.coupling = coupling = Coupling(task.form, crew if whiten else None, task.run.verifier)
        linear = not coupling.members.any(blocks.problem.Q is not None)
        memory = 0 if options.paper else _LP_MEMORY if linear else _QP_MEMORY
        self.anderson = Anderson(coupling, memory if options.memory is None else options.memory, linear)
        self._units, curvature = _units_and_curvature(blocks, memo)
        self._curvature = coupling.members.mean_size(curvature)
        self._reply: Reply
        self.rounds = 0
        self._memo = memo.about(coupling.block, coupling.group, coupling.whitened)
        self._learnt: Floats | None = self._memo.get("penalty") if task.start and not options.paper else None
        if self._learnt is not None:
            coupling.set_penalty(self._learnt)
        if task.start is None:
            self.outputs = coupling.project(np.zeros(coupling.group.size))[0]
            self.prices = np.zeros(coupling.group.size) if options.paper else coupling.even_prices(blocks.problem.c)
        else:
            self.outputs = coupling.project(coupling.G @ task.start[0])[0]
            y = task.start[1][blocks.problem.shape[0] :]
            self.prices = coupling.prices(task.form, y) if self._learnt is None else self._memo.get("prices")
        self._connect()
        memo.keep("layouts", layouts.maps[0], bulky=True)
        memo.keep("trees", trees.maps[0])

    def _connect(self) -> None:
        """Give each shard its outputs and, in a warm start, its part of the point."""
        crew, coupling, blocks, parts = self.crew, self.coupling, self._task.form.blocks, []
        proximal = crew.cut(_PROXIMAL * self._curvature / self._units**2, blocks.col_start)
        for span, weights in zip(crew.spans, proximal, strict=True):
            start = coupling.start[span.start : span.stop + 1]
            G = coupling.G[start[0] : start[-1], blocks.col_start[span.start] : blocks.col_start[span.stop]]
            parts.append((G, start - start[0], weights))
        crew.run_each("connect", parts)
        if self._task.start is not None:
            x, y = self._task.start
            pieces = crew.cut(x, blocks.col_start), crew.cut(y, blocks.row_start), crew.cut(self.prices, coupling.start)
            crew.run_each("seed", list(zip(*pieces, strict=True)))

    def initial_penalty(self) -> Floats:
        """For each output, the penalty that gives its columns about the problem's own curvature.

        A warm start goes on from the penalty that its solve ended with.
        """
        coupling = self.coupling
        if self._options.penalty is not None:
            return np.full(coupling.group.size, float(self._options.penalty))
        squares = coupling.G.power(2) @ self._units**2
        squares = (coupling.total(squares) / coupling.total(np.ones(squares.size)))[coupling.group]
        if coupling.whitened.any():
            squares[coupling.whitened] = squares[coupling.whitened].mean()
        first = self._curvature / squares
        return first if self._learnt is None else tempered(self._learnt, first, coupling.members)

    def shortfall(self) -> float:
        """After the first round: the factor by which the first penalty has turned out too low, or 1.

        A typical cost says little where a few costs are vast. The blocks' objectives do: moving the outputs by their
        own size should cost about as much as the blocks are worth.
        """
        options, coupling, w = self._options, self.coupling, self._reply.outputs
        if self.rounds > 1 or options.paper or options.penalty is not None or self._learnt is not None:
            return 1.0
        miss = w - coupling.project(w)[0]
        sums = np.array([np.abs(self._reply.objectives).sum(), coupling.penalty @ w**2, coupling.penalty @ miss**2])
        worth, size, missed = coupling.members.total(sums).tolist()
        failed = coupling.members.any(not self._reply.converged.all())
        return 1.0 if failed or not missed else max(1.0, worth / max(size, missed))

    def solve(self, target: Floats, penalty: Floats) -> Floats:
        """The outputs at which the blocks minimise  f_i(x) + sum of penalty (output - target)^2 / 2."""
        best, crew, start = self._task.run.best, self.crew, self.coupling.start
        tol = min(max(_INNER_FRACTION * (1.0 if best is None else best.error), _INNER_TOLS[0]), _INNER_TOLS[1])
        pieces = zip(crew.cut(target, start), crew.cut(penalty, start), strict=True)
        replies = crew.run_each("solve", [(*piece, tol) for piece in pieces])
        self._reply = replies[0] if len(replies) == 1 else Reply(*map(np.concatenate, zip(*replies, strict=True)))
        self.rounds += 1
        return self._reply.outputs

    def report(self, y: Floats, prices: Floats, primal: Floats, dual: Floats) -> Round:
        """The last solutions with the linking rows' multipliers `y`, the outputs' `prices`, and the two mismatches."""
        reply, form = self._reply, self._task.form
        self._memo.keep("penalty", self.coupling.penalty)
        self._memo.keep("prices", prices)

        def point() -> tuple[Floats, Floats]:
            x, own = zip(*self.crew.run("solution"), strict=True)
            return np.concatenate(x), np.concatenate([*own, self.coupling.multipliers(y)])

        value, *squares = self.coupling.members.total(np.array([reply.objectives.sum(), primal @ primal, dual @ dual]))
        gauge = Gauge(float(value) + form.blocks.problem.offset, *np.sqrt(squares).tolist())
        return self._task.round(point, int(reply.iterations.sum()), (~reply.converged).nonzero()[0].tolist(), gauge)


def _units_and_curvature(blocks: Blocks, memo: Memo) -> tuple[Floats, float]:
    """The columns' units, and in those a typical cost over a typical value, or Q's typical diagonal if greater."""

    def typical(values: Floats) -> float:
        return float(geometric_means(values, np.zeros(values.size, np.int64), np.zeros(1))[0])

    p = blocks.problem
    parts = p.A, blocks.linking
    rows, units = memo.about(*parts).recall("units", lambda: geometric_scales(sp.vstack(parts, format="csr")))
    scale = np.append(1 / units, rows[: p.shape[0]])
    lower, upper = scale * np.append(p.lower, p.row_lower), scale * np.append(p.upper, p.row_upper)
    size = float(typical_values(lower, upper, np.zeros(lower.size, np.int64), 1)[0])
    hessian = 0.0 if p.Q is None else typical(p.Q.diagonal() * units**2)
    return units, max(typical(p.c * units) / size, hessian) or 1 / size
