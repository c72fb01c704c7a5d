"""Assembly of a model from named arrays of rows and columns, with one block repeated many times."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Ints
from qp.problem import Problem


class Names(Sequence[str]):
    """The root's names, then those of each block as `name@node`, made on demand."""

    def __init__(self, root: list[str], block: list[str], copies: int) -> None:
        self._root, self._block, self._copies = root, block, copies

    def __len__(self) -> int:
        return len(self._root) + self._copies * len(self._block)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        index = range(len(self))[index]
        if index < len(self._root):
            return self._root[index]
        copy, place = divmod(index - len(self._root), len(self._block))
        return f"{self._block[place]}@{copy + 1}"

    def __iter__(self) -> Iterator[str]:
        yield from self._root
        for node in range(1, self._copies + 1):
            yield from (f"{name}@{node}" for name in self._block)


@dataclass
class Axis:
    """The rows or the columns of the root and of one block. Those of the root must be declared first."""

    copies: int
    root: list[str] = field(default_factory=list)
    block: list[str] = field(default_factory=list)
    _root_data: list[Floats] = field(default_factory=lambda: [np.zeros((3, 0))])
    _block_data: list[Floats] = field(default_factory=list)

    def declare(
        self,
        name: str,
        *labels: Sequence[str],
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        cost: ArrayLike = 0.0,
        root: bool = False,
    ) -> Ints:
        """Add an array with one dimension per list of labels, and return its indices.

        The data of a block may have one more dimension in front, which runs over the copies.
        """
        shape = tuple(len(axis) for axis in labels)
        start = len(self.root) + len(self.block)
        names = [f"{name}[{','.join(label)}]" for label in product(*labels)] if labels else [name]
        (self.root if root else self.block).extend(names)
        front = () if root else (self.copies,)
        data = [np.broadcast_to(part, front + shape).reshape(*front, len(names)) for part in (lower, upper, cost)]
        (self._root_data if root else self._block_data).append(np.array(data, dtype=float))
        return start + np.arange(len(names)).reshape(shape)

    def data(self) -> Floats:
        """The lower bounds, upper bounds and costs of the whole problem."""
        return np.hstack([*self._root_data, np.concatenate(self._block_data, axis=2).reshape(3, -1)])

    def labels(self) -> Ints:
        return np.repeat(np.arange(self.copies + 1), [len(self.root)] + [len(self.block)] * self.copies)

    def in_copies(self, index: Ints) -> Ints:
        """Where each index lies in each copy of the block. The root's stay where they are."""
        return index + np.arange(self.copies)[:, None] * len(self.block) * (index >= len(self.root))


class Builder:
    """A root and `copies` blocks that share one sparsity pattern."""

    def __init__(self, copies: int) -> None:
        self.copies = copies
        self.rows, self.columns = Axis(copies), Axis(copies)
        self._terms: list[tuple[Ints, Ints, ArrayLike]] = []

    def add(self, rows: Ints, columns: Ints, values: ArrayLike = 1.0) -> None:
        """Add entries by broadcasting. `values` may have a dimension in front, which runs over the copies."""
        rows, columns = np.broadcast_arrays(rows, columns)
        self._terms.append((rows, columns, values))

    def build(self, probability: Floats | None = None, offset: float = 0.0) -> BlockProblem:
        """The problem. `probability` has one entry for each copy, by which the costs must already be weighted."""
        row_lower, row_upper, _ = self.rows.data()
        lower, upper, cost = self.columns.data()
        rows, columns, values = map(np.concatenate, zip(*(self._entries(*term) for term in self._terms), strict=True))
        A = sp.coo_array((values, (rows, columns)), shape=(row_lower.size, cost.size)).tocsr()
        A.eliminate_zeros()
        row_names, col_names = (Names(axis.root, axis.block, self.copies) for axis in (self.rows, self.columns))
        problem = Problem(cost, A, row_lower, row_upper, lower, upper, None, offset, False, row_names, col_names)
        reach = None if probability is None else np.append(1.0, probability)
        return BlockProblem(problem, self.rows.labels(), self.columns.labels(), probability=reach)

    def _entries(self, rows: Ints, columns: Ints, values: ArrayLike) -> tuple[Ints, Ints, Floats]:
        if (rows < len(self.rows.root)).all() and (columns < len(self.columns.root)).all():
            return rows.ravel(), columns.ravel(), np.broadcast_to(values, rows.shape).astype(float).ravel()
        repeated = np.broadcast_to(values, (self.copies, *rows.shape)).astype(float).ravel()
        return self.rows.in_copies(rows.ravel()).ravel(), self.columns.in_copies(columns.ravel()).ravel(), repeated


def numbered(stem: str, count: int) -> list[str]:
    """The labels stem1, stem2 and so on."""
    return [f"{stem}{k}" for k in range(1, count + 1)]
