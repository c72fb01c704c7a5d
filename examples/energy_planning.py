"""Choose what to build in a three-region power system under uncertain weather, demand and fuel prices.

python energy_planning.py [PICTURE.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import decomp
from decomp import stochastic

KINDS = ("coal", "gas", "peaker", "nuclear", "wind", "solar", "battery", "line")
COLOURS = ("#0072b2", "#e69f00")


def built(decision):
    """GW of each kind, over all regions. The columns have names such as build[wind,r2] and battery[r1]."""
    return [sum(size for name, size in decision.items() if name.removeprefix("build[").startswith(k)) for k in KINDS]


def draw(plans):
    figure = Figure((9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for k, (label, (decision, costs)) in enumerate(plans.items()):
        left.barh(np.arange(len(KINDS)) + 0.4 * k - 0.2, built(decision), 0.4, color=COLOURS[k])
        right.ecdf(costs.cost / 1000, costs.probability, complementary=True, color=COLOURS[k], label=label)
    left.set(yticks=range(len(KINDS)), yticklabels=KINDS, xlabel="GW", title="What to build")
    left.invert_yaxis()
    right.set(xlabel="Billions a year", ylabel="Chance of a higher cost", title="What it costs")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def main(picture="energy_planning.png"):
    program = decomp.models.capacity_expansion(scenarios=50, regions=3, periods=12)
    result = decomp.solve(program)
    print(f"{result.status}: {result.objective:,.0f} million a year")
    print(f"price of carbon: {-result.dual('emissions'):.0f} a tonne")
    print(f"a perfect forecast would save {stochastic.evpi(program, result):,.0f} million")
    print(f"planning for the mean scenario would lose {stochastic.vss(program, result):,.0f} million")

    cautious = decomp.solve(stochastic.cvar(program, alpha=0.9, weight=0.7))
    plans = {}
    for label, answer in (("least expected cost", result), ("wary of the worst 10%", cautious)):
        costs = stochastic.scenario_costs(program, answer)
        plans[label] = stochastic.first_stage(program, answer), costs
        print(f"{label}: mean {costs.expected:,.0f}, worst {costs.cost.max():,.0f}")
    draw(plans).savefig(picture, dpi=110)
    return program, plans


if __name__ == "__main__":
    main(*sys.argv[1:2])
