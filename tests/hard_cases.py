"""Block problems with a planted answer, and the changes to them that break other solvers."""

import numpy as np
import scipy.sparse as sp

import decomp
import qp
from decomp.methods import METHODS as BLOCK_METHODS
from qp.methods import METHODS as FLAT_METHODS

INF = np.inf
ALL_METHODS = [*FLAT_METHODS, *BLOCK_METHODS]
WITHOUT_LINKING_ROWS = [name for name, entry in BLOCK_METHODS.items() if not entry.linking_rows]
LINEAR = [name for name, entry in (FLAT_METHODS | BLOCK_METHODS).items() if not entry.quadratic]
KINDS = {}


def solve(blocks, method, **settings):
    """Any method of either package."""
    if method in FLAT_METHODS:
        settings.pop("n_jobs", None)
        return qp.solve(blocks.problem, method, **settings)
    return decomp.solve(blocks, method, **settings)


class Draft:
    """Dense data around a point `x` that meets the KKT conditions. All blocks have one pattern, so that from about
    30 on they are factored in SIMD lanes. `unit` is the scale of the objective."""

    def __init__(self, seed, blocks=3, quadratic=False, links=2, shared=2, height=8, width=12):
        self.rng = rng = np.random.default_rng(seed)
        self.status, self.unit = "optimal", 1.0
        self.parent = [-1] + [0] * blocks
        self.row_block = np.repeat(np.arange(blocks + 1), [links] + [height] * blocks)
        self.col_block = np.repeat(np.arange(blocks + 1), [shared] + [width] * blocks)
        pattern = np.ones((self.row_block.size, self.col_block.size))
        pattern[links:, shared:] = np.kron(np.eye(blocks), rng.random((height, width)) < 0.6)
        self.A = pattern * rng.uniform(0.2, 2, pattern.shape) * rng.choice([-1, 1], pattern.shape)
        self.x = rng.uniform(0.5, 4, self.col_block.size)
        self.lower, self.upper, z = self._around(self.x, shared, [1, 1, 1, 1, 1, 2, 0, 0, 0, 0, 0, 0][:width])
        self.row_lower, self.row_upper, self.y = self._around(self.A @ self.x, links, [3, 3, 3, 1, 1, 2, 0, 0][:height])
        factor = np.kron(np.eye(blocks), rng.normal(size=(2, width))) * quadratic
        self.Q = np.pad(factor.T @ factor, (shared, 0))
        self.c = self.A.T @ self.y + z - self.Q @ self.x

    def _around(self, value, in_root, in_block):
        """Bounds and multipliers: 0 is between the bounds, 1 at the lower one, 2 at the upper one, and 3 at both."""
        root = ([3, 2] if 3 in in_block else [0, 1]) * in_root
        kind = np.array(root[:in_root] + in_block * (len(self.parent) - 1))
        size, room = self.rng.uniform(0.1, 2, (2, value.size))
        lower = np.choose(kind, [value - room, value, -INF, value])
        upper = np.choose(kind, [INF, np.where(np.arange(value.size) % 2, value + room, INF), value, value])
        return lower, upper, np.choose(kind, [0.0, size, -size, size - 1])

    def add_row(self, entries, lower, upper, node):
        self.A, self.row_block = np.vstack([self.A, entries]), np.append(self.row_block, node)
        self.row_lower, self.row_upper = np.append(self.row_lower, lower), np.append(self.row_upper, upper)

    def add_column(self, entries, cost, lower, upper, node, value=0.0):
        self.A, self.col_block = np.column_stack([self.A, entries]), np.append(self.col_block, node)
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        self.c, self.x, self.Q = np.append(self.c, cost), np.append(self.x, value), np.pad(self.Q, (0, 1))

    def first_rows(self):
        """The first row of each node that has rows. It is an equation."""
        return np.unique(self.row_block, return_index=True)[1]

    def scale(self, rows=1.0, columns=1.0, objective=1.0):
        rows, columns = rows * np.ones(self.row_block.size), columns * np.ones(self.x.size)
        self.A, self.Q = rows[:, None] * self.A * columns, objective * columns[:, None] * self.Q * columns
        self.row_lower, self.row_upper = rows * self.row_lower, rows * self.row_upper
        self.lower, self.upper, self.x = self.lower / columns, self.upper / columns, self.x / columns
        self.c, self.unit = objective * columns * self.c, objective * self.unit

    def shift(self, by):
        """Add `by` to the variables."""
        self.lower, self.upper, self.x, self.c = self.lower + by, self.upper + by, self.x + by, self.c - self.Q @ by
        self.row_lower, self.row_upper = self.row_lower + self.A @ by, self.row_upper + self.A @ by

    def permute(self, within_blocks=True):
        i, j = self.rng.permutation(self.row_block.size), self.rng.permutation(self.x.size)
        for order, labels in () if within_blocks else ((i, self.row_block), (j, self.col_block)):
            order[np.argsort(labels[order], kind="stable")] = np.argsort(labels, kind="stable")
        self.A, self.Q = self.A[np.ix_(i, j)], self.Q[np.ix_(j, j)]
        for order, names in ((i, "row_lower row_upper row_block"), (j, "c lower upper x col_block")):
            for name in names.split():
                setattr(self, name, getattr(self, name)[order])
        return i, j

    def build(self):
        bounds = self.row_lower, self.row_upper, self.lower, self.upper
        problem = qp.Problem(self.c, sp.csr_array(self.A), *bounds, sp.csr_array(self.Q))
        return decomp.BlockProblem(problem, self.row_block, self.col_block, self.parent)

    def error(self, result):
        """The error of a result's objective, relative to the planted one."""
        optimum = self.c @ self.x + self.x @ self.Q @ self.x / 2
        return abs(result.objective - optimum) / (self.unit + abs(optimum))


