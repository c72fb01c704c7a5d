"""Gossis, section 6.7: the coordination drivers on random block-angular linear programs."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from decomp.models import THESIS_SIZES, thesis_blocks
from decomp.plot.history import draw_histories
from decomp.plot.style import new_figure
from experiments.framework import (
    DEFAULT,
    FAILED,
    PRINTED,
    Outcome,
    Session,
    all_or_some,
    experiment,
    published,
    reference_optimum,
    verdict,
)

DRIVERS: dict[str, tuple[str, dict[str, Any]]] = {
    "smoothed-penalty phi2": ("smoothed-penalty", {"function": "phi2"}),
    "smoothed-penalty phi1": ("smoothed-penalty", {"function": "phi1"}),
    "partial-inverse": ("partial-inverse", {}),
    "dqa": ("dqa", {}),
}
CENTRAL = "predictor-corrector"
PHI2, PHI1 = list(DRIVERS)[:2]
PAPER: dict[str, Any] = {"recurrence": "paper"}
MOST_ROUNDS = {DEFAULT: 3000, PRINTED: 500}
MOST_OUTER = 7  # in the thesis' table
THESIS_TOLERANCE = 1e-2
EXACT: dict[str, Any] = {"tol": 1e-6, "exact_history": True}
LEAST_GAIN = 1.2  # a ranking of smaller speed-ups is one of the clock's noise
LARGE = {"blocks": 8, "links": 20, "rows": 60, "columns": 120}  # enough work in a round for a second worker
FAMILIES = (
    "The blocks are dense, 5 by 10. The `thesis` cost is the sum of the rows, which makes every feasible point "
    "optimal; the `independent` cost is drawn at random for the same matrix. "
)
WHY_PHI2 = (
    "phi2 has its minimum at a violation of eps / 4, so its penalised solution misses a linking equation by about that "
    "much until eps has shrunk to the tolerance. That of phi1 misses it by only eps times its price over mu. The "
    "thesis gives the blocks' own solutions as a start to phi2 alone (section 6.7); here both functions get them."
)


class Key(NamedTuple):
    cost: str
    blocks: int
    links: int
    method: str
    settings: str


@experiment({"gossis-table-6.1": "The drivers compared", "gossis-table-6.2": "Sequential and parallel time"})
def drivers(session: Session) -> None:
    runs: dict[Key, Outcome] = {}
    parallel: dict[Key, Outcome] = {}
    rough: dict[Key, Outcome] = {}
    for cost, size in product(("thesis", "independent"), session.sizes(THESIS_SIZES, quick=1)):
        model = thesis_blocks(*size, independent_cost=cost == "independent")
        optimum, label = reference_optimum(model), f"{cost} cost, {size}"
        for name in DRIVERS:
            for settings in MOST_ROUNDS:
                key = Key(cost, *size, name, settings)
                runs[key] = _solve(session, label, model, optimum, key, n_jobs=1)
        runs[Key(cost, *size, CENTRAL, "")] = session.solve(label, model.problem, CENTRAL, optimum, **EXACT)
        for key in (Key(cost, *size, name, DEFAULT) for name in DRIVERS if cost == "thesis"):
            parallel[key] = _solve(session, label, model, optimum, key, n_jobs=2)
            printed = key._replace(settings=PRINTED)
            rough[printed] = _solve(session, label, model, optimum, printed, n_jobs=1, tol=THESIS_TOLERANCE)
    _comparison(session, runs, rough)

    if not session.quick:
        model = thesis_blocks(**LARGE, independent_cost=True)
        optimum = reference_optimum(model)
        for key in (Key("independent, large", LARGE["blocks"], LARGE["links"], name, DEFAULT) for name in DRIVERS):
            runs[key], parallel[key] = (_solve(session, "large", model, optimum, key, n_jobs) for n_jobs in (1, 2))
    _parallelism(session, {key: (runs[key], parallel[key]) for key in parallel})


def _solve(
    session: Session, label: str, model: Any, optimum: float, key: Key, n_jobs: int, tol: float = 1e-6
) -> Outcome:
    method, options = DRIVERS[key.method]
    options = options | {"max_iter": MOST_ROUNDS[key.settings], "n_jobs": n_jobs, "tol": tol}
    if key.settings == PRINTED and method == "smoothed-penalty":
        options |= PAPER | {"subsolver": CENTRAL}
    elif key.settings == PRINTED:
        options |= PAPER | {"subsolver": "dual-ascent", "subsolver_options": PAPER if key.cost == "thesis" else None}
    return session.solve(f"{label}, {key.settings}", model, method, optimum, 10 * tol, **options)


def _published(number: str, key: Key) -> dict[str, Any]:
    """The thesis' line for that size and method, if the cost is the thesis' too."""
    for line in published(f"gossis-{number}"):
        if ("thesis", line.pop("blocks"), line.pop("links"), line.pop("method")) == key[:4]:
            return {f"published {heading}": value for heading, value in line.items()}
    return {}


def _outer_iterations(run: Outcome) -> float | None:
    return run.result.info.get("penalty_updates", run.result.info.get("price_updates")) if run.ok else None


def _comparison(session: Session, runs: dict[Key, Outcome], rough: dict[Key, Outcome]) -> None:
    """`rough` has the thesis' own runs, which stop at its tolerance."""
    rows = []
    for key, run in runs.items():
        r = run.result
        coarse = rough.get(key)
        measured = {
            "rounds": run.cell(r.iterations),
            "outer iterations": _outer_iterations(run),
            "outer iterations to 0.01": coarse and coarse.cell(_thesis_count(coarse)),
            "inner iterations": sum(record.inner_iterations for record in r.history) or None if run.ok else None,
            "seconds": run.seconds if run.ok else None,
            "objective error": run.error,
        }
        rows.append(key._asdict() | measured | (_published("6.1", key) if key.settings != DEFAULT else {}))
    note = (
        "A round solves every block once. As printed, the subsolvers are the thesis' too: the predictor-corrector "
        "method for the smoothed penalty, and dual ascent for the others, which is itself as printed on the thesis' "
        "cost and preconditioned on the independent one. Outer iterations are updates of the penalty or the prices, "
        "which is what the thesis counts; for `partial-inverse` they are the rounds. The thesis stops within 0.01 of "
        "the known solution, and the column `to 0.01` has runs that stop at residuals and gap of that size. All "
        "other runs stop at 1e-6. They fail after "
        f"{MOST_ROUNDS[PRINTED]} rounds as printed or {MOST_ROUNDS[DEFAULT]} by default. The drivers count no "
        "operations: inner iterations and seconds stand in their place."
    )
    findings = " ".join([_second_function(runs), _few_iterations(rough), _central_is_faster(runs)])
    session.table("gossis-table-6.1", rows, findings, "\n\n".join([_each_driver(runs), WHY_PHI2, FAMILIES + note]))


