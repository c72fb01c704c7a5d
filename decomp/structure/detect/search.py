"""The search for the split that is cheapest to factor."""

from collections.abc import Iterable
from operator import itemgetter

import numpy as np

from decomp.structure.block_problem import BlockProblem
from decomp.structure.detect.cost import ENTRY_FLOPS, Costs, root_flops
from decomp.structure.detect.graph import problem_graph
from decomp.structure.detect.growth import Split, grow
from decomp.structure.detect.labels import node_labels
from decomp.structure.detect.orders import outliers, partition, peelings, peelings_of, second_look
from decomp.structure.detect.steps import find_windows
from decomp.structure.windows import Windows
from qp.arrays import Ints, Sparse
from qp.problem import Problem

_MOSTLY = 0.7  # the fraction in equal blocks from which the blocks are taken to be the modeller's own
_THIN = 0.08  # of the vertices; a wider border counts only between equal blocks, or every small graph would have one
_SLIM = 0.03  # a border of a larger fraction of the vertices has probably taken a bite out of every block
_FEWEST_UNITS = 8  # fewer blocks are the regions of a grid, which are best cut in time
_MANY = 32  # blocks
_PARTS = (2, 8, 32)  # few parts suit a few large blocks; with many, a vertex that links few blocks is cut too
_GAIN = 0.9  # the estimates are too rough to trust a smaller saving
_ALWAYS_PARTITIONED = 50_000  # edges, which METIS handles in the blink of an eye
_WORTH_PARTITIONING = 20_000  # flops per edge, from which METIS takes a small part of 30 factorisations


def find_blocks(problem: Problem, quick: bool) -> BlockProblem | None:
    """Windows of time steps if there are any, or else the blocks of a split that pays."""
    graph = problem_graph(problem)
    if windows := find_windows(problem, graph):
        return windows_or_units(windows, graph)
    found = _shortlist(graph, peelings(problem, graph))
    split = next((split for split in found if _plainly_pays(graph, split, quick)), None)
    split = split or _cheapest(graph, found, quick)
    return None if split is None else _labelled(problem, graph, split)


def windows_or_units(windows: Windows, graph: Sparse) -> BlockProblem:
    """The windows, unless they are wide and a block for each store or plant leaves a thin border."""
    if not windows.wide:
        return windows
    p = windows.problem
    equations = np.append(np.zeros(p.shape[1], np.bool_), p.row_lower == p.row_upper)
    long = outliers(np.diff(graph.indptr))
    splits = _shortlist(graph, peelings_of(graph, long, equations))  # balances are long, and equations
    found = (_labelled(p, graph, split) for split in splits if split.blocks >= _FEWEST_UNITS)
    return next((blocks for blocks in found if blocks and windows.lose_to(blocks)), windows)


def _labelled(problem: Problem, graph: Sparse, split: Split) -> BlockProblem | None:
    node, n = node_labels(graph, split), problem.shape[1]
    return BlockProblem(problem, node[n:], node[:n]) if node.max() > 1 else None


def _shortlist(graph: Sparse, guesses: Iterable[tuple[Ints, Ints]]) -> list[Split]:
    """The few splits that are worth an estimate, the most promising first. A narrow one ends the search."""
    kept: list[Split] = []
    for inner, suspects in guesses:
        for split in grow(graph, inner, suspects):
            if split.alike >= _MOSTLY or split.border <= _THIN * graph.shape[0]:
                kept = _leaders([*kept, split])
        if kept and _narrow(smoothest := min(kept, key=_roughness)):
            return [smoothest]
    return sorted(kept, key=lambda split: (not _slim(split), _border_per_block(split)))


def _leaders(splits: list[Split]) -> list[Split]:
    """The best by each measure, among all and among those made of equal blocks."""
    fields = splits, [split for split in splits if split.alike >= _MOSTLY]
    leaders = [min(field, key=measure) for field in fields if field for measure in (_roughness, _border_per_block)]
    return list({id(split): split for split in leaders}.values())


def _border_per_block(split: Split) -> float:
    return split.border / split.blocks


def _roughness(split: Split) -> float:
    """Dissecting a plane mesh leaves this about constant; it is far lower at a model's own blocks."""
    return (split.border + 1) ** 2 / split.blocks


def _narrow(split: Split) -> bool:
    """With no more linking vertices than blocks, no order of pivots leaves a much smaller dense part."""
    return split.border <= split.blocks and _slim(split)


def _slim(split: Split) -> bool:
    return split.border <= _SLIM * split.link.size


def _plainly_pays(graph: Sparse, split: Split, quick: bool) -> bool:
    """Narrow, or equal blocks around a root that costs less than any factor's entries. This spares an ordering.

    For a `quick` look a slim root will do between a few blocks, because `schur` mixes it in among them if that fills
    much less. Many blocks go into lanes, and leave the root as it is.
    """
    if _narrow(split) or (quick and split.alike >= _MOSTLY and _slim(split) and split.blocks < _MANY):
        return True
    least = ENTRY_FLOPS * graph.nnz / 2
    return split.alike >= _MOSTLY and (split.border**3 / 3 <= least or root_flops(graph, split) <= least)


def _cheapest(graph: Sparse, found: list[Split], quick: bool) -> Split | None:
    """The split with the lowest estimate, METIS's included where they are affordable, if it beats having none."""
    costs, edges = Costs(graph), graph.nnz / 2
    if quick:
        found = [split for split in found if split.alike >= _MOSTLY]
    elif edges <= _ALWAYS_PARTITIONED or costs.flat >= _WORTH_PARTITIONING * edges:
        found = found + _leaders(_partitioned(graph))
    priced = [(costs.of(split), split) for split in found]
    if not priced:
        return None
    if not quick:
        guess = second_look(graph, min(priced, key=itemgetter(0))[1].pieces())
        priced += [(costs.of(split), split) for split in _shortlist(graph, [guess])]
    cost, cheapest = min(priced, key=itemgetter(0))
    return cheapest if cost < _GAIN * costs.flat else None


def _partitioned(graph: Sparse) -> list[Split]:
    """Ever more parts, for as long as they leave a thin border."""
    found: list[Split] = []
    for parts in _PARTS:
        if graph.shape[0] < 4 * parts or not (more := _shortlist(graph, [partition(graph, parts)])):
            break
        found += more
    return found
