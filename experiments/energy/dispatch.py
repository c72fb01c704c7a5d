"""Linear optimal power flow in PyPSA, with ramps and pumped storage on a meshed grid."""

import numpy as np
import pandas as pd
import pypsa
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

from experiments.energy.weather import year


def build(buses: int, snapshots: int, seed: int = 0) -> pypsa.Network:
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 800, (buses, 2))
    corners = Delaunay(xy).simplices
    edges = np.unique(np.sort(np.vstack([corners[:, [0, 1]], corners[:, [1, 2]], corners[:, [0, 2]]])), axis=0)
    km = np.linalg.norm(xy[edges[:, 0]] - xy[edges[:, 1]], axis=1)
    tree = minimum_spanning_tree(coo_array((km, edges.T), (buses, buses))).toarray()[*edges.T] > 0
    keep = tree | ((rng.random(km.size) < 0.33) & (km < np.quantile(km, 0.85)))
    edges, km = edges[keep], km[keep]
    wind, solar, load, _ = (s[2000 : 2000 + snapshots] for s in year(rng, xy, 2000 + snapshots))
    size = rng.lognormal(4.4, 0.7, buses)
    names = pd.Index([f"B{i}" for i in range(buses)])
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-03-25", periods=snapshots, freq="h"))
    n.add("Bus", names, v_nom=380)
    n.add(
        "Line",
        [f"L{k}" for k in range(km.size)],
        bus0=names[edges[:, 0]],
        bus1=names[edges[:, 1]],
        x=(0.25 * km + 0.1).round(2),
        r=(0.03 * km + 0.01).round(2),
        s_nom=rng.choice([490, 980, 1700], km.size),
        s_max_pu=0.7,
    )
    n.add("Load", names, bus=names, p_set=pd.DataFrame((load * size).round(1), n.snapshots, names))
    for kind, series, peak in (("wind", wind, 250 * xy[:, 1] / 800), ("solar", solar, size)):
        n.add(
            "Generator",
            names + f" {kind}",
            bus=names,
            p_nom=(peak * rng.lognormal(0, 0.5, buses)).round(1),
            p_max_pu=pd.DataFrame(series, n.snapshots, names + f" {kind}"),
        )
    for kind, cost, ramp in (("coal", 35, 0.25), ("gas", 70, np.nan)):
        at = names[rng.choice(buses, buses // 7, replace=False)]
        n.add(
            "Generator",
            at + f" {kind}",
            bus=at,
            p_nom=rng.uniform(200, 800, at.size).round(),
            ramp_limit_up=ramp,
            ramp_limit_down=ramp,
            marginal_cost=(cost * rng.uniform(0.8, 1.3, at.size)).round(2),
        )
    n.add("Generator", names + " shed", bus=names, p_nom=(2 * size).round(), marginal_cost=3000)
    at = names[rng.choice(buses, max(1, buses // 15), replace=False)]
    n.add(
        "StorageUnit",
        at + " hydro",
        bus=at,
        p_nom=rng.uniform(50, 600, at.size).round(),
        max_hours=6,
        marginal_cost=3,
        efficiency_store=0.9,
        efficiency_dispatch=0.9,
        cyclic_state_of_charge=True,
    )
    return n
