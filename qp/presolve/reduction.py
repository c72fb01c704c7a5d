"""A presolved problem, and the maps between its points and the original's."""

import numpy as np

from qp.arrays import Floats, Ints
from qp.check.residuals import allowed_sign
from qp.presolve.aggregation import Aggregation
from qp.presolve.opposites import Netting
from qp.presolve.stage import Stage
from qp.problem import Problem

Step = Stage | Aggregation | Netting


class Reduction:
    """`problem` consists of the `rows` and `columns` of the original. Without any stage it is the original.

    Reductions that are `repeated` from another problem hold for this one, but may not be all that it has.
    """

    def __init__(self, original: Problem, problem: Problem, stages: list[Step], repeated: bool = False) -> None:
        self.problem, self.repeated = problem, repeated
        self._original = original
        self._stages = stages
        self.rows: Ints = stages[0].rows if stages else np.arange(problem.shape[0])
        self.columns: Ints = stages[0].columns if stages else np.arange(problem.shape[1])
        for stage in stages[1:]:
            self.rows, self.columns = self.rows[stage.rows], self.columns[stage.columns]

    @property
    def source(self) -> Ints:
        """The original's index for each column and then each row, where the rows are counted after the columns."""
        return np.concatenate([self.columns, self._original.shape[1] + self.rows])

    def restore(self, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """A point of the reduced problem as one of the original, with about the same residuals and gap."""
        if not self._stages:
            return x, y, z
        p = self.problem
        x = np.clip(x, p.lower, p.upper)
        y, z = allowed_sign(y, p.row_lower, p.row_upper), allowed_sign(z, p.lower, p.upper)
        for stage in reversed(self._stages):
            x = stage.primal(x)
            y, z = stage.dual(x, y, z)
        return x, y, z

    def restrict(self, x: Floats, y: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
        """A point of the original as one of the reduced problem, with the same dual residuals."""
        if not self._stages:
            return x, y, z
        p = self.problem
        residual = (_reduced_costs(self._original, x, y) - z)[self.columns]
        for stage in self._stages:
            x, y = stage.restrict(x, y)
        x, y = np.clip(x, p.lower, p.upper), allowed_sign(y, p.row_lower, p.row_upper)
        return x, y, _reduced_costs(p, x, y) - residual

    def restore_farkas(self, y: Floats) -> Floats:
        """A proof that the reduced problem is infeasible as one for the original."""
        y = allowed_sign(y, self.problem.row_lower, self.problem.row_upper)
        for stage in reversed(self._stages):
            y = stage.farkas(y)
        return y

    def restore_ray(self, d: Floats) -> Floats:
        """An improving ray of the reduced problem as one of the original."""
        d = np.where(np.isfinite(np.where(d < 0, self.problem.lower, self.problem.upper)), 0.0, d)
        for stage in reversed(self._stages):
            d = stage.primal(d, ray=True)
        return d


def _reduced_costs(p: Problem, x: Floats, y: Floats) -> Floats:
    return (p.c if p.Q is None else p.c + p.Q @ x) - p.A.T @ y
