"""Choose which depots to build before it is known where the demand will be.

python facility_location.py [PICTURE.png]
"""

import sys

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import decomp

SITES, TOWNS, SCENARIOS = 10, 30, 100
CAPACITY = 120.0  # of a depot, in loads a week
SHORTFALL = 30.0  # the cost of a load that no depot delivers


def model(sites, towns, rng):
    """First build depots or not. Then learn each town's demand, and ship to it from those that were built."""
    size, eastward = rng.uniform(4, 16, TOWNS), towns[:, 0] / 5 - 1
    boom, drift = rng.lognormal(0, 0.25, (SCENARIOS, 1)), rng.normal(0, 0.5, (SCENARIOS, 1))
    demand = size * boom * np.exp(drift * eastward)
    distance = np.linalg.norm(sites[:, None] - towns, axis=2)
    leaving, arriving = sp.kron(sp.eye_array(SITES), np.ones((1, TOWNS))), sp.hstack([sp.eye_array(TOWNS)] * SITES)
    build = decomp.Stage(rng.uniform(200, 300, SITES), upper=1, integer=True)
    ship = decomp.Stage(
        c=np.append(distance, np.full(TOWNS, SHORTFALL)),
        A=sp.block_array([[leaving, None], [arriving, sp.eye_array(TOWNS)]]),
        T=-CAPACITY * sp.eye_array(SITES + TOWNS, SITES),
        row_lower=np.hstack([np.full((SCENARIOS, SITES), -np.inf), demand]),
        row_upper=np.hstack([np.zeros((SCENARIOS, SITES)), demand]),
    )
    return decomp.stochastic_program([build, ship])


def draw(sites, towns, built, loads):
    figure = Figure((6.5, 6), layout="constrained")
    axes = figure.subplots()
    for site, town in np.argwhere(loads > 0.2):
        axes.plot(*np.column_stack([sites[site], towns[town]]), color="#999999", linewidth=loads[site, town] / 4)
    axes.scatter(*towns.T, s=35, color="white", edgecolors="black", zorder=3, label="town")
    axes.scatter(*sites[built].T, s=150, marker="s", color="#0072b2", zorder=3, label="depot")
    axes.scatter(*sites[~built].T, s=70, marker="x", color="#d55e00", zorder=3, label="site left empty")
    axes.set(title="The depots to build, and the mean loads on their routes", aspect="equal")
    axes.set_axis_off()
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def main(picture="facility_location.png"):
    rng = np.random.default_rng(0)
    sites, towns = rng.uniform(1, 9, (SITES, 2)), rng.uniform(0, 10, (TOWNS, 2))
    program = model(sites, towns, rng)
    result = decomp.solve(program)
    built = result.block(0).x == 1
    print(f"{result.status} by {result.method}: {built.sum()} depots, at {result.objective:,.0f} a week")
    print(f"no plan costs less than {result.bound:,.0f}")
    print(f"planning for the mean demand would lose {decomp.stochastic.vss(program, result):,.0f}")
    loads = result.x[SITES:].reshape(SCENARIOS, SITES + 1, TOWNS).mean(axis=0)[:SITES]
    draw(sites, towns, built, loads).savefig(picture, dpi=110)
    return program, result


if __name__ == "__main__":
    main(*sys.argv[1:2])
