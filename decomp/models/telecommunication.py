"""Capacity assignment under uncertain demand (Colombo 2007, section 5.4.1)."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from decomp.models.builder import Builder, numbered
from decomp.models.network import Network, random_network
from decomp.structure.block_problem import BlockProblem
from qp.arrays import Ints, Sparse
from qp.settings import require_between, require_choice, require_count


class _Sizes(NamedTuple):
    nodes: int
    arcs: int
    demands: int
    paths: int
    path_length: float


_NETWORKS = {  # Table 5.2
    "mnx": _Sizes(12, 50, 66, 189, 2.6),
    "jlg": _Sizes(26, 84, 264, 697, 5.6),
    "mgntA": _Sizes(53, 158, 1378, 3574, 6.7),
    "mgntB": _Sizes(70, 210, 2346, 6137, 6.4),
}


def telecom(
    network: str = "mnx", scenarios: int = 10, *, spread: float = 0.5, budget: float = 0.9, seed: int = 0
) -> BlockProblem:
    """Buy arc capacities within a budget so that the least demand, in expectation, is left unserved.

    `network` is "mnx", "jlg", "mgntA" or "mgntB": a random network with the sizes of that row of Table 5.2. Each
    demand is uniform within the fraction `spread` of its estimate. `budget` is in units of what it costs to carry the
    estimates on their cheapest paths. The network depends on `seed` alone, not on the number of scenarios.
    """
    require_choice("network", network, _NETWORKS)
    require_count("scenarios", scenarios, 1)
    require_between("spread", spread, 0, 1)
    require_between("budget", budget, 0)
    sizes, rng = _NETWORKS[network], np.random.default_rng(seed)
    graph = random_network(sizes.nodes, sizes.arcs, rng)
    pairs = np.stack(np.triu_indices(sizes.nodes, 1), axis=1)
    origin, destination = rng.permuted(rng.permutation(pairs)[: sizes.demands], axis=1).T
    paths, served = _paths(graph, origin, destination, sizes, rng)
    population = rng.lognormal(0, 0.5, sizes.nodes)
    estimate = 10 * population[origin] * population[destination]  # the gravity model of traffic
    demand = estimate * rng.uniform(1 - spread, 1 + spread, (scenarios, sizes.demands))
    money = budget * estimate @ (graph.routes(origin, destination, graph.length) @ graph.length)

    model = Builder(scenarios)
    capacity = model.columns.declare("capacity", graph.arc_names, lower=0, root=True)
    flow = model.columns.declare("flow", numbered("p", served.size), lower=0, cost=-1 / scenarios)
    model.add(model.rows.declare("budget", upper=money, root=True), capacity, graph.length)
    load = model.rows.declare("load", graph.arc_names, upper=0)
    path, arc = paths.nonzero()
    model.add(load[arc], flow[path])
    model.add(load, capacity, -1)
    pair_names = [f"n{a + 1}-n{b + 1}" for a, b in zip(origin, destination, strict=True)]
    model.add(model.rows.declare("demand", pair_names, upper=demand)[served], flow)
    return model.build(np.full(scenarios, 1 / scenarios), offset=demand.sum() / scenarios)


def _paths(
    graph: Network, origin: Ints, destination: Ints, sizes: _Sizes, rng: np.random.Generator
) -> tuple[Sparse, Ints]:
    """Distinct paths as rows over the arcs, and the demand that each serves.

    Every demand has its shortest path. The others are shortest under ever more distorted lengths, and are chosen to
    bring the mean number of arcs near the published one.
    """
    weights = [graph.length * rng.lognormal(0, noise, sizes.arcs) for noise in np.linspace(0, 4, 40)]
    pool = sp.vstack([graph.routes(origin, destination, weight) for weight in weights], format="csr")
    _, distinct = np.unique(pool @ rng.integers(2**40, size=sizes.arcs), return_index=True)
    others, hops = distinct[distinct >= sizes.demands], np.diff(pool.indptr)
    wanted = sizes.path_length * sizes.paths - hops[: sizes.demands].sum()
    noise = rng.normal(0, 2, others.size)
    choices = (
        others[np.argsort(bias * hops[others] + noise)[: sizes.paths - sizes.demands]]
        for bias in np.linspace(-3, 3, 61)
    )
    chosen = np.append(np.arange(sizes.demands), min(choices, key=lambda choice: abs(hops[choice].sum() - wanted)))
    chosen = chosen[np.argsort(chosen % sizes.demands, kind="stable")]
    return pool[chosen], chosen % sizes.demands
