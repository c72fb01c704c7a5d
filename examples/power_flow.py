"""Solve a three-area optimal power flow area by area, and draw its nodal prices.

python power_flow.py [PICTURE.png]
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import decomp

# Where each bus is drawn.
PLACES = {
    **{11: (0, 6), 12: (2, 6), 13: (0, 4.4), 14: (2, 4.4)},
    **{21: (5.5, 4.4), 22: (7.5, 4.4), 23: (7.5, 1.6), 24: (5.5, 1.6)},
    **{31: (0, 1.6), 32: (0, 0), 33: (2, 0), 34: (2, 1.6)},
}


def draw(buses, generators, branches):
    figure = Figure((7.5, 5.2), layout="constrained")
    axes = figure.subplots()
    for k, (start, end) in enumerate(zip(branches["from"], branches["to"], strict=True)):
        sent = branches["pf"][k]
        load = max(np.hypot(sent, branches["qf"][k]), np.hypot(branches["pt"][k], branches["qt"][k]))
        full = load > 0.999 * branches["rating"][k]
        tail, head = (PLACES[start], PLACES[end]) if sent > 0 else (PLACES[end], PLACES[start])
        style = {"arrowstyle": "-|>", "color": "#d55e00" if full else "#777777", "lw": 0.6 + abs(sent) / 60}
        axes.annotate("", head, tail, arrowprops={**style, "shrinkA": 16, "shrinkB": 16})
        label = f"{abs(sent):.0f} MW, at its limit" if full else f"{abs(sent):.0f}"
        axes.text(*np.add(tail, head) / 2 + (0.1, 0.12), label, ha="center" if tail[1] == head[1] else "left", size=8)
    x, y = np.transpose([PLACES[bus] for bus in buses["bus"]])
    dots = axes.scatter(x, y, s=800, c=buses["price"], cmap="YlGnBu", vmin=0, vmax=100, edgecolors="black")
    for bus, price in zip(buses["bus"], buses["price"], strict=True):
        axes.text(*PLACES[bus], f"{price:.1f}", ha="center", va="center", size=9)
        if output := generators["pg"][generators["bus"] == bus].sum():
            above = (0, 0.5) if PLACES[bus][1] else (0, -0.65)
            axes.text(*np.add(PLACES[bus], above), f"makes {output:.0f} MW", ha="center", size=8)
    for area in np.unique(buses["area"]):
        inside = buses["area"] == area
        axes.text(x[inside].mean(), y[inside].mean(), f"area {area}", ha="center", va="center", style="italic")
    axes.set(xlim=(-0.8, 8.3), ylim=(-0.9, 6.9), title="Nodal prices per MWh, and real power flows in MW")
    axes.set_axis_off()
    dots.set_zorder(0)
    return figure


def main(picture="power_flow.png"):
    case = decomp.read(Path(__file__).with_name("three_areas.m"))
    result = decomp.solve(case, "approximate-newton")
    print(f"{result.status}: {result.objective:.2f} per hour after {result.iterations} iterations")
    buses, generators, branches = case.dispatch(result)
    for area in np.unique(buses["area"]):
        prices = buses["price"][buses["area"] == area]
        print(f"area {area}: prices from {prices.min():.2f} to {prices.max():.2f} per MWh")
    draw(buses, generators, branches).savefig(picture, dpi=110)


if __name__ == "__main__":
    main(*sys.argv[1:2])
