"""`stochastic_program`: an extensive form from the data of each stage."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import chain, product
from typing import Any, Literal, overload

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from decomp.scenarios.extensive import StageData, StageMatrix, extensive_form, require_room
from decomp.scenarios.stage_arrays import outcome_matrix, outcome_vector, side_by_side
from decomp.scenarios.stagewise import KEEP_STAGES, StagewiseProgram, stagewise_program
from decomp.scenarios.tree import ScenarioTree
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Floats, Ints, as_floats, as_mask, as_vector, entry_rows, first

ROUNDING = 1e-6  # by how much probabilities may miss a total of 1


@dataclass(frozen=True, eq=False)
class Stage:
    """The decisions x of one stage, which cost x'Qx/2 + c'x and must satisfy

        row_lower <= T x_before + A x <= row_upper,   lower <= x <= upper.

    `T` multiplies the decisions of the stage before; a dict `{stage: matrix}` reaches any earlier stages. Data that
    is random has a leading axis over the stage's outcomes; a random matrix may also be a list of sparse ones.

    Without `parent`, all the outcomes follow each node of the stage before. With it, outcome k is one node, which
    follows node `parent[k]` of the stage before. `probability[k]` is the chance of outcome k given the node that it
    follows; by default all are equally likely. `scenario_names` has a name for each outcome, for the result's tables.
    `integer` says for each column whether it must be a whole number, alike in all outcomes.
    """

    c: ArrayLike
    A: Any = None
    row_lower: ArrayLike = -np.inf
    row_upper: ArrayLike = np.inf
    lower: ArrayLike = 0.0
    upper: ArrayLike = np.inf
    Q: Any = None
    _: KW_ONLY
    T: Any = None
    probability: ArrayLike | None = None
    parent: ArrayLike | None = None
    row_names: Sequence[str] | None = None
    col_names: Sequence[str] | None = None
    scenario_names: Sequence[str] | None = None
    integer: ArrayLike | None = None


@overload
def stochastic_program(
    stages: Sequence[Stage], offset: float = ..., maximize: bool = ..., *, expand: Literal[True] = ...
) -> BlockProblem: ...
@overload
def stochastic_program(
    stages: Sequence[Stage], offset: float = ..., maximize: bool = ..., *, expand: Literal[False]
) -> StagewiseProgram: ...
def stochastic_program(
    stages: Sequence[Stage], offset: float = 0.0, maximize: bool = False, *, expand: bool = True
) -> BlockProblem | StagewiseProgram:
    """The problem of minimising the expected total cost, with one block for each node of the scenario tree.

    Node 0 is the first stage, which is certain; the other nodes follow stage by stage. Their rows and columns are
    called `name@node`. With `expand=False` no tree is built: the stages are kept as they are, for `sddp`.
    """
    if not isinstance(stages, Sequence) or not stages or not all(isinstance(stage, Stage) for stage in stages):
        raise ValueError("stochastic_program takes a list of decomp.Stage, one for each stage")
    data: list[StageData] = []
    branchings: list[_Branching] = []
    for t, stage in enumerate(stages):
        try:
            data.append(stage_data(stage, [len(earlier.col_names) for earlier in data]))
            branchings.append(_branching(stage, data[t], branchings[-1].nodes if t else None))
        except ValueError as error:
            raise ValueError(f"stage {t}: {error}") from None
    dependent = next((t for t, branching in enumerate(branchings) if branching.parent is not None), None)
    if not expand and dependent is not None:
        raise ValueError(
            f"stage {dependent}: parent ties its outcomes to nodes, but expand=False needs independent ones"
        )
    if not expand:
        return stagewise_program(data, [branching.probability for branching in branchings], offset, maximize)
    advice = "use fewer outcomes" if dependent is not None else f"{KEEP_STAGES}, or use fewer outcomes"
    sizes = [(len(d.row_names), len(d.col_names), d.A.pattern.nnz + (2 * d.Q.pattern.nnz if d.Q else 0)) for d in data]
    require_room([branching.nodes for branching in branchings], sizes, advice)
    tree = ScenarioTree([np.zeros(1, int)], [np.ones(1)], _node_names(branchings))
    for t, branching in enumerate(branchings[1:], 1):
        repeats = branching.nodes // branching.probability.size
        parents = (
            np.arange(repeats).repeat(branching.probability.size) if branching.parent is None else branching.parent
        )
        tree.parents.append(parents)
        tree.probabilities.append(tree.probabilities[-1][parents] * np.tile(branching.probability, repeats))
        data[t] = _repeated(data[t], repeats)
    return extensive_form(data, tree, offset, maximize)


@dataclass(frozen=True)
class _Branching:
    nodes: int
    parent: Ints | None
    probability: Floats
    names: list[str] | None


def _node_names(branchings: list[_Branching]) -> list[str] | None:
    """A node is called after the outcomes on the way to it, as in `dry/wet`. One without a name has its number."""
    if all(branching.names is None for branching in branchings[1:]):
        return None
    stages = [[""]]
    for branching in branchings[1:]:
        own = branching.names or [str(k) for k in range(branching.probability.size)]
        pairs = (
            product(stages[-1], own)
            if branching.parent is None
            else zip([stages[-1][k] for k in branching.parent], own, strict=True)
        )
        stages.append([f"{before}/{name}" if before else name for before, name in pairs])
    return ["", *chain.from_iterable(stages[1:])]


def stage_data(stage: Stage, widths: list[int]) -> StageData:
    """The stage with one row of values per outcome, or a single row where they are certain."""
    own = None if stage.A is None else outcome_matrix(stage.A, "A")
    earlier = _earlier_matrices(stage.T, widths)
    cost = as_floats(stage.c, "c")
    n = cost.shape[-1] if cost.ndim else 1
    if own is not None:
        n = own.pattern.shape[1]
    elif stage.col_names is not None:
        n = len(stage.col_names)
    m = next((matrix.pattern.shape[0] for matrix in (own, *earlier.values()) if matrix), 0)
    if (wrong := next((matrix for matrix in earlier.values() if matrix.pattern.shape[0] != m), None)) is not None:
        raise ValueError(f"T has {wrong.pattern.shape[0]} rows, but the stage has {m}")
    parts = [earlier.get(s) or _zeros(m, width) for s, width in enumerate(widths)]
    return StageData(
        outcome_vector(cost, n, "c"),
        side_by_side([*parts, own or _zeros(m, n)], "A and T"),
        outcome_vector(stage.row_lower, m, "row_lower"),
        outcome_vector(stage.row_upper, m, "row_upper"),
        outcome_vector(stage.lower, n, "lower"),
        outcome_vector(stage.upper, n, "upper"),
        None if stage.Q is None else side_by_side([_zeros(n, sum(widths)), _hessian(stage.Q, n)], "Q"),
        _names(stage.row_names, m, "row_names", "r"),
        _names(stage.col_names, n, "col_names", "x"),
        integer=as_mask(stage.integer, n, "integer"),
    )


def _earlier_matrices(T: Any, widths: list[int]) -> dict[int, StageMatrix]:
    if T is None:
        return {}
    if not widths:
        raise ValueError("the first stage has no earlier decisions for T to multiply")
    matrices = {}
    for s, given in (T if isinstance(T, Mapping) and not sp.issparse(T) else {len(widths) - 1: T}).items():
        if s not in range(len(widths)):
            raise ValueError(f"T names stage {s!r}, but the earlier stages are 0 to {len(widths) - 1}")
        matrices[s] = outcome_matrix(given, "T")
        if (columns := matrices[s].pattern.shape[1]) != widths[s]:
            raise ValueError(f"T has {columns} columns, but stage {s} has {widths[s]}")
    return matrices


def _hessian(given: Any, n: int) -> StageMatrix:
    Q = outcome_matrix(given, "Q")
    if Q.pattern.shape != (n, n):
        raise ValueError(f"Q has shape {Q.pattern.shape}, expected ({n}, {n})")
    i, j = entry_rows(Q.pattern).astype(np.int64), Q.pattern.indices.astype(np.int64)
    keys = i * n + j
    mirror = np.searchsorted(keys, j * n + i).clip(max=keys.size - 1)
    skew = Q.values - np.where(keys[mirror] == j * n + i, Q.values[:, mirror], 0.0)
    if (bad := first((np.abs(skew) > 1e-10 * np.abs(Q.values).max(initial=0)).any(axis=0))) is not None:
        raise ValueError(f"Q is not symmetric between columns {i[bad]} and {j[bad]}; give both triangles")
    return Q


def _branching(stage: Stage, data: StageData, nodes_before: int | None) -> _Branching:
    outcomes = _count_outcomes(stage, data)
    if nodes_before is None and outcomes > 1:
        raise ValueError(f"the first stage must be certain, but its data has {outcomes} outcomes")
    parent = None
    if stage.parent is not None and nodes_before is not None:
        given = as_vector(stage.parent, outcomes, "parent")
        if (bad := first((given != np.round(given)) | (given < 0) | (given >= nodes_before))) is not None:
            raise ValueError(f"parent[{bad}] is {given[bad]:g}, but the stage before has nodes 0 to {nodes_before - 1}")
        parent = given.astype(np.int64)
    family = np.zeros(outcomes, int) if parent is None else parent
    probability = 1 / np.bincount(family)[family]
    if stage.probability is not None:
        probability = as_vector(stage.probability, outcomes, "probability")
    if (bad := first(probability < 0)) is not None:
        raise ValueError(f"probability[{bad}] is negative")
    totals = np.bincount(family, probability)[family]
    if (bad := first(np.abs(totals - 1) > ROUNDING)) is not None:
        which = "" if parent is None else f" of the outcomes that follow node {family[bad]}"
        raise ValueError(f"the probabilities{which} sum to {totals[bad]:.9g}, not 1")
    names = None if stage.scenario_names is None else _names(stage.scenario_names, outcomes, "scenario_names", "")
    return _Branching(outcomes * (nodes_before or 1) if parent is None else outcomes, parent, probability, names)


def _count_outcomes(stage: Stage, data: StageData) -> int:
    counts = {name: len(getattr(data, name)) for name in ("c", "row_lower", "row_upper", "lower", "upper")}
    counts |= {"A or T": len(data.A.values), "Q": len(data.Q.values) if data.Q else 1}
    for name, given in (("probability", stage.probability), ("parent", stage.parent)):
        counts[name] = 1 if given is None else as_floats(given, name).size
    longest = max(counts, key=counts.__getitem__)
    for name, count in counts.items():
        if count not in (1, counts[longest]):
            raise ValueError(f"{name} has {count} outcomes, but {longest} has {counts[longest]}")
    return counts[longest]


def _repeated(data: StageData, repeats: int) -> StageData:
    """The outcomes' data, once for each node of the stage before."""

    def vector(values: Floats) -> Floats:
        return values if 1 in (repeats, len(values)) else np.tile(values, (repeats, 1))

    A = StageMatrix(data.A.pattern, vector(data.A.values))
    Q = None if data.Q is None else StageMatrix(data.Q.pattern, vector(data.Q.values))
    row_lower, row_upper, lower, upper = map(vector, (data.row_lower, data.row_upper, data.lower, data.upper))
    return replace(data, c=vector(data.c), A=A, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper, Q=Q)


def _zeros(rows: int, columns: int) -> StageMatrix:
    return StageMatrix(sp.csr_array((rows, columns)), np.zeros((1, 0)))


def _names(given: Sequence[str] | None, size: int, label: str, stem: str) -> list[str]:
    names = [f"{stem}{k}" for k in range(size)] if given is None else [str(name) for name in given]
    if len(names) != size:
        raise ValueError(f"{label} has {len(names)} entries, expected {size}")
    return names
