"""A few representative scenarios that stand for a whole tree (Colombo 2007, 5.2)."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.structure.numbering import grouped
from decomp.structure.tree import depths
from qp.arrays import Floats, Ints, entry_rows
from qp.problem import Problem, derive


class Stage(NamedTuple):
    """The nodes of one depth, each with its row of `unknowns`: its columns, then its rows."""

    nodes: Ints
    unknowns: Ints


class ReducedTree(NamedTuple):
    """`problem` has the representative nodes alone, each with the `probability` of all the nodes it stands for.

    Unknown j of the whole problem takes its values from unknown `source[j]` of this one, and its multipliers from
    there times `fraction[j]` (5.13).
    """

    problem: Problem
    labels: Ints
    probability: Floats
    source: Ints
    fraction: Floats


def reduce_tree(problem: Problem, labels: Ints, parent: Ints, probability: Floats, count: int) -> ReducedTree | None:
    """Keep at most `count` scenarios. None if a stage's nodes differ in shape, and cannot stand for each other."""
    stages = _stages(problem, labels, parent)
    if stages is None or len(stages) < 2:
        return None
    sums = problem.A @ np.ones(problem.shape[1])
    data = [_random_data(problem, sums, stage, probability) for stage in stages]
    image = _representatives(stages, data, parent, probability, count)
    merged = np.bincount(image, probability, parent.size).astype(float, copy=False)
    stand_in = np.empty(labels.size, np.intp)
    for stage in stages:
        stand_in[stage.unknowns] = stage.unknowns[np.searchsorted(stage.nodes, image[stage.nodes])]
    kept = np.flatnonzero(image[labels] == labels)
    place = np.empty(labels.size, np.intp)
    place[kept] = np.arange(kept.size)
    tiny = np.finfo(float).tiny
    reduced = _restricted(problem, kept, stand_in, place, (merged / np.maximum(probability, tiny))[labels[kept]])
    fraction = probability / np.maximum(merged[image], tiny)
    return ReducedTree(reduced, labels[kept], merged, place[stand_in], fraction[labels])


def _stages(problem: Problem, labels: Ints, parent: Ints) -> list[Stage] | None:
    depth = depths(parent)
    sizes = np.bincount(labels, minlength=parent.size)
    columns = np.bincount(labels[: problem.shape[1]], minlength=parent.size)
    members, starts = grouped(labels), np.cumsum(sizes) - sizes
    children = np.bincount(parent[1:], minlength=parent.size)
    stages = []
    for level in range(depth.max() + 1):
        nodes = np.flatnonzero(depth == level)
        if np.ptp(sizes[nodes]) or np.ptp(columns[nodes]) or (level < depth.max() and not children[nodes].all()):
            return None
        stages.append(Stage(nodes, members[starts[nodes, None] + np.arange(sizes[nodes[0]])]))
    return stages


def _random_data(problem: Problem, sums: Floats, stage: Stage, probability: Floats) -> Floats:
    """A row for each node with what differs among them: bounds, unweighted costs, and the `sums` of the rows."""
    n = problem.shape[1]
    split = int(np.count_nonzero(stage.unknowns[0] < n))
    columns, rows = stage.unknowns[:, :split], stage.unknowns[:, split:] - n
    weight = probability[stage.nodes, None]
    costs = np.divide(problem.c[columns], weight, out=np.zeros(columns.shape), where=weight > 0)
    parts = [
        costs,
        problem.lower[columns],
        problem.upper[columns],
        problem.row_lower[rows],
        problem.row_upper[rows],
        sums[rows],
    ]
    varying = [part[:, ~np.isclose(part.min(axis=0), part.max(axis=0), rtol=1e-9, atol=0)] for part in parts]
    return np.nan_to_num(np.hstack(varying), posinf=0.0, neginf=0.0)


def _representatives(stages: list[Stage], data: list[Floats], parent: Ints, probability: Floats, count: int) -> Ints:
    """For each node, the node of the same stage that stands for it.

    The root's children are split into groups along their main axis of variation. A group is represented by the
    scenario that is closest to its average scenario, with likely ones brought closer (5.6, 5.7).
    """
    first = stages[1].nodes
    centred = data[1] - data[1].mean(axis=0)
    axis = centred[np.abs(centred).sum(axis=1).argmax()]
    for _ in range(3):
        axis = (centred @ axis) @ centred
        axis /= np.abs(axis).max(initial=0) or 1.0
    count = min(count, first.size)
    group = np.zeros(parent.size, np.intp)
    group[first[np.argsort(centred @ axis, kind="stable")]] = np.arange(first.size) * count // first.size

    distance = np.zeros(parent.size)
    for stage, values in zip(stages[1:], data[1:], strict=True):
        nodes = stage.nodes
        if stage is not stages[1]:
            group[nodes] = group[parent[nodes]]
        members = sp.csr_array((np.ones(nodes.size), (group[nodes], np.arange(nodes.size))))
        average = (members @ values) / np.bincount(group[nodes])[:, None]
        distance[nodes] = distance[parent[nodes]] + np.linalg.norm(values - average[group[nodes]], axis=1)

    leaves = stages[-1].nodes
    score = np.where(probability[leaves] > 0, (1 - probability[leaves]) * distance[leaves], np.inf)
    ranked = leaves[np.lexsort((score, group[leaves]))]
    chosen = ranked[np.searchsorted(group[ranked], np.arange(count))]
    image = np.zeros(parent.size, np.intp)
    for stage in reversed(stages[1:]):
        image[stage.nodes] = chosen[group[stage.nodes]]
        chosen = parent[chosen]
    return image


def _restricted(problem: Problem, kept: Ints, stand_in: Ints, place: Ints, growth: Floats) -> Problem:
    """The `kept` unknowns, with costs times `growth`. A linking row's other entries move to their stand-ins."""
    n = problem.shape[1]
    columns, rows = kept[kept < n], kept[kept >= n] - n
    growth = growth[: columns.size]

    def folded(matrix: sp.csr_array) -> sp.csr_array:
        entries = (entry_rows(matrix), place[stand_in[matrix.indices]].astype(np.int32))
        return sp.csr_array((matrix.data, entries), shape=(matrix.shape[0], columns.size))

    Q = None
    if problem.Q is not None:  # exact for a Q without entries between nodes, and near enough for a start otherwise
        root = sp.diags_array(np.sqrt(growth))
        Q = sp.csr_array(root @ problem.Q[columns][:, columns] @ root)
    return derive(
        problem,
        c=problem.c[columns] * growth,
        A=folded(problem.A[rows]),
        Q=Q,
        row_lower=problem.row_lower[rows],
        row_upper=problem.row_upper[rows],
        lower=problem.lower[columns],
        upper=problem.upper[columns],
    )