def kind(change):
    KINDS[change.__name__] = change
    return change


def eight_digits(values):
    return np.vectorize(lambda value: float(f"{value:.7e}"))(values)


@kind
def zero_rows(d):
    for node, lower, upper in ((0, 0, 0), (1, -INF, 1), (2, 0, INF)):
        d.add_row(np.zeros(d.x.size), lower, upper, node)


@kind
def repeated_rows(d):
    for i in d.first_rows():
        d.add_row(d.A[i], d.row_lower[i], d.row_upper[i], d.row_block[i])


@kind
def sums_of_rows(d):
    for i in d.first_rows()[-2:]:
        total = d.row_lower[i] + d.row_lower[i + 1]
        d.add_row(d.A[i] + d.A[i + 1], total, total, d.row_block[i])


def rounded_multiples(d):
    for i in d.first_rows():
        factor = d.rng.uniform(0.1, 10)
        d.add_row(eight_digits(factor * d.A[i]), -INF, eight_digits(factor * d.row_upper[i]), d.row_block[i])


@kind
def scaled_rows(d):
    d.scale(rows=10 ** d.rng.uniform(-6, 6, d.row_block.size))


@kind
def scaled_rows_and_columns(d):
    d.scale(10 ** d.rng.uniform(-3, 3, d.row_block.size), 10 ** d.rng.uniform(-3, 3, d.x.size))


@kind
def big_m(d):
    """x <= 1e6 w, where w costs 1e7: a cost of 10 on x."""
    for node in range(1, len(d.parent)):
        j = np.flatnonzero(d.col_block == node)[-1]
        d.add_column(np.zeros(d.row_block.size), 1e7, 0, 1, node, d.x[j] / 1e6)
        entries = np.zeros(d.x.size)
        entries[[j, -1]] = 1, -1e6
        d.add_row(entries, -INF, 0, node)
        d.c[j] -= 10


@kind
def penalties(d):
    for i in d.first_rows():
        for sign in (1.0, -1.0):
            d.add_column(sign * (np.arange(d.row_block.size) == i), 1e7, 0, INF, d.row_block[i])


@kind
def wide_diagonal_q(d):
    Q = np.diag(10 ** d.rng.uniform(1, 9, d.x.size))
    d.c, d.Q = d.c + (d.Q - Q) @ d.x, Q


@kind
def tiny_objective(d):
    d.scale(objective=1e-8)


@kind
def vast_objective(d):
    d.scale(objective=1e8)


def _replace_infinity(d, size):
    for name in ("lower", "upper", "row_lower", "row_upper"):
        setattr(d, name, getattr(d, name).clip(-size, size))


@kind
def bounds_of_1e20(d):
    _replace_infinity(d, 1e20)


@kind
def bounds_of_1e15(d):
    _replace_infinity(d, 1e15)


@kind
def barely_infeasible(d):
    i = d.first_rows()[-1]
    d.add_row(d.A[i] + d.A[i + 1], d.row_upper[i] + d.row_upper[i + 1] + 1e-3, INF, d.row_block[i])
    d.status = "infeasible"


@kind
def infeasible_within_huge_bounds(d):
    barely_infeasible(d)
    bounds_of_1e15(d)


@kind
def unbounded_in_free_columns(d):
    column = d.rng.normal(size=d.row_block.size) * (d.row_block <= 1)
    d.add_column(column, 1.0, -INF, INF, 1)
    d.add_column(-column, -1.01, -INF, INF, 1)
    d.status = "unbounded"


@kind
def infeasible_with_a_ray(d):
    unbounded_in_free_columns(d)
    barely_infeasible(d)


@kind
def no_rows(d):
    d.c = d.c - d.A.T @ d.y
    d.c[np.abs(d.c) < 1e-12] = 0.0
    d.A, d.row_lower, d.row_upper, d.row_block = d.A[:0], d.row_lower[:0], d.row_upper[:0], d.row_block[:0]


@kind
def all_columns_fixed(d):
    d.lower = d.upper = d.x


@kind
def empty_blocks(d):
    d.parent += [0, 0, 0]
    d.add_row(np.zeros(d.x.size), -1, 1, len(d.parent) - 1)
    d.add_column(np.zeros(d.row_block.size), -2.0, 0, 3, len(d.parent) - 2, 3.0)


@kind
def columns_only_in_linking_rows(d):
    for node in (0, 1):
        entries = 1.0 * (d.row_block == 0)
        d.add_column(entries, entries @ d.y + 1, 0, INF, node)


@kind
def interleaved_labels(d):
    d.permute(within_blocks=False)


@kind
def lopsided_tree(d):
    """Block 2 moves below block 1, and block 3 below that; each gets a slack row that reaches up."""
    for node in (2, 3):
        d.parent[node] = node - 1
        entries = 1.0 * np.isin(d.col_block, (node - 1, node))
        d.add_row(entries, -INF, entries @ d.x + 1, node)
