"""Gondzio, section 4: preconditioned conjugate gradients on Sen's telecommunication problem, ssn."""

from typing import Any

import numpy as np

from decomp.plot.style import dress, method_style, new_figure
from experiments.framework import (
    DEFAULT,
    PRINTED,
    Outcome,
    Session,
    experiment,
    public_case,
    reference_optimum,
    verdict,
)

# Scenarios, rows and columns (Table 1); iterations, and the mean and most PCG steps of a solve (Table 2).
PUBLISHED = [
    (1, 176, 885, 11, 28, 41),
    (2, 351, 1680, 12, 39, 62),
    (4, 701, 3270, 15, 50, 65),
    (8, 1401, 6450, 21, 61, 79),
    (10, 1751, 8040, 22, 67, 91),
    (20, 3501, 15990, 30, 98, 193),
    (30, 5251, 23940, 37, 223, 540),
    (40, 7001, 31890, 43, 240, 540),
    (50, 8751, 39840, 51, 256, 540),
    (60, 10501, 47790, 54, 264, 540),
    (70, 12251, 55740, 55, 293, 540),
    (80, 14001, 63690, 56, 309, 540),
]
VARIANTS: dict[str, dict[str, Any]] = {PRINTED: {"recurrence": "paper", "inexact": True}, DEFAULT: {}}
COMMON: dict[str, Any] = {"n_jobs": 1, "max_iter": 60}  # the paper took at most 56
ALPHAS = (1e-6, 1e-4, 1e-2, 0.1, 1.0)
SAMPLES = "The paper's scenarios were not published; these are seeded samples from ssn."


@experiment({"gondzio-table-1": "The sizes of Sen's problems"})
def sizes(session: Session) -> None:
    rows = []
    for scenarios, m, n, *_ in session.sizes(PUBLISHED, quick=4):
        p = public_case("smps", "ssn").read(scenarios=scenarios).problem
        rows.append(
            {
                "scenarios": scenarios,
                "rows": p.shape[0],
                "published rows": m,
                "columns with slacks": p.shape[1] + int(np.sum(p.row_lower < p.row_upper)),
                "published columns": n,
            }
        )
    same = sum((r["rows"], r["columns with slacks"]) == (r["published rows"], r["published columns"]) for r in rows)
    text = verdict(same == len(rows), "Sen's problem has these sizes", f"ssn has them in {same} of {len(rows)} lines")
    session.table("gondzio-table-1", rows, text, "A scenario has 795 columns, where the paper's text says 705.")


@experiment({"gondzio-table-2": "Solution statistics", "gondzio-figure-steps": "PCG steps over the iterations"})
def statistics(session: Session) -> None:
    rows, runs = [], {}
    for scenarios, _, _, iterations, mean, most in session.sizes(PUBLISHED, quick=4):
        model = public_case("smps", "ssn").read(scenarios=scenarios)
        optimum = reference_optimum(model)
        for name, options in VARIANTS.items():
            run = session.solve(f"{scenarios} scenarios, {name}", model, "pcg", optimum, **COMMON, **options)
            runs[scenarios, name] = run
            rows.append(
                {
                    "scenarios": scenarios,
                    "variant": name,
                    **_counts(run),
                    "published iterations": iterations,
                    "published mean steps": mean,
                    "published most steps": most,
                }
            )
    last = rows[-1]["scenarios"]
    few, many, default = (_mean_steps(runs[key]) for key in ((2, PRINTED), (last, PRINTED), (last, DEFAULT)))
    solved = [sum(run.ok for (_, kind), run in runs.items() if kind == name) for name in VARIANTS]
    evidence = (
        f"As printed, the method takes {few:.0f} steps a solve with 2 scenarios and {many:.0f} with {last}, where the "
        f"default takes {default:.0f}. Of {len(runs) // 2} problems, {solved[0]} reach 1e-6 as printed and "
        f"{solved[1]} by default"
    )
    note = (
        f"{SAMPLES} It asked for eight digits, and got four with 70 scenarios and three with 80. As printed, a "
        "solve that reaches the limit of steps is used as it is. Both variants weight the scenarios' barriers by their "
        f"probabilities, which the paper did not, and fail after {COMMON['max_iter']} iterations."
    )
    session.table("gondzio-table-2", rows, verdict(many > few, "the steps grow with the scenarios", evidence), note)
    peak = [record.inner_iterations for record in runs[last, PRINTED].result.history]
    caption = (
        f"PCG steps of all the solves of an iteration, with {last} scenarios. The paper saw them peak in the middle "
        f"and fall at the end. Its recurrence here first reaches its most, {max(peak)}, at iteration "
        f"{1 + np.argmax(peak)} of {len(peak)}, and takes {peak[-1]} in the last."
    )
    session.figure("gondzio-figure-steps", _draw_steps({name: runs[last, name] for name in VARIANTS}), caption)


