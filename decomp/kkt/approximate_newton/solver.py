"""The inner iteration of Conejo, Nogales and Prieto (2002, Figure 3), for linear and nonlinear problems alike.

K is the Newton matrix, and M its separable approximation. A solve with M meets every equation of K but those of the
few coupled unknowns. So refinement and GMRES work on K M^-1 u = r there, with short vectors. Only the
inexact iteration, whose test is on M^-1 r, needs long ones.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from decomp.kkt.approximate_newton.options import InnerOptions
from decomp.kkt.approximate_newton.pieces import separate
from decomp.kkt.approximate_newton.root import Root
from qp.arrays import Floats, Ints, Mask, Sparse, entry_rows
from qp.linalg.gmres import Gmres
from qp.linalg.ldl import LDL
from qp.run import Run, Stop
from qp.runtime.team import Team

_TIGHTEST = 1e-8  # the floor of the adaptive tolerance, which would otherwise chase rounding errors
_ONE_PASS = 1e-12  # the reduction that one pass of GMRES can be trusted with; the caller refines beyond it
_POWER_STEPS = 40  # the spectral radius is the mean growth over this many steps, after as many that are not counted
_COUNTS = ("separable_solves", "refinement_steps", "gmres_iterations")


class Separable:
    """Solves with K = matrix + diagonal, of which only the pieces are factored, side by side on the team."""

    def __init__(
        self, matrix: Sparse, sign: Ints, is_row: Mask, block: Ints, options: InnerOptions, run: Run, team: Team
    ) -> None:
        self._options, self._run, self._sign = options, run, sign
        matched = options.preconditioner == "matched" and bool(((block == 0) & ~is_row).any())
        replicate = matched or options.preconditioner == "replicate"
        self._pieces = pieces = separate(matrix, is_row, block, replicate, options.root_first)
        self._root = Root(matrix, sign, pieces.first, run.check_limits) if pieces.first.any() else None
        self._ldl = LDL(pieces.matrix, sign[pieces.unknown], team, tick=run.check_limits)
        self._rows, self._is_row = entry_rows(matrix), is_row
        self._coupled_columns = pieces.coupled[~is_row[pieces.coupled]]
        self._last_residual: float | None = None
        self._fresh = self._contracts = self.factored = False
        self.forcing = options.loosest
        for count in _COUNTS:
            run.info.setdefault(count, 0)
        for name, size in (("linking", int(pieces.linking.sum())), ("coupled", pieces.coupled.size)):
            run.info[name] = max(size, run.info.get(name, 0))  # auxiliary problems are smaller

    @property
    def definite(self) -> bool:
        """Whether every pivot of the last factorisation had its sign."""
        return not self._ldl.raised

    def factor(self, matrix: Sparse, diagonal: Floats, stiffness: float = 0.0) -> bool:
        """`stiffness` is added to the coupled columns in the pieces alone."""
        pieces = self._pieces
        self._coupled_rows, self._coupled_diagonal = matrix[pieces.coupled], diagonal[pieces.coupled]
        self._gmres = self._new_gmres(matrix, diagonal.copy())
        self._fresh = self._contracts = True
        extra = np.zeros(diagonal.size)
        extra[self._coupled_columns] = stiffness
        extra += self._options.compensation * self._dropped_weight(matrix, diagonal + self._sign * extra)
        diagonal = pieces.weight * (diagonal + self._sign * extra)[pieces.unknown]
        self.factored = False
        if self._root is not None and not self._root.factor(matrix.data, diagonal):
            return False
        self.factored = self._ldl.factor(
            matrix.data[pieces.source] * pieces.matrix.data, diagonal, self._run.check_limits
        )
        return self.factored

    def solve(self, rhs: Floats, target: float) -> tuple[Floats, int]:
        """A solution whose residual has a norm of about `target` or less, and the GMRES iterations that it took.

        The simple and the inexact iteration pay no heed to `target`.
        """
        pieces = self._pieces
        if self._options.inner == "simple" or not pieces.coupled.size:
            return self._approximate(rhs), 0
        if self._options.inexact:
            return self._solve_inexactly(rhs)
        # The root alone would answer the linking equations with a huge step, which GMRES must then cancel.
        x = self._approximate(rhs if self._root is None else np.where(pieces.first & pieces.linking, 0.0, rhs))
        x, residual = self._refine(x, rhs[pieces.coupled] - self._product(x), target)
        target = max(target, _ONE_PASS * float(np.linalg.norm(residual)))
        u, left, iterations = self._gmres.solve(residual, target, residual.size)
        self._run.info["gmres_iterations"] += iterations
        if self._fresh:
            self._adapt(left)
        return x + self._spread(u) if u.any() else x, iterations

    def spectral_radius(self) -> float:
        """That of I - M^-1 K, by the power method. The simple iteration converges locally if it is below 1 (25)."""
        u, growth = np.random.default_rng(0).normal(size=self._pieces.coupled.size), list[float]()
        while len(growth) < 2 * _POWER_STEPS and self._run.time_left > 0:
            if not (length := np.linalg.norm(u)):
                return 0.0
            u /= length
            u -= self._product(self._spread(u, checked=False))
            growth.append(np.log(np.linalg.norm(u) + 1e-300))
        return float(np.exp(np.mean(growth[len(growth) // 2 :]))) if growth else np.nan

    def _new_gmres(self, matrix: Sparse, diagonal: Floats) -> Gmres:
        def preconditioned(v: Floats) -> tuple[Floats, Floats]:
            self._run.check_limits()
            return v, self._approximate(matrix @ v + diagonal * v)

        if self._options.inexact:
            return Gmres(preconditioned, diagonal.size)
        return Gmres(lambda u: (u, self._product(self._spread(u))), self._pieces.coupled.size)

    def _solve_inexactly(self, rhs: Floats) -> tuple[Floats, int]:
        """Figure 3 as printed: GMRES on M^-1 K, until |M^-1 (rhs - Kx)| <= t |M^-1 rhs|."""
        first, coupled = self._approximate(rhs), self._pieces.coupled
        x, residual = self._refine(first, rhs[coupled] - self._product(first), 0.0)
        target = self.forcing * float(np.linalg.norm(first))
        correction, _, iterations = self._gmres.solve(self._spread(residual), target, coupled.size + 1)
        x = x + correction
        self._run.info["gmres_iterations"] += iterations
        if self._fresh:
            self._adapt(float(np.linalg.norm(rhs[coupled] - self._product(x))))
        return x, iterations

    def _refine(self, x: Floats, residual: Floats, target: float) -> tuple[Floats, Floats]:
        """Iterative refinement while the residual falls. Once it has risen, this factor is not tried again."""
        for _ in range(self._options.refinements):
            if not self._contracts or (before := float(np.linalg.norm(residual))) <= target:
                break
            self._run.info["refinement_steps"] += 1
            correction = self._spread(residual)
            refined = residual - self._product(correction)
            after = float(np.linalg.norm(refined))
            self._contracts = after < before
            if self._contracts:
                x, residual = x + correction, refined
            elif self._last_residual is None:
                self.forcing = min(self.forcing, max(_TIGHTEST, before / after))  # t_0 of Figure 3
        return x, residual

    def _adapt(self, residual: float) -> None:
        """The last line of Figure 3: the tolerance widens while the residuals fall, and otherwise narrows."""
        if (last := self._last_residual) is not None:
            change = 1.25 if last > residual else 0.25 if last < 0.99 * residual else 0.75
            self.forcing = min(self._options.loosest, max(_TIGHTEST, change * self.forcing))
        self._last_residual, self._fresh = residual, False

    def _dropped_weight(self, matrix: Sparse, diagonal: Floats) -> Floats:
        """Roughly what the dropped entries would have added to the pivot of each linking unknown."""
        rows, columns, dropped, size = self._rows, matrix.indices, self._pieces.dropped, diagonal.size
        own = np.maximum(np.abs(diagonal + matrix.diagonal()), 1e-30)
        squares = matrix.data**2 * (rows != columns)
        pivot = own + self._is_row * np.bincount(rows, squares * ~dropped / own[columns], size)
        lost = np.bincount(rows[dropped], squares[dropped] / pivot[columns[dropped]], size)
        return np.where(self._pieces.linking, lost, 0.0)

    def _approximate(self, rhs: Floats) -> Floats:
        """M^-1 rhs."""
        self._run.info["separable_solves"] += 1
        unknown, weight = self._pieces.unknown, self._pieces.weight
        if unknown.size == rhs.size:
            return self._ldl.solve(rhs if self._root is None else self._root.pass_on(rhs))
        return np.bincount(unknown, weight * self._ldl.solve(weight * rhs[unknown]), rhs.size).astype(float, copy=False)

    def _spread(self, u: Floats, checked: bool = True) -> Floats:
        """M^-1 u, for a u on the coupled unknowns."""
        if checked:
            self._run.check_limits()
        rhs = np.zeros(self._sign.size)
        rhs[self._pieces.coupled] = u
        return self._approximate(rhs)

    def _product(self, x: Floats) -> Floats:
        """K x on the coupled unknowns."""
        return self._coupled_rows @ x + self._coupled_diagonal * x[self._pieces.coupled]


@contextmanager
def diagnosis(run: Run, options: InnerOptions, made: list[Separable]) -> Iterator[None]:
    """Report the spectral radius at the last iterate of the solver that was made last, if it is wanted."""
    stop = None
    try:
        yield
    except Stop as limit:
        stop = limit
    if made and made[-1].factored and (options.diagnose or options.inner == "simple"):
        with np.errstate(all="ignore"):
            radius = run.info["spectral_radius"] = made[-1].spectral_radius()
        if options.inner == "simple" and not run.solved and radius >= 1:
            run.message = (
                f"the simple iteration needs a spectral radius below 1, and has {radius:.3g}; use inner='gmres'"
            )
    if stop:
        raise stop
