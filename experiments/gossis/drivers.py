"""Gossis, section 6.7: the coordination drivers on random block-angular linear programs."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from decomp.models import THESIS_SIZES, thesis_blocks
from decomp.plot.history import draw_histories
from decomp.plot.style import new_figure
from experiments.framework import Outcome, Session, all_or_some, experiment, published, reference_optimum, verdict

DRIVERS: dict[str, tuple[str, dict[str, Any]]] = {
    "smoothed-penalty phi2": ("smoothed-penalty", {"function": "phi2"}),
    "smoothed-penalty phi1": ("smoothed-penalty", {"function": "phi1"}),
    "partial-inverse": ("partial-inverse", {}),
    "dqa": ("dqa", {}),
}
CENTRAL = "predictor-corrector"
MOST_ROUNDS = {"adaptive": 3000, "paper": 500}
THESIS_TOLERANCE = 1e-2
LEAST_GAIN = 1.2  # a ranking of smaller speed-ups is one of the clock's noise
LARGE = {"blocks": 8, "links": 20, "rows": 60, "columns": 120}  # enough work in a round for a second worker
FAMILIES = (
    "The blocks are dense, 5 by 10. The `thesis` cost is the sum of the rows, which makes every feasible point "
    "optimal; the `independent` cost is drawn at random for the same matrix. "
)


class Key(NamedTuple):
    cost: str
    blocks: int
    links: int
    method: str
    recurrence: str


@experiment({"gossis-table-6.1": "The drivers compared", "gossis-table-6.2": "Sequential and parallel time"})
def drivers(session: Session) -> None:
    runs: dict[Key, Outcome] = {}
    parallel: dict[Key, Outcome] = {}
    for cost, size in product(("thesis", "independent"), session.sizes(THESIS_SIZES, quick=1)):
        model = thesis_blocks(*size, independent_cost=cost == "independent")
        optimum, label = reference_optimum(model), f"{cost} cost, {size}"
        for name in DRIVERS:
            for recurrence in MOST_ROUNDS:
                key = Key(cost, *size, name, recurrence)
                runs[key] = _solve(session, label, model, optimum, key, n_jobs=1)
        runs[Key(cost, *size, CENTRAL, "")] = session.solve(label, model.problem, CENTRAL, optimum, tol=1e-6)
        for key in (Key(cost, *size, name, "adaptive") for name in DRIVERS if cost == "thesis"):
            parallel[key] = _solve(session, label, model, optimum, key, n_jobs=2)
    _comparison(session, runs)

    if not session.quick:
        model = thesis_blocks(**LARGE, independent_cost=True)
        optimum = reference_optimum(model)
        for key in (Key("independent, large", LARGE["blocks"], LARGE["links"], name, "adaptive") for name in DRIVERS):
            runs[key], parallel[key] = (_solve(session, "large", model, optimum, key, n_jobs) for n_jobs in (1, 2))
    _parallelism(session, {key: (runs[key], parallel[key]) for key in parallel})


def _solve(session: Session, label: str, model: Any, optimum: float, key: Key, n_jobs: int) -> Outcome:
    method, options = DRIVERS[key.method]
    options = options | {"recurrence": key.recurrence, "max_iter": MOST_ROUNDS[key.recurrence], "n_jobs": n_jobs}
    return session.solve(f"{label}, {key.recurrence}", model, method, optimum, **options)


def _published(number: str, key: Key) -> dict[str, Any]:
    """The thesis' line for that size and method, if the cost is the thesis' too."""
    for line in published(f"gossis-{number}"):
        if ("thesis", line.pop("blocks"), line.pop("links"), line.pop("method")) == key[:4]:
            return {f"published {heading}": value for heading, value in line.items()}
    return {}


def _comparison(session: Session, runs: dict[Key, Outcome]) -> None:
    rows = []
    for key, run in runs.items():
        r = run.result
        rough = [h.iteration for h in r.history if max(h.primal_residual, h.dual_residual, h.gap) <= THESIS_TOLERANCE]
        measured = {
            "rounds": run.cell(r.iterations),
            "rounds to 0.01": min(rough, default=None),
            "outer iterations": r.info.get("penalty_updates", r.info.get("price_updates")) if run.ok else None,
            "inner iterations": sum(record.inner_iterations for record in r.history) or None if run.ok else None,
            "seconds": run.seconds if run.ok else None,
            "objective error": run.error,
        }
        rows.append(key._asdict() | measured | (_published("6.1", key) if key.recurrence != "adaptive" else {}))
    sentences, few = [], []
    for cost, recurrence in product(("thesis", "independent"), ("paper", "adaptive")):
        group = [row for row in rows if (row["cost"], row["recurrence"]) == (cost, recurrence)]
        solved = [row for row in group if row["seconds"] is not None]
        few += [row in solved and (row["outer iterations"] or row["rounds"]) <= 7 for row in group]
        median = f", in a median of {np.median([row['rounds'] for row in solved]):.0f} rounds" if solved else ""
        sentences.append(f"{cost} cost, {recurrence} recurrence: {len(solved)} of {len(group)} solved{median}")
    central = {key[:3]: run for key, run in runs.items() if key.method == CENTRAL}
    slower = [
        central[key[:3]].ok and (not run.ok or run.seconds > central[key[:3]].seconds)
        for key, run in runs.items()
        if key.method != CENTRAL
    ]
    claim = "the drivers take at most 7 iterations, and yet the predictor-corrector method beats them all"
    evidence = (
        f"{sum(few)} of {len(few)} runs take so few outer iterations, and it is faster than {sum(slower)}. With the "
        + "; ".join(sentences)
    )
    note = (
        "A round solves every block once, by the driver's default subsolver. Outer iterations are updates of the "
        "penalty or the prices, which is what the thesis counts; for `partial-inverse` they are the rounds. The thesis "
        "stops within 0.01 of the known solution. These runs stop at residuals and gap of 1e-6, or fail after "
        f"{MOST_ROUNDS['paper']} rounds of the `paper` recurrence or {MOST_ROUNDS['adaptive']} of the default, "
        "`adaptive`. The drivers count no operations: inner iterations and seconds stand in their place."
    )
    session.table(
        "gossis-table-6.1", rows, verdict(all_or_some([all(few), all(slower)]), claim, evidence), FAMILIES + note
    )


def _parallelism(session: Session, runs: dict[Key, tuple[Outcome, Outcome]]) -> None:
    rows, ratios, real = [], {}, []
    for key, (one, two) in runs.items():
        sequential, simulated = (
            one.result.info.get(f"{kind}_time", np.nan) for kind in ("sequential", "simulated_parallel")
        )
        row = dict(zip(Key._fields[:4], key, strict=False))
        row |= {"sequential seconds": one.cell(sequential), "simulated parallel seconds": one.cell(simulated)}
        row |= {"ratio": one.cell(sequential / simulated), "seconds with n_jobs=2": two.cell(two.seconds)}
        row["workers used"] = two.result.info.get("shares")
        row["real ratio"] = one.seconds / two.seconds if one.ok and two.ok and row["workers used"] != 1 else None
        rows.append(row | _published("6.2", key))
        if one.ok and key.cost == "thesis":
            ratios[key] = sequential / simulated
        if row["real ratio"]:
            real.append(f"{key.method} {row['ratio']:.2f} and {row['real ratio']:.2f}")

    def mean(method: str, blocks: int | None = None) -> float:
        chosen = [ratio for key, ratio in ratios.items() if key.method == method and blocks in (None, key.blocks)]
        return sum(chosen) / len(chosen) if chosen else np.nan

    fewest, most = min(key.blocks for key in runs), max(key.blocks for key in runs)
    ranking = mean("dqa") > mean("partial-inverse"), mean("partial-inverse") > max(map(mean, list(DRIVERS)[:2]))
    growth = [mean(method, most) > mean(method, fewest) for method in ("dqa", "partial-inverse") if most > fewest]
    holds = max(map(mean, DRIVERS)) >= LEAST_GAIN and all_or_some([*ranking, *growth])
    claim = (
        "simulated parallelism helps dqa most and the penalty least, and dqa and partial-inverse gain with the blocks"
    )
    evidence = "Mean ratios at the thesis' sizes: " + ", ".join(f"{name} {mean(name):.2f}" for name in DRIVERS)
    evidence += f". With large blocks, simulated and on two real workers: {', '.join(real)}" if real else ""
    note = (
        "The recurrence is the default. Simulated time gives each block a processor, so that a step takes as long as "
        "its slowest block. Real time is on two joblib workers, but a driver keeps blocks as small as the thesis' on "
        f"one, so the last lines have blocks of {LARGE['rows']} by {LARGE['columns']}."
    )
    session.table("gossis-table-6.2", rows, verdict(holds, claim, evidence), FAMILIES + note)


@experiment({"gossis-figure-drivers": "Convergence of the four drivers on one problem"})
def convergence(session: Session) -> None:
    blocks, links = (4, 2) if session.quick else (8, 20)
    model = thesis_blocks(blocks, links, independent_cost=True)
    optimum = reference_optimum(model)
    runs = {
        method: session.solve("default", model, method, optimum, max_iter=MOST_ROUNDS["adaptive"], n_jobs=1)
        for method in ("dqa", "partial-inverse", "smoothed-penalty", "approximate-newton")
    }
    figure = new_figure(9, 4.2)
    rounds, seconds = figure.subplots(1, 2, sharey=True)
    for axes, against in ((rounds, "iteration"), (seconds, "time")):
        lines = draw_histories(axes, [run.result for run in runs.values()], against)
    rounds.set(xlabel="Round", ylabel="Largest relative residual or gap", ylim=(1e-9, None))
    seconds.label_outer()
    labels = [method + " (failed)" * (not run.ok) for method, run in runs.items()]
    figure.legend(lines, labels, loc="outside lower center", ncols=4, frameon=False, handlelength=3)
    figure.suptitle(f"{blocks} blocks of 5 by 10, {links} linking rows, independent cost")
    counts = ", ".join(f"{method} {run.cell(run.result.iterations)}" for method, run in runs.items())
    caption = (
        f"Default settings. Rounds to 1e-6: {counts}. A round of approximate-newton is an interior-point iteration."
    )
    session.figure("gossis-figure-drivers", figure, caption)