@experiment({"gondzio-alpha": "The effect of alpha", "gondzio-figure-alpha": "The same, drawn"})
def alpha(session: Session) -> None:
    scenarios = 4 if session.quick else 20
    model = public_case("smps", "ssn").read(scenarios=scenarios)
    optimum, rows = reference_optimum(model), []
    steps: dict[str, dict[float, float]] = {name: {} for name in VARIANTS}
    for name, options in VARIANTS.items():
        for value in (0.0, *ALPHAS):
            run = session.solve(f"alpha {value:g}, {name}", model, "pcg", optimum, alpha=value, **COMMON, **options)
            rows.append({"variant": name, "alpha": value, **_counts(run)})
            if run.ok:
                steps[name][value] = run.result.info["pcg_steps"]
    best = {name: min(counts, key=counts.__getitem__, default=np.nan) for name, counts in steps.items()}
    evidence = f"The fewest steps come at {best[PRINTED]:g} as printed, and {best[DEFAULT]:g} by default"
    text = verdict(0.01 <= best[PRINTED] <= 0.1, "alpha between 0.01 and 0.1 converges best", evidence)
    session.table("gondzio-alpha", rows, text, f"{scenarios} scenarios. {SAMPLES}")
    session.figure("gondzio-figure-alpha", _draw_alpha(steps), f"PCG steps of a whole run, with {scenarios} scenarios.")


def _mean_steps(run: Outcome) -> float:
    return run.result.info["pcg_steps"] / run.result.info["pcg_solves"]


def _counts(run: Outcome) -> dict[str, Any]:
    return {
        "iterations": run.cell(run.result.iterations),
        "solves": int(run.result.info["pcg_solves"]),
        "mean steps": round(_mean_steps(run)),
        "most steps": int(run.result.info["most_pcg_steps"]),
        "seconds": run.seconds,
        "largest residual or gap": max(run.result.primal_residual, run.result.dual_residual, run.result.gap),
        "objective error": run.error,
    }


def _draw_steps(runs: dict[str, Outcome]) -> Any:
    figure = new_figure(6, 3.8)
    axes = figure.subplots()
    for variant, (name, run) in enumerate(runs.items()):
        steps = [record.inner_iterations for record in run.result.history]
        axes.semilogy(np.arange(len(steps)) + 1, steps, label=name, **method_style("pcg", variant))
    axes.set(xlabel="Interior-point iteration", ylabel="PCG steps")
    axes.legend(frameon=False)
    dress(axes)
    return figure


def _draw_alpha(steps: dict[str, dict[float, float]]) -> Any:
    figure = new_figure(6, 3.8)
    axes = figure.subplots()
    for variant, (name, counts) in enumerate(steps.items()):
        axes.plot(list(counts), list(counts.values()), label=name, **method_style("pcg", variant))
    axes.set_xscale("symlog", linthresh=ALPHAS[0])
    axes.set(xlabel="alpha", ylabel="PCG steps in all", yscale="log")
    axes.legend(frameon=False)
    dress(axes)
    return figure
