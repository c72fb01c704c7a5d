"""`Scenarios`: a two-stage program whose scenarios are made only where they are solved."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from decomp.scenarios.program import ROUNDING, Stage, stochastic_program
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Sparse, as_floats, as_mask, as_sparse, as_vector, first
from qp.names import Names
from qp.problem import Problem
from qp.settings import require_count


class Scenarios:
    """A first stage and `count` scenarios, of which `make(k)` returns scenario k as a `Stage` without random data.

    `make` is called by the worker that owns the scenario, perhaps more than once, and must always give the same.
    Scenario k is node k + 1, as in `stochastic_program`. By default all scenarios are equally likely.
    """

    def __init__(
        self, first: Stage, make: Callable[[int], Stage], count: int, probability: ArrayLike | None = None
    ) -> None:
        if not isinstance(first, Stage):
            raise ValueError(f"first must be a decomp.Stage, not {type(first).__name__}")
        if not callable(make):
            raise ValueError(f"make must be a function from a scenario's number to its Stage, not {make!r}")
        require_count("count", count, 1)
        self.first: Problem = stochastic_program([first]).problem
        self.make, self.count = make, int(count)
        self.probability = None if probability is None else _checked(probability, self.count)

    def __repr__(self) -> str:
        return f"<Scenarios: {self.count:,} after a first stage of {self.first.shape[1]:,} columns>"

    def part(self, span: range) -> BlockProblem:
        """The first stage with the scenarios of `span`, whose costs are weighted as in the whole program."""
        weights = np.full(len(span), 1 / self.count) if self.probability is None else self.probability[span]
        convert = _LastMatrices()
        return _joined(self.first, [self._scenario(k, convert) for k in span], weights, span.start)

    def _scenario(self, k: int, convert: "_LastMatrices") -> "_Scenario":
        try:
            stage = self.make(k)
        except Exception as error:
            raise _numbered(error, k) from error
        try:
            if not isinstance(stage, Stage):
                raise ValueError(f"make returned {type(stage).__name__}, not a decomp.Stage")
            return _read(stage, self.first.shape[1], convert)
        except ValueError as error:
            raise ValueError(f"scenario {k}: {error}") from None


def _checked(probability: ArrayLike, count: int) -> Floats:
    values = as_vector(probability, count, "probability")
    if (bad := first(values < 0)) is not None:
        raise ValueError(f"probability[{bad}] is negative")
    if not abs(values.sum() - 1) <= ROUNDING:
        raise ValueError(f"the probabilities sum to {values.sum():.9g}, not 1")
    return values


def _numbered(error: Exception, k: int) -> Exception:
    """An error of the same type, if that can be made from a message, which says where it arose."""
    message = f"make failed for scenario {k}: {error}"
    try:
        return type(error)(message)
    except Exception:
        return RuntimeError(f"{message} ({type(error).__name__})")


class _Scenario(NamedTuple):
    A: Sparse
    T: Sparse
    Q: Sparse | None
    c: Floats
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Any
    row_names: Sequence[str] | None
    col_names: Sequence[str] | None


class _LastMatrices:
    """Converts matrices. Scenarios mostly share theirs, so one that equals the last of its name is used again."""

    def __init__(self) -> None:
        self._last: dict[str, Sparse] = {}

    def __call__(self, given: Any, name: str) -> Sparse:
        last = self._last.get(name)
        if last is None or getattr(given, "format", None) != "csr" or not _equal(given, last):
            self._last[name] = last = as_sparse(given, name)
        return last


def _equal(one: Sparse, two: Sparse) -> bool:
    parts = ("data", "indices", "indptr")
    return one.shape == two.shape and all(np.array_equal(getattr(one, part), getattr(two, part)) for part in parts)


def _read(stage: Stage, width: int, convert: _LastMatrices) -> _Scenario:
    if stage.probability is not None or stage.parent is not None:
        raise ValueError("a scenario has no probability or parent of its own; give the probabilities to Scenarios")
    if isinstance(earlier := stage.T, Mapping) and not sp.issparse(earlier):
        if others := [key for key in earlier if key != 0]:
            raise ValueError(f"T names stage {others[0]!r}, but the only earlier stage is 0")
        earlier = earlier.get(0)
    A, T, Q = (None if M is None else convert(M, name) for M, name in ((stage.A, "A"), (earlier, "T"), (stage.Q, "Q")))
    m = next((M.shape[0] for M in (A, T) if M is not None), 0)
    n = as_floats(stage.c, "c").size if A is None else A.shape[1]
    for M, name, shape in ((T, "T", (m, width)), (Q, "Q", (n, n))):
        if M is not None and M.shape != shape:
            raise ValueError(f"{name} has shape {M.shape}, expected {shape}")
    for names, name, size in ((stage.row_names, "row_names", m), (stage.col_names, "col_names", n)):
        if names is not None and len(names) != size:
            raise ValueError(f"{name} has {len(names)} entries, expected {size}")

    def vector(name: str, size: int) -> Floats:
        given = getattr(stage, name)
        return as_vector((np.inf if "upper" in name else -np.inf) if given is None else given, size, name)

    A, T = sp.csr_array((m, n)) if A is None else A, sp.csr_array((m, width)) if T is None else T
    vectors = vector("c", n), vector("row_lower", m), vector("row_upper", m), vector("lower", n), vector("upper", n)
    return _Scenario(A, T, Q, *vectors, as_mask(stage.integer, n, "integer"), stage.row_names, stage.col_names)


def _joined(root: Problem, scenarios: list[_Scenario], weights: Floats, skipped: int) -> BlockProblem:
    """The extensive form. Its nodes count from 1, but its names have the nodes of the whole program."""
    nodes: list[Any] = [root, *scenarios]
    heights, widths = np.array([node.A.shape for node in nodes]).T
    links = _stacked([sp.csr_array(root.shape), *(s.T for s in scenarios)], np.zeros(len(nodes), int), widths.sum())
    probability, starts = np.append(1.0, weights), np.cumsum(widths) - widths
    Q = None
    if any(node.Q is not None for node in nodes):
        own = [sp.csr_array((n, n)) if node.Q is None else node.Q for node, n in zip(nodes, widths, strict=True)]
        Q = sp.diags_array(np.repeat(probability, widths)) @ _stacked(own, starts, widths.sum())

    def vector(name: str) -> Any:
        return np.concatenate([getattr(node, name) for node in nodes])

    def names(name: str, stem: str, sizes: Any) -> Names:
        own = [getattr(node, name) for node in nodes]
        return Names(range(sizes.sum()), partial(_name, own, stem, np.cumsum(sizes) - sizes, skipped))

    problem = Problem(
        vector("c") * np.repeat(probability, widths),
        links + _stacked([node.A for node in nodes], starts, widths.sum()),
        **{name: vector(name) for name in ("row_lower", "row_upper", "lower", "upper")},
        Q=Q,
        row_names=names("row_names", "r", heights),
        col_names=names("col_names", "x", widths),
        integer=vector("integer"),
    )
    rows, columns = (np.repeat(np.arange(len(nodes), dtype=np.int32), sizes) for sizes in (heights, widths))
    return BlockProblem(problem, rows, columns, np.append(-1, np.zeros(len(scenarios), int)), probability)


def _stacked(matrices: list[Sparse], shifts: Any, width: int) -> Sparse:
    """The matrices one below the other, each moved to the right by its shift."""
    indices = np.concatenate([M.indices + np.int32(shift) for M, shift in zip(matrices, shifts, strict=True)])
    starts = np.cumsum(np.concatenate([[0], *(M.indptr[1:] - M.indptr[:-1] for M in matrices)]))
    return sp.csr_array((np.concatenate([M.data for M in matrices]), indices, starts), (starts.size - 1, width))


def _name(own: list[Any], stem: str, starts: Any, skipped: int, index: int) -> str:
    node = int(np.searchsorted(starts, index, "right")) - 1
    name = f"{stem}{index - starts[node]}" if own[node] is None else str(own[node][index - starts[node]])
    return f"{name}@{skipped + node}" if node else name
