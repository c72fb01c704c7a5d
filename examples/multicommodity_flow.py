"""Route the goods of six factories over shared roads, and find which roads are worth widening.

python multicommodity_flow.py [PICTURE.png]
"""

import sys

import numpy as np
import scipy.sparse as sp
from matplotlib.figure import Figure

import decomp
import qp

WIDTH, HEIGHT = 7, 5
FACTORIES = (0, 3, 6, 16, 28, 33)
CAPACITY = 26.0  # lorries a day on a road, both ways together


def road_map(rng):
    """Towns on a rough grid and roads between neighbours. A river down the middle has three bridges."""
    town = np.arange(WIDTH * HEIGHT).reshape(HEIGHT, WIDTH)
    places = np.column_stack([town.ravel() % WIDTH, town.ravel() // WIDTH]) + rng.uniform(-0.2, 0.2, (town.size, 2))
    roads = np.array([(a, a + 1) for a in town[:, :-1].flat] + [(a, a + WIDTH) for a in town[:-1].flat])
    return places, np.array([(a, b) for a, b in roads if not (b == a + 1 and a in town[1::2, 3])])


def model(places, roads, rng):
    """One block for each factory: its flows along and against every road. The roads' capacities link the blocks."""
    towns, count = len(places), len(roads)
    along = sp.csr_array((np.tile([1, -1], count), (roads.ravel(), np.arange(count).repeat(2))), shape=(towns, count))
    length = np.linalg.norm(places[roads[:, 0]] - places[roads[:, 1]], axis=1)
    blocks = []
    for factory in FACTORIES:
        supply = -rng.uniform(0.2, 1.2, towns)
        supply[factory] -= supply.sum()
        blocks.append(qp.Problem(np.tile(length, 2), sp.hstack([along, -along]), supply, supply))
    both_ways = sp.hstack([sp.eye_array(count)] * 2)
    return decomp.BlockProblem.from_blocks(blocks, [both_ways] * len(blocks), row_upper=CAPACITY)


def draw(places, roads, traffic, toll):
    figure = Figure((7.5, 5.2), layout="constrained")
    axes = figure.subplots()
    for ends, lorries, price in zip(places[roads], traffic, toll, strict=True):
        axes.plot(*ends.T, color="#d55e00" if price > 1e-4 else "#999999", linewidth=0.3 + lorries / 4)
        if price > 1e-4:
            axes.text(*ends.mean(axis=0), f"{price:.3f}", ha="center", va="center", size=9, bbox={"fc": "white"})
    axes.scatter(*places.T, s=45, color="white", edgecolors="black", zorder=3, label="town")
    axes.scatter(*places[list(FACTORIES)].T, s=150, marker="s", color="#0072b2", zorder=3, label="factory")
    axes.set(title="Traffic, and the distance saved by one more lorry on each full road", aspect="equal")
    axes.set_axis_off()
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def main(picture="multicommodity_flow.png"):
    rng = np.random.default_rng(0)
    places, roads = road_map(rng)
    problem = model(places, roads, rng)
    result = decomp.solve(problem)
    traffic = sum(result.block(k + 1).x.reshape(2, -1).sum(axis=0) for k in range(len(FACTORIES)))
    toll = -result.block(0).y
    print(f"{result.status}: total distance {result.objective:.2f}")
    print(f"{np.sum(toll > 1e-4)} of {len(roads)} roads are full; the highest toll is {toll.max():.2f}")
    draw(places, roads, traffic, toll).savefig(picture, dpi=110)
    return problem, result


if __name__ == "__main__":
    main(*sys.argv[1:2])