def _rounds(run: Outcome) -> float:
    return run.result.iterations if run.ok else np.inf


def _thesis_count(run: Outcome) -> float:
    """The outer iterations, or the rounds of a driver that has none."""
    outer = _outer_iterations(run)
    return _rounds(run) if outer is None else outer


def _second_function(runs: dict[Key, Outcome]) -> str:
    pairs = [(run, runs[key._replace(method=PHI1)]) for key, run in runs.items() if key.method == PHI2]
    fewer, more = (sum(_rounds(pair[k]) < _rounds(pair[1 - k]) for pair in pairs) for k in (0, 1))
    claim = "its own penalty function phi2 needs far fewer iterations than phi1"
    evidence = f"Of {len(pairs)} pairs of runs, phi2 takes more rounds in {more} and fewer in {fewer}"
    return verdict(2 * fewer > len(pairs), claim, evidence)


def _few_iterations(rough: dict[Key, Outcome]) -> str:
    parts, sentences = [], []
    for name in DRIVERS:
        few = [_thesis_count(run) <= MOST_OUTER for key, run in rough.items() if key.method == name]
        parts += few
        sentences.append(f"{name} on {sum(few)} of {len(few)}")
    evidence = f"As printed, on its own problems and to its tolerance of 0.01, that is so for {', '.join(sentences)}"
    return verdict(all_or_some(parts), f"the drivers take at most {MOST_OUTER} outer iterations", evidence)


def _central_is_faster(runs: dict[Key, Outcome]) -> str:
    central = {key[:3]: run for key, run in runs.items() if key.method == CENTRAL}
    slower = [
        central[key[:3]].ok and (not run.ok or run.seconds > central[key[:3]].seconds)
        for key, run in runs.items()
        if key.method != CENTRAL
    ]
    evidence = f"It is faster than {sum(slower)} of {len(slower)} runs"
    return verdict(all_or_some(slower), "the predictor-corrector method beats them all", evidence)


def _each_driver(runs: dict[Key, Outcome]) -> str:
    """A small table of every run's rounds."""
    groups = list(product(("thesis", "independent"), (PRINTED, DEFAULT)))
    lines = [["Rounds, in the order of the sizes", *(f"{cost} cost, {settings}" for cost, settings in groups)]]
    lines.append(["---"] * len(lines[0]))
    for name in DRIVERS:
        cells = ([run for k, run in runs.items() if (k.method, k.cost, k.settings) == (name, *g)] for g in groups)
        lines.append([name, *(", ".join(str(_rounds(run)) if run.ok else FAILED for run in cell) for cell in cells)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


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
        "The settings are the defaults. Simulated time gives each block a processor, so that a step takes as long as "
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
        method: session.solve("default", model, method, optimum, max_iter=MOST_ROUNDS[DEFAULT], n_jobs=1, **EXACT)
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
        f"Default settings. Rounds to 1e-6: {counts}. A round of approximate-newton is an interior-point iteration. "
        "The errors are measured in every round, and the time includes that."
    )
    session.figure("gossis-figure-drivers", figure, caption)
