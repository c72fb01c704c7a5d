"""Birge and Tang, section 6: how the work of a projection grows with the number of scenarios."""

from typing import Any

import numpy as np

from decomp.models import capacity_expansion
from decomp.plot.style import dress, method_style, new_figure
from experiments.framework import Session, experiment, reference_optimum, verdict

SCENARIOS = (2, 4, 8, 16, 32, 64, 128, 256, 512)
LARGEST_DENSE = 32
PUBLISHED = {"block": "N^2", "dense": "N^3"}
NOTE = (
    "The paper has no experiments: its Theorem 2 gives the orders of growth. These are generated two-stage capacity "
    f"expansion models, on one worker. The dense QR stops at {LARGEST_DENSE} scenarios."
)


@experiment(
    {
        "birge-tang-growth": "Block QR against dense QR",
        "birge-tang-growth-figure": "Growth with the number of scenarios",
    }
)
def growth(session: Session) -> None:
    rows = []
    costs: dict[str, list[tuple[int, float, float]]] = {"block": [], "dense": []}
    for scenarios in session.sizes(SCENARIOS, quick=3):
        model = capacity_expansion(scenarios, regions=1, periods=2, emission_cap=None)
        optimum = reference_optimum(model)
        for qr in costs if scenarios <= LARGEST_DENSE else ["block"]:
            run = session.solve(f"{scenarios} scenarios, {qr}", model, "birge-tang", optimum, qr=qr, n_jobs=1)
            r = run.result
            operations = r.info["operations"] / r.info["factorisations"]
            seconds = (r.timings["factor"] + r.timings["solve"]) / r.info["factorisations"]
            if run.ok:
                costs[qr].append((scenarios, operations, seconds))
            rows.append(
                {
                    "scenarios N": scenarios,
                    "rows": model.problem.shape[0],
                    "QR": qr,
                    "iterations": run.cell(r.iterations),
                    "operations per projection": run.cell(operations),
                    "seconds per projection": run.cell(seconds),
                    "objective error": run.error,
                    "published order": PUBLISHED[qr],
                }
            )
    block, dense = (np.polyfit(logs[:, 0], logs[:, 1], 1)[0] for logs in (np.log(line[-3:]) for line in costs.values()))
    claim = "block QR takes at most of the order of N^2 operations, against N^3 for a dense factorisation"
    evidence = (
        f"Over the last three sizes they grow as N^{block:.2f}, with the carried columns compressed, and N^{dense:.2f}"
    )
    session.table("birge-tang-growth", rows, verdict(block <= 2 and dense > 2.5, claim, evidence), NOTE)
    session.figure("birge-tang-growth-figure", _draw(costs), "Operations and time of one projection.")


def _draw(costs: dict[str, list[tuple[int, float, float]]]) -> Any:
    figure = new_figure(9, 3.6)
    for column, (axes, label) in enumerate(zip(figure.subplots(1, 2), ("Operations", "Time (s)"), strict=True), 1):
        for variant, (qr, points) in enumerate(costs.items()):
            table = np.array(points)
            axes.loglog(table[:, 0], table[:, column], label=f"{qr} QR", **method_style("birge-tang", variant))
        axes.set(xlabel="Scenarios", ylabel=f"{label} per projection")
        axes.legend(frameon=False)
        dress(axes)
    return figure
