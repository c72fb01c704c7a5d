"""One pass of reductions, and how points cross it in either direction."""

from dataclasses import dataclass

import numpy as np

from qp.arrays import Floats, Ints, Sparse
from qp.presolve.workspace import (
    BOUND,
    LOWER,
    MERGE,
    SLACK,
    SUBSTITUTE,
    UPPER,
    Pattern,
    Records,
    kernel_matrix,
)
from qp.runtime.jit import kernel
from qp.runtime.simd import raw


@dataclass(frozen=True)
class Stage:
    """What it takes to undo a pass over a problem with the matrices `A` and `Q`."""

    A: Sparse
    Q: Sparse | None
    cost: Floats  # as the steps left it
    values: Floats  # of the fixed columns; 0 for those that a step computes
    tape: Records
    rows: Ints
    columns: Ints
    stranded: Ints  # fixed columns among `columns`

    def primal(self, reduced: Floats, ray: bool = False) -> Floats:
        """x before the pass, or a direction of x."""
        x = np.zeros(self.values.size) if ray else self.values.copy()
        x[self.columns] = reduced
        undo_primal(*kernel_matrix(self.A), self.tape, x, 0.0 if ray else 1.0)
        return x

    def dual(self, x: Floats, reduced_y: Floats, reduced_z: Floats) -> tuple[Floats, Floats]:
        """y and z before the pass. The columns that went get exact reduced costs, and the others keep their errors."""
        y, z = self._spread(reduced_y, self.cost if self.Q is None else self.cost + self.Q @ x)
        exact = z[self.stranded]
        z[self.columns] = reduced_z
        z[self.stranded] = exact
        _undo_dual(*kernel_matrix(self.A), self.tape, y, z, 1.0)
        return y, z

    def farkas(self, reduced: Floats) -> Floats:
        """A Farkas vector before the pass: it is a dual point for zero costs."""
        y, z = self._spread(reduced, np.zeros(self.values.size))
        _undo_dual(*kernel_matrix(self.A), self.tape, y, z, 0.0)
        return y

    def restrict(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """x and y after the pass."""
        y = y.copy()
        slacks, merges = (self.tape[self.tape["kind"] == kind] for kind in (SLACK, MERGE))
        np.subtract.at(y, slacks["row"], slacks["value"])
        while merges.size:  # a row passes its multiplier on only after it has received those of others
            waits = np.isin(merges["row"], merges["other"])
            ready, merges = merges[~waits], merges[waits]
            np.add.at(y, ready["other"], ready["value"] * y[ready["row"]])
        return x[self.columns], y[self.rows]

    def _spread(self, reduced: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        y = np.zeros(self.A.shape[0])
        y[self.rows] = reduced
        z = gradient.copy()
        _reduce_costs(*kernel_matrix(self.A), self.tape, y, z)
        return y, z


@kernel
def undo_primal(starts: Ints, indices: Pattern, data: Floats, tape: Records, x: Floats, weight: float) -> None:
    """Give each slack and substituted column the value nearest to 0 that its row and its bounds allow.

    Finite bounds are multiplied by `weight`, which is 0 for a ray.
    """
    for t in range(len(tape) - 1, -1, -1):
        step = tape[t]
        if step.kind >= SLACK:
            rest = 0.0
            for p in range(starts[step.row], starts[step.row + 1]):
                rest += data[p] * x[indices[p]] if p != step.entry else 0.0
            low = step.row_lower * weight - rest if step.row_lower > -np.inf else -np.inf
            high = step.row_upper * weight - rest if step.row_upper < np.inf else np.inf
            value = min(max(0.0, low), high) / data[step.entry]
            value = max(value, step.lower * weight) if step.lower > -np.inf else value
            x[indices[step.entry]] = min(value, step.upper * weight) if step.upper < np.inf else value


@kernel
def _reduce_costs(starts: Ints, indices: Pattern, data: Floats, tape: Records, y: Floats, z: Floats) -> None:
    """z -= A'y, where a column that stands in for others counts with their entries too."""
    index, value = raw(indices), raw(data)
    for i in range(len(y)):
        multiplier = y[i]
        for p in range(starts[i], starts[i + 1]):
            z[index[p]] -= value[p] * multiplier
    for t in range(len(tape)):
        step = tape[t]
        if step.kind == SUBSTITUTE:
            z[indices[step.other]] -= data[step.other] / data[step.entry] * z[indices[step.entry]]


@kernel
def _undo_dual(
    starts: Ints, indices: Pattern, data: Floats, tape: Records, y: Floats, z: Floats, weight: float
) -> None:
    """Return each multiplier to the row or column whose bound it points at, and keep A'y + z as it is.

    That moves no term of the duality gap, so it suits interior points as well as vertices.
    """
    change = 0.0  # of y[step.row]; the steps of a forcing row add to it in turn
    for t in range(len(tape) - 1, -1, -1):
        step = tape[t]
        spared = -1  # an entry whose column has the change in its z already
        if step.kind == BOUND:
            left = z[indices[step.entry]] - data[step.entry] * change
            if step.sides & (LOWER if left > 0 else UPPER):
                change += left / data[step.entry]
            if t > 0 and tape[t - 1].kind == BOUND and tape[t - 1].row == step.row:
                continue
        elif step.kind == MERGE:
            moved = y[step.other]
            if step.sides & (LOWER if moved > 0 else UPPER):
                change, y[step.other] = moved / step.value, 0.0
                for p in range(starts[step.other], starts[step.other + 1]):
                    z[indices[p]] += data[p] * moved
        else:
            y[step.row] += weight * step.value
            if step.kind == SUBSTITUTE:
                change, spared = z[indices[step.entry]] / data[step.entry], step.other
        if change != 0:
            y[step.row] += change
            for p in range(starts[step.row], starts[step.row + 1]):
                z[indices[p]] -= data[p] * change if p != spared else 0.0
            change = 0.0
