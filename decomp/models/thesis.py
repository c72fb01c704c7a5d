"""The test families of Gossis (1995): sections 3.8, 4.6, 5.9 and 6.7, and appendix G."""

from itertools import combinations
from numbers import Real

import numpy as np
import scipy.sparse as sp

from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Sparse
from qp.problem import Problem
from qp.settings import require_between, require_count

THESIS_SIZES = ((2, 2), (2, 20), (4, 2), (4, 20), (8, 2), (8, 20))  # blocks and linking rows of Table 6.1


def thesis_blocks(
    blocks: int = 4, links: int = 2, rows: int = 5, columns: int = 10, *, independent_cost: bool = False, seed: int = 0
) -> BlockProblem:
    """The block-angular family of section 6.7: minimise c'x subject to Ax = A1 and x >= 0.

    Each dense block has `rows` by `columns` whole numbers from 0 to 100, and `links` dense rows join the blocks. The
    thesis' cost is the sum of the rows, which makes every feasible point optimal. `independent_cost` draws the cost
    from [0, 100] instead, for the same matrix.
    """
    for name, value in (("blocks", blocks), ("rows", rows), ("columns", columns)):
        require_count(name, value, 1)
    require_count("links", links)
    rng = np.random.default_rng(seed)
    own = np.round(100 * rng.random((blocks, rows, columns)))
    linking = np.round(100 * rng.random((links, blocks * columns)))
    diagonal = sp.bsr_array((own, np.arange(blocks), np.arange(blocks + 1)))
    A = sp.vstack([diagonal.tocsr(), sp.csr_array(linking)], format="csr")
    b = A.sum(axis=1)
    c = 100 * rng.random(A.shape[1]) if independent_cost else A.sum(axis=0)
    nodes = np.arange(1, blocks + 1)
    return BlockProblem(Problem(c, A, b, b), np.pad(np.repeat(nodes, rows), (0, links)), np.repeat(nodes, columns))


def hilbert(n: int) -> Problem:
    """Minimise c'x subject to Ax >= A1 and x >= 0, with a_ij = 1/(i + j). The point x = 1 is optimal."""
    require_count("n", n, 1)
    index = np.arange(1, n + 1)
    A = 1 / (index[:, None] + index)
    b = A.sum(axis=1)
    return Problem(b + A[0], A, row_lower=b)


def klee_minty(n: int, mu: float = 0.4) -> Problem:
    """Maximise the sum of mu^(n-j) x_j subject to x_i + 2 sum_(j<i) mu^(i-j) x_j <= 1. The optimum is x_n = 1."""
    require_count("n", n, 1)
    require_between("mu", mu, 0, 0.5)
    index = np.arange(n)
    A = np.tril(2 * mu ** np.abs(index[:, None] - index), -1) + np.eye(n)
    return Problem(mu ** index[::-1], A, row_upper=1, maximize=True)


def linear_ordering(n: int, *, seed: int = 0) -> Problem:
    """The LP relaxation of ordering n items, with gains from [0, 1]: x_ij + x_ji = 1, and no cycle of three."""
    require_count("n", n, 2)
    column = np.zeros((n, n), dtype=int)
    column[~np.eye(n, dtype=bool)] = np.arange(n * (n - 1))
    i, j = np.triu_indices(n, 1)
    pairs = np.stack([column[i, j], column[j, i]], axis=1)
    i, j, k = np.array(list(combinations(range(n), 3)), dtype=int).reshape(-1, 3).T
    cycles = np.stack([column[i, j], column[j, k], column[k, i], column[j, i], column[i, k], column[k, j]], axis=1)
    lengths = np.repeat([2, 3], [len(pairs), 2 * len(cycles)])
    A = sp.csr_array((np.ones(lengths.sum()), np.append(pairs, cycles), np.append(0, lengths.cumsum())))
    gain = np.random.default_rng(seed).random(n * (n - 1))
    return Problem(gain, A, np.where(lengths == 2, 1, -np.inf), lengths - 1, maximize=True)


def random_lp(rows: int, columns: int, *, seed: int = 0) -> Problem:
    """Minimise c'x subject to Ax >= A1 and x >= 0, with dense A and c from [0, 10]."""
    require_count("rows", rows, 1)
    require_count("columns", columns, 1)
    rng = np.random.default_rng(seed)
    A = 10 * rng.random((rows, columns))
    return Problem(10 * rng.random(columns), A, row_lower=A.sum(axis=1))


def random_qp(
    rows: int,
    columns: int,
    *,
    separable: bool = False,
    density: float = 0.5,
    hessian_density: float = 0.6,
    condition: float = 100.0,
    upper: float = np.inf,
    seed: int = 0,
) -> Problem:
    """Minimise x'Qx/2 + c'x subject to Ax = A1 and 0 <= x <= upper, with c from [-10, 10].

    Q is the identity if `separable`. Otherwise Q, like A, has norm 20, the given `condition` number and its density.
    """
    require_count("rows", rows, 1)
    require_count("columns", columns, 1)
    _require_matrix(density, condition)
    _require_matrix(hessian_density, condition, "hessian_density")
    if not (isinstance(upper, Real) and float(upper) >= 1):
        raise ValueError(f"upper must be at least 1, so that x = 1 is feasible, not {upper!r}")
    rng = np.random.default_rng(seed)
    A = 20 * _rotated(rows, columns, density, condition, rng, symmetric=False)
    c = rng.uniform(-10, 10, columns)
    Q = sp.eye_array(columns) if separable else 20 * _rotated(columns, columns, hessian_density, condition, rng)
    return Problem(c, A, A.sum(axis=1), A.sum(axis=1), upper=upper, Q=Q)


def random_spd(n: int, density: float = 0.2, condition: float = 100.0, *, seed: int = 0) -> Sparse:
    """A sparse symmetric matrix with eigenvalues in geometric steps from 1/condition to 1, and about this density."""
    require_count("n", n, 1)
    _require_matrix(density, condition)
    return sp.csr_array(_rotated(n, n, density, condition, np.random.default_rng(seed)))


def _require_matrix(density: float, condition: float, name: str = "density") -> None:
    if not (isinstance(density, Real) and 0 <= float(density) <= 1):
        raise ValueError(f"{name} must lie between 0 and 1, not {density!r}")
    if not (isinstance(condition, Real) and 1 <= float(condition) < np.inf):
        raise ValueError(f"condition must be a finite number of at least 1, not {condition!r}")


def _rotated(
    rows: int, columns: int, density: float, condition: float, rng: np.random.Generator, symmetric: bool = True
) -> Floats:
    """A diagonal matrix, filled by random plane rotations, which keep its singular values."""
    matrix = np.zeros((rows, columns))
    size = min(rows, columns)
    matrix[np.arange(size), np.arange(size)] = rng.permutation(np.geomspace(1, 1 / condition, size))
    filled = size
    while filled < density * matrix.size:
        view = matrix if symmetric or rng.random() < rows / (rows + columns) else matrix.T
        if len(view) == 1:
            continue
        pair, angle = rng.choice(len(view), 2, replace=False), rng.uniform(0, 2 * np.pi)
        rotation = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        for side in (view, view.T) if symmetric else (view,):
            filled -= int(np.count_nonzero(side[pair]))
            side[pair] = rotation @ side[pair]
            filled += int(np.count_nonzero(side[pair]))
    return (matrix + matrix.T) / 2 if symmetric else matrix
