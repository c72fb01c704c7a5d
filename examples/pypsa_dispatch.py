"""Plan wind, solar, gas and a battery for a town with PyPSA, solve with blockdecomp, and draw a week's dispatch.

Run it as `python examples/pypsa_dispatch.py`. It needs the extra `pypsa`.
"""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure

import decomp

HOURS = 7 * 24
COLOURS = {"wind": "#56b4e9", "solar": "#e69f00", "gas": "#888888", "battery": "#009e73"}


def town() -> pypsa.Network:
    """Invented weather and demand. The capital costs are those of one week."""
    hour = np.arange(HOURS)
    daylight = np.maximum(-np.cos(2 * np.pi * hour / 24), 0)
    clouds = np.repeat([0.9, 0.7, 0.3, 0.5, 0.9, 1.0, 0.6], 24)
    wind = np.clip(0.35 + 0.3 * np.sin(hour / 17) + 0.15 * np.sin(hour / 5.3), 0, 1)
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-04-01", periods=HOURS, freq="h"))
    n.add("Carrier", ["AC", *COLOURS])
    n.add("Bus", "town", carrier="AC")
    n.add("Load", "demand", bus="town", p_set=80 - 20 * np.cos(2 * np.pi * (hour - 3) / 24))
    build = {"bus": "town", "p_nom_extendable": True}
    n.add("Generator", "wind", carrier="wind", capital_cost=2600, marginal_cost=1, p_max_pu=wind, **build)
    n.add("Generator", "solar", carrier="solar", capital_cost=900, p_max_pu=daylight * clouds, **build)
    n.add("Generator", "gas", carrier="gas", capital_cost=900, marginal_cost=110, **build)
    battery = {"max_hours": 4, "efficiency_store": 0.9, "cyclic_state_of_charge": True, "marginal_cost": 1}
    n.add("StorageUnit", "battery", carrier="battery", capital_cost=1000, **battery, **build)
    return n


def draw(n: pypsa.Network, path: Path) -> None:
    figure = Figure((9, 5), layout="constrained")
    power, price = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    supply = pd.concat([n.generators_t.p, n.storage_units_t.p], axis=1)[list(COLOURS)]
    power.stackplot(n.snapshots, supply.clip(lower=0).T, labels=COLOURS, colors=COLOURS.values())
    power.fill_between(n.snapshots, supply["battery"].clip(upper=0), color=COLOURS["battery"], linewidth=0)
    power.plot(n.loads_t.p["demand"], color="black", linewidth=1, label="demand")
    power.set(ylabel="Power (MW)", title="A week's dispatch; below zero, the battery charges")
    price.plot(n.buses_t.marginal_price["town"], color="#0072b2")
    price.set(ylabel="Price (per MWh)", xlim=n.snapshots[[0, -1]])
    price.xaxis.set_major_formatter(DateFormatter("%a"))
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)


def main(picture: Path = Path("pypsa_dispatch.png")) -> pypsa.Network:
    n = town()
    status, condition = decomp.linopy.optimize(n, include_objective_constant=False)
    print(f"{status}, {condition}: the week costs {n.objective:,.0f}")
    for name, size in pd.concat([n.generators.p_nom_opt, n.storage_units.p_nom_opt]).items():
        print(f"{name:8}{size:5.0f} MW")
    draw(n, picture)
    return n


if __name__ == "__main__":
    logging.disable(logging.INFO)
    main()
