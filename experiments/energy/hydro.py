"""Hydrothermal planning as mpi-sppy's extensive form: a Pyomo model for each scenario, and rows that tie them."""

from collections.abc import Sequence

import numpy as np
import pyomo.environ as pyo
from mpisppy.scenario_tree import ScenarioNode
from mpisppy.utils import sputils


def _scenario(name: str, branching: Sequence[int], periods: int, regions: int, seed: int) -> pyo.ConcreteModel:
    path = [int(k) for k in np.unravel_index(int(name[4:]), branching)]
    stages, rng = len(branching) + 1, np.random.default_rng(seed)
    size, cost = rng.uniform(600, 1400, regions), rng.uniform(0.8, 1.2, (regions, 3)) * [30, 70, 160]
    wet, inflow, demand = np.zeros(regions), [], []
    for s in range(stages):
        draw = np.random.default_rng([seed, s, *path[:s]])
        wet = 0.6 * wet + (s > 0) * (0.3 * draw.standard_normal() + 0.2 * draw.standard_normal(regions))
        for p in range(periods):
            season = np.cos(2 * np.pi * (s + p / periods) / stages + np.arange(regions) / 2)
            inflow.append(
                (0.55 * size * (1 + 0.5 * season) * np.exp(wet + 0.1 * draw.standard_normal(regions))).round(1)
            )
            demand.append((size * (1 - 0.1 * season + 0.04 * draw.standard_normal(regions))).round(1))
    R, T, G, B, shape = range(regions), range(stages * periods), range(3), range(2), (0.8, 1.2)
    m = pyo.ConcreteModel(name)
    m.build = pyo.Var(R, G, bounds=(0, 2000))
    m.level = pyo.Var(T, R, bounds=lambda m, t, r: (0, 4 * size[r]))
    m.spill = pyo.Var(T, R, within=pyo.NonNegativeReals)
    m.hydro = pyo.Var(T, B, R, bounds=lambda m, t, b, r: (0, 0.9 * size[r]))
    m.heat = pyo.Var(T, B, R, G, within=pyo.NonNegativeReals)
    m.shed = pyo.Var(T, B, R, within=pyo.NonNegativeReals)
    m.flow = pyo.Var(T, B, R, bounds=(-200, 200))
    m.water = pyo.Constraint(
        T,
        R,
        rule=lambda m, t, r: (
            m.level[t, r] + m.spill[t, r] + sum(m.hydro[t, b, r] for b in B) / 2
            == (m.level[t - 1, r] if t else 2 * size[r]) + inflow[t][r]
        ),
    )
    m.capacity = pyo.Constraint(
        T, B, R, G, rule=lambda m, t, b, r, g: m.heat[t, b, r, g] <= 0.08 * size[r] + m.build[r, g]
    )
    m.power = pyo.Constraint(
        T,
        B,
        R,
        rule=lambda m, t, b, r: (
            m.hydro[t, b, r]
            + sum(m.heat[t, b, r, g] for g in G)
            + m.shed[t, b, r]
            + m.flow[t, b, (r - 1) % regions]
            - m.flow[t, b, r]
            == shape[b] * demand[t][r]
        ),
    )
    m.keep = pyo.Constraint(R, rule=lambda m, r: m.level[T[-1], r] >= size[r])
    m.stage_cost = pyo.Expression(
        range(stages),
        rule=lambda m, s: (
            sum(
                sum(cost[r, g] * m.heat[t, b, r, g] for g in G) + 2000 * m.shed[t, b, r]
                for t in T[s * periods : (s + 1) * periods]
                for b in B
                for r in R
            )
            + (sum(len(T) * (90, 35, 12)[g] * m.build[r, g] for r in R for g in G) if s == 0 else 0)
        ),
    )
    m.cost = pyo.Objective(expr=sum(m.stage_cost.values()))
    m._mpisppy_probability, m._mpisppy_node_list, parent = 1 / int(np.prod(branching)), [], None
    for s in range(stages - 1):
        node = "_".join(["ROOT", *map(str, path[:s])])
        shared = [m.level[t, r] for t in T[s * periods : (s + 1) * periods] for r in R] + ([m.build] if s == 0 else [])
        m._mpisppy_node_list.append(
            ScenarioNode(
                node, 1 / branching[s - 1] if s else 1.0, s + 1, m.stage_cost[s], shared, m, parent_name=parent
            )
        )
        parent = node
    return m


def build(branching: Sequence[int], periods: int, regions: int = 4, seed: int = 0) -> pyo.ConcreteModel:
    options = {"branching": branching, "periods": periods, "regions": regions, "seed": seed}
    names = [f"scen{k}" for k in range(int(np.prod(branching)))]
    return sputils.create_EF(names, _scenario, scenario_creator_kwargs=options)
