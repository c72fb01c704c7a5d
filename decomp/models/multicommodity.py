"""Multicommodity minimum-cost flow: one block per commodity, joined by the capacities of the arcs."""

import numpy as np

from decomp.models.builder import Builder, numbered
from decomp.models.network import random_network
from decomp.structure.block_problem import BlockProblem
from qp.settings import require_count


def multicommodity_flow(
    commodities: int = 8, nodes: int = 20, arcs: int | None = None, *, seed: int = 0
) -> BlockProblem:
    """Send each commodity from its source to a quarter of the nodes, at least cost, within shared arc capacities.

    `arcs` defaults to four a node. The capacities leave a little room around a flow that takes detours, so the
    problem is strictly feasible and the cheap arcs fill up.
    """
    require_count("commodities", commodities, 1)
    require_count("nodes", nodes, 3)
    rng = np.random.default_rng(seed)
    network = random_network(nodes, min(4, nodes - 1) * nodes if arcs is None else arcs, rng)
    ends = rng.random((commodities, nodes)).argsort(axis=1)[:, : 1 + max(1, nodes // 4)]
    source, sinks = ends[:, :1], ends[:, 1:]
    demand = rng.integers(1, 11, sinks.shape).astype(float)
    supply = np.zeros((commodities, nodes))
    np.put_along_axis(supply, ends, np.hstack([demand.sum(axis=1, keepdims=True), -demand]), axis=1)

    detour = network.length * rng.lognormal(0, 0.7, network.length.size)
    load = demand.ravel() @ network.routes(np.repeat(source, sinks.shape[1]), sinks.ravel(), detour)
    capacity = np.ceil(1.05 * load + 0.25 * load.mean())
    cost = np.round(100 * network.length * rng.uniform(0.8, 1.2, (commodities, network.length.size)), 2)

    model = Builder(commodities)
    shared = model.rows.declare("capacity", network.arc_names, upper=capacity, root=True)
    balance = model.rows.declare("balance", numbered("n", nodes), lower=supply, upper=supply)
    flow = model.columns.declare("flow", network.arc_names, lower=0, cost=cost)
    model.add(shared, flow)
    model.add(balance[network.tail], flow)
    model.add(balance[network.head], flow, -1)
    return model.build()
