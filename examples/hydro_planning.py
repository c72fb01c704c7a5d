"""Run a reservoir through a year of uncertain inflows: twelve months, and 100 billion scenarios.

python hydro_planning.py [PICTURE.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import decomp

MONTHS = "JFMAMJJASOND"
USUAL_INFLOW = (40, 35, 50, 90, 140, 120, 70, 45, 40, 50, 50, 45)  # GWh; the snow melts in spring
DEMAND = (120, 115, 105, 95, 85, 80, 80, 80, 90, 100, 110, 120)
WETNESS = np.array([0.3, 0.5, 0.65, 0.8, 0.9, 1.0, 1.15, 1.3, 1.5, 1.9])  # ten equally likely multiples of the usual
CAPACITY, START, END = 300, 150, 150
COLOURS = ("#0072b2", "#e69f00")


def month(t):
    """Meet the demand, and keep the water's balance. Ending the year below END costs as much as gas."""
    inflow = USUAL_INFLOW[t] * WETNESS if t else np.array([USUAL_INFLOW[0] + START])
    last = t == len(MONTHS) - 1
    return decomp.Stage(
        col_names=["hydro", "coal", "gas", "blackout", "spill", "level", "deficit"],
        c=[0, 40, 90, 1000, 0, 0, 90],  # thousands for each GWh
        upper=[110, 30, 30, np.inf, np.inf, CAPACITY, np.inf],
        row_names=["demand", "water", "reserve"],
        A=[[1, 1, 1, 1, 0, 0, 0], [1, 0, 0, 0, 1, 1, 0], [0, 0, 0, 0, 0, 1, 1]],
        T=[[0] * 7, [0, 0, 0, 0, 0, -1, 0], [0] * 7] if t else None,
        row_lower=[[DEMAND[t], water, END * last] for water in inflow],
        row_upper=[[DEMAND[t], water, np.inf] for water in inflow],
    )


def draw(policies, simulations):
    figure = Figure((9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    levels = np.linspace(0, CAPACITY, 61)
    for (label, policy), runs, colour in zip(policies.items(), simulations, COLOURS, strict=True):
        low, middle, high = np.percentile(runs.value("level"), [10, 50, 90], axis=0)
        left.fill_between(range(12), low, high, color=colour, alpha=0.2, linewidth=0)
        left.plot(middle, color=colour, label=label)
        right.plot(levels, [-policy.marginal_value(8, [level])["level"] for level in levels], color=colour)
    left.set(xticks=range(12), xticklabels=MONTHS, ylabel="GWh", title="Level: median, and 10 to 90%")
    right.set(xlabel="GWh in store", ylabel="Thousands a GWh", ylim=(0, None), title="Value of water on 1 September")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    for axes in (left, right):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def main(picture="hydro_planning.png"):
    program = decomp.stochastic_program([month(t) for t in range(12)], expand=False)
    result = decomp.solve(program, "sddp", tol=1e-3)
    print(f"{result.status}: no policy costs less than {result.bound / 1000:.1f} million a year")
    print(f"in January, make {result.value('hydro'):.0f} GWh from water")

    cautious = decomp.solve(program, "sddp", tol=1e-3, cvar_alpha=0.8, cvar_weight=0.5)
    policies = {"least expected cost": result.policy, "wary of dry months": cautious.policy}
    simulations = [policy.simulate(4000, seed=1) for policy in policies.values()]
    for label, runs in zip(policies, simulations, strict=True):
        blackouts = (runs.value("blackout") > 1e-6).any(axis=1).mean()
        print(f"{label}: mean {runs.mean / 1000:.0f} million, with a blackout in {blackouts:.0%} of the years")
    drought = result.policy.simulate(history=[None, *({"water": 0.6 * usual} for usual in USUAL_INFLOW[1:])])
    print(f"a year with 60% of the usual inflow costs {drought.mean / 1000:.0f} million")
    draw(policies, simulations).savefig(picture, dpi=110)
    return result, simulations


if __name__ == "__main__":
    main(*sys.argv[1:2])
