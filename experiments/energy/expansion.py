"""Capacity expansion in PyPSA: wind, solar, gas, batteries, hydrogen, lines and a CO2 cap, perhaps in scenarios."""

import numpy as np
import pandas as pd
import pypsa

from experiments.energy.weather import coarse, year
from qp.arrays import Floats


def build(buses: int, snapshots: int, scenarios: int = 0, seed: int = 0) -> pypsa.Network:
    rng = np.random.default_rng(seed)
    step = max(1, min(4, 8760 // snapshots))
    xy, mean_load = rng.uniform(0, 1000, (buses, 2)), rng.uniform(3000, 12000, buses).round()
    names = pd.Index([f"B{i}" for i in range(buses)])
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=snapshots, freq=f"{step}h"))
    n.snapshot_weightings["objective"] = n.snapshot_weightings["generators"] = 8760 / snapshots
    n.snapshot_weightings["stores"] = float(step)

    def weather() -> tuple[Floats, Floats, Floats]:
        start = 0 if snapshots * step > 6000 else 2000  # a short horizon is taken from spring
        wind, solar, load, _ = (coarse(s[start:], snapshots, step) for s in year(rng, xy))
        return wind, solar, (load * mean_load).round(1)

    def frame(values: Floats, suffix: str) -> pd.DataFrame:
        return pd.DataFrame(values, n.snapshots, names + suffix)

    wind, solar, load = weather()
    n.add("Carrier", ["AC", "H2", "wind", "solar", "battery", "shed"])
    n.add("Carrier", "gas", co2_emissions=0.2)
    n.add("Bus", names, carrier="AC", v_nom=380)
    n.add("Bus", names + " H2", carrier="H2")
    n.add("Load", names + " load", bus=names, p_set=frame(load, " load"))
    grow = dict(bus=names, p_nom_extendable=True)
    n.add(
        "Generator",
        names + " wind",
        carrier="wind",
        capital_cost=110e3,
        marginal_cost=0.015,
        p_nom_max=6 * mean_load,
        p_max_pu=frame(wind, " wind"),
        **grow,
    )
    n.add(
        "Generator",
        names + " solar",
        carrier="solar",
        capital_cost=42e3,
        marginal_cost=0.01,
        p_max_pu=frame(solar, " solar"),
        **grow,
    )
    n.add("Generator", names + " gas", carrier="gas", capital_cost=47e3, marginal_cost=75.0, efficiency=0.41, **grow)
    if scenarios:
        n.add("Generator", names + " shed", bus=names, carrier="shed", p_nom=2 * mean_load, marginal_cost=3000)
    n.add(
        "StorageUnit",
        names + " battery",
        carrier="battery",
        capital_cost=75e3,
        max_hours=6,
        marginal_cost=0.01,
        efficiency_store=0.96,
        efficiency_dispatch=0.96,
        cyclic_state_of_charge=True,
        **grow,
    )
    n.add(
        "Link",
        names + " electrolysis",
        bus0=names,
        bus1=names + " H2",
        carrier="H2",
        efficiency=0.68,
        capital_cost=55e3,
        p_nom_extendable=True,
    )
    n.add(
        "Link",
        names + " turbine",
        bus0=names + " H2",
        bus1=names,
        carrier="H2",
        efficiency=0.5,
        capital_cost=40e3,
        p_nom_extendable=True,
    )
    n.add(
        "Store",
        names + " cavern",
        bus=names + " H2",
        carrier="H2",
        capital_cost=150,
        e_cyclic=True,
        e_nom_extendable=True,
    )
    ring = np.argsort(np.arctan2(*(xy - xy.mean(axis=0)).T))
    pairs = [(ring[i], ring[(i + 1) % buses]) for i in range(buses if buses > 2 else buses - 1)]
    pairs += [(ring[i], ring[i + 2]) for i in range(0, buses - 3, 3)]
    for a, b in pairs:
        km = round(1.25 * np.linalg.norm(xy[a] - xy[b]))
        n.add(
            "Line",
            f"L{a}-{b}",
            bus0=names[a],
            bus1=names[b],
            carrier="AC",
            x=0.06 * km,
            r=0.0075 * km,
            s_max_pu=0.7,
            s_nom=1700,
            s_nom_min=1700,
            s_nom_extendable=True,
            capital_cost=42 * km,
        )
    n.add(
        "GlobalConstraint",
        "co2",
        carrier_attribute="co2_emissions",
        sense="<=",
        constant=round(0.02 * mean_load.sum() * 8760),
    )
    if scenarios:
        labels = [f"s{k}" for k in range(scenarios)]
        n.set_scenarios({s: 1 / scenarios for s in labels})
        for s in labels:
            wind, solar, load = weather()
            price = round(75 * rng.lognormal(0, 0.3), 1)
            for i, bus in enumerate(names):
                n.generators_t.p_max_pu[s, f"{bus} wind"] = wind[:, i]
                n.generators_t.p_max_pu[s, f"{bus} solar"] = solar[:, i]
                n.loads_t.p_set[s, f"{bus} load"] = load[:, i]
                n.generators.loc[(s, f"{bus} gas"), "marginal_cost"] = price
    return n
