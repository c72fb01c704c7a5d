"""From a problem to its `Box`."""

import numpy as np
import scipy.sparse as sp

from qp.arrays import Floats, Sparse, entry_rows
from qp.check.residuals import Verifier
from qp.classic.equality_form.box import TALLY_SIZE, Box, Matrix, load
from qp.linalg.scaling import group_maxima, powers_of_two, ruiz_scales, typical_size
from qp.problem import Problem


def make_box(problem: Problem, G: Sparse, scaled: bool = True, split: tuple[Floats, Sparse] | None = None) -> Box:
    """The box of a minimisation with the soft rows G. With `split` = (d, F), Q is taken as diag(d) + F'F."""
    p, (m, columns) = problem, problem.shape
    slack_row = np.flatnonzero(p.row_lower < p.row_upper)
    n = columns + slack_row.size
    soft = G if split is None else sp.vstack([G, split[1]], format="csr")
    row_scale, column_scale = _scales(p) if scaled else (np.ones(m), np.ones(columns))
    scale = np.concatenate([column_scale, 1 / row_scale[slack_row], row_scale, np.ones(soft.shape[0])])

    whole = np.zeros(columns) if p.Q is None else p.Q.diagonal()
    curvatures = np.stack([whole if split is None else split[0], whole, np.bincount(G.indices, G.data**2, columns)])
    linear, diagonal = np.zeros(scale.size), np.zeros(scale.size)
    linear[n : n + m] = np.where(p.row_lower == p.row_upper, p.row_lower, 0.0) * row_scale
    diagonal[n + m :] = 1.0
    box = Box(
        matrix=_matrix(p.A, slack_row, soft, p.Q if split is None else None, scale),
        given=(columns, m, G.shape[0]),
        slack_row=slack_row,
        scale=scale,
        floor=_floors(p, slack_row) * scale[: n + m],
        curvatures=curvatures * column_scale**2,
        lower=np.concatenate([p.lower, p.row_lower[slack_row]]) / scale[:n],
        upper=np.concatenate([p.upper, p.row_upper[slack_row]]) / scale[:n],
        diagonal=diagonal,
        linear=linear,
        point=np.zeros(scale.size),
        z=np.zeros(n),
        best=np.zeros(scale.size + n),
        product=np.zeros(scale.size),
        tally=np.zeros(TALLY_SIZE),
        work=np.zeros((6, scale.size)),
    )
    load(box, np.array(p.c), 0.0, 0.0)
    return box


def place(box: Box, problem: Problem, x: Floats, y: Floats) -> None:
    """Make the caller's x and y the box's point."""
    n, end = box.z.size, box.z.size + y.size
    columns = np.concatenate([x, (problem.A @ x)[box.slack_row]]) / box.scale[:n]
    box.point[:n] = np.clip(columns, box.lower, box.upper)
    box.point[n:end] = y / box.scale[n:end]
    box.point[end:] = -(as_csr(box.matrix)[end:, :n] @ box.point[:n]) / box.diagonal[end:]


def as_csr(matrix: Matrix) -> Sparse:
    size = matrix.indptr.size - 1
    return sp.csr_array((matrix.values, matrix.indices, matrix.indptr), shape=(size, size))


def from_csr(matrix: Sparse) -> Matrix:
    return Matrix(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), matrix.data.astype(np.float64))


def _matrix(A: Sparse, slack_row: np.ndarray, soft: Sparse, Q: Sparse | None, scale: Floats) -> Matrix:
    m, columns = A.shape
    n = columns + slack_row.size
    i = n + np.concatenate([entry_rows(A), slack_row, m + entry_rows(soft)])
    j = np.concatenate([A.indices, np.arange(columns, n), soft.indices])
    values = np.concatenate([A.data, -np.ones(slack_row.size), soft.data])
    parts = [(i, j, values), (j, i, values)] + ([] if Q is None else [(entry_rows(Q), Q.indices, -Q.data)])
    i, j, values = map(np.concatenate, zip(*parts, strict=True))
    kept = (i != j) & (values != 0)
    i, j = i[kept], j[kept]
    return from_csr(sp.csr_array((values[kept] * (scale[i] * scale[j]), (i, j)), shape=(scale.size, scale.size)))


def _scales(p: Problem) -> tuple[Floats, Floats]:
    """Powers of two that bring the entries of A, and the size of x, near 1."""
    # The objective counts as a row, or a column of tiny entries would be blown up until its cost dwarfed the others.
    parts = [np.abs(p.c)] + ([] if p.Q is None else [np.sqrt(np.abs(p.Q.diagonal()))])
    weight = np.max([part / (part.max(initial=0) or 1.0) for part in parts], axis=0)
    row_scale, column_scale = ruiz_scales(p.A @ sp.diags_array(1.0 * (p.lower < p.upper)), extra_row=weight)
    size = _size_of_x(p, row_scale, column_scale)
    return powers_of_two(row_scale / size), powers_of_two(column_scale * size)


def _size_of_x(p: Problem, row_scale: Floats, column_scale: Floats) -> float:
    """A guess at the size of x: from what the constraints force, or else from what the objective and bounds allow."""
    nearest = np.clip(0.0, p.lower, p.upper)
    activity = p.A @ nearest
    missing = (np.clip(activity, p.row_lower, p.row_upper) - activity) * row_scale
    forced = np.abs(np.concatenate([missing, (nearest / column_scale)[p.lower < p.upper]]))
    allowed = [p.lower / column_scale, p.upper / column_scale, p.row_lower * row_scale, p.row_upper * row_scale]
    if p.Q is not None:
        curvature = p.Q.diagonal() * column_scale
        allowed.append(p.c[curvature > 0] / curvature[curvature > 0])
    limits = np.abs(np.concatenate(allowed))
    limits = limits[(limits > 0) & (limits < 1e9)]  # anything larger is a stand-in for infinity
    guess = float(np.median(limits)) if limits.size else 1.0
    return typical_size(forced[forced > 1e-6 * min(guess, 1.0)]) or guess


def _floors(p: Problem, slack_row: np.ndarray) -> Floats:
    verifier = Verifier(p)
    largest = group_maxima(np.abs(p.A.data), entry_rows(p.A), p.shape[0])
    costs = verifier.cost_unit / np.concatenate([np.ones(p.shape[1]), largest[slack_row]])
    return np.concatenate([costs, verifier.row_units])
