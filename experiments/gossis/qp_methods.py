"""Gossis, section 5.9: three methods on random quadratic programs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import qp
from decomp.models import random_qp
from decomp.plot.style import dress, method_style, new_figure
from experiments.framework import (
    DEFAULT,
    PRINTED,
    Outcome,
    Session,
    add_legend,
    all_or_some,
    experiment,
    published,
    reference_optimum,
    verdict,
)

CG, GL, UDA = "carpenter-shanno", "goldfarb-liu", "dual-ascent"
SHORT = {CG: "CG", GL: "GL", UDA: "UDA"}
VARIANTS = {0.166: {"gamma": 0.0, "delta": 0.5}, 0.023: {"gamma": 0.1, "delta": 0.1}, 1.5: {"gamma": 0.0, "delta": 0.5}}
PAPER: dict[str, Any] = {"recurrence": "paper"}
LIMITS: dict[str, Any] = {"tol": 5e-4, "max_iter": 20_000}
SETTINGS = {PRINTED: PAPER | LIMITS, DEFAULT: LIMITS}
ACCURACY = 1e-3
REPEATS = 9  # of a solve that is drawn against time; each iteration counts with its median
NOTE = (
    f"CG is `{CG}`, GL is `{GL}` and UDA is `{UDA}`, with the thesis' recurrences and constants unless the column says "
    "default. The problems are generated after its description, with half as many rows as columns. The tolerance is "
    "its 5e-4, but on the residuals too. Operations are the arithmetic of the factorisations, solves, products, "
    "conjugate gradients and median searches that were made, plus 30 for each row and column in an iteration. Like "
    "MATLAB's counter they leave comparisons out, but the published ones include the work on zeros in the dense tables."
)


class Table(NamedTuple):
    """The claim is that `winner(columns, density)` takes the fewest operations."""

    title: str
    hessian_density: float | None  # None is the identity
    claim: str
    winner: Callable[[int, float], str]
    note: str = ""


def _sparse_winner(columns: int, density: float) -> str:
    return UDA if density == 0.5 or (columns >= 50 and density > 0.03) else GL


def _by_size(columns: int, density: float) -> str:
    return GL if columns == 10 else CG


BY_SIZE = "GL is the cheaper at 10 columns, and CG on larger problems"
TABLES = {
    "5.1": Table("Separable dense QPs", None, "UDA is the cheapest", lambda columns, density: UDA),
    "5.2": Table(
        "Separable sparse QPs",
        None,
        "GL is the cheapest on very sparse or small problems, and UDA on denser or larger ones",
        _sparse_winner,
        "Five of CG's published counts at 10 and 20 columns contradict the thesis' own column of counts over n^3.",
    ),
    "5.3": Table("Non-separable dense QPs", 0.6, "CG is cheaper than GL", lambda columns, density: CG),
    "5.4": Table("Non-separable sparse QPs, Q 60% dense", 0.6, BY_SIZE, _by_size),
    "5.5": Table("Non-separable sparse QPs, Q 30% dense", 0.3, BY_SIZE, _by_size),
    "5.6": Table("Non-separable sparse QPs, Q 12% dense", 0.12, "GL is cheaper than CG", lambda columns, density: GL),
}
FIGURES = {None: ("5.2", "5.3", "5.4"), 0.6: ("5.5", "5.6", "5.7")}
AXES = ("Iteration", "Time (ms)", "Operations")

Runs = dict[tuple[str, str], Outcome]  # by method and settings


def _problem(columns: int, density: float, hessian_density: float | None) -> qp.Problem:
    shape: dict[str, Any] = {"separable": True} if hessian_density is None else {"hessian_density": hessian_density}
    return random_qp(columns // 2, columns, density=density, **shape)


def _solve(session: Session, problem: qp.Problem, methods: list[str]) -> Runs:
    optimum, label = reference_optimum(problem), f"n={problem.shape[1]}"
    return {
        (method, name): session.solve(f"{label}, {name}", problem, method, optimum, ACCURACY, **options)
        for method in methods
        for name, options in SETTINGS.items()
    }


def _operations(run: Outcome) -> float:
    return run.result.info["flops"] if run.ok else np.inf


def _failures(runs: list[Outcome]) -> str:
    failed = sum(not run.ok for run in runs)
    return f". Failed runs: {failed} of {len(runs)}" if failed else ""


def _compare(session: Session, number: str, table: Table) -> None:
    everything: list[Outcome] = []
    rows, agree = [], {PRINTED: 0, DEFAULT: 0}
    for line in published(f"gossis-{number}"):
        columns, density = line.pop("columns"), line.pop("density")
        if session.quick and columns > 20:
            continue
        runs = _solve(session, _problem(columns, density, table.hessian_density), list(line))
        row: dict[str, Any] = {"columns": columns, "density": density}
        for method, flops in line.items():
            name, thesis, default = SHORT[method], runs[method, PRINTED], runs[method, DEFAULT]
            row[f"{name} iterations"] = thesis.cell(thesis.result.iterations)
            row[f"{name} seconds"] = thesis.cell(thesis.seconds)
            row[f"{name} operations"] = thesis.cell(_operations(thesis))
            row[f"published {name} operations"] = flops
            row[f"default {name} operations"] = default.cell(_operations(default))
        ratio = _operations(runs[GL, PRINTED]) / _operations(runs[CG, PRINTED])
        row |= {"GL / CG": ratio if 0 < ratio < np.inf else None, "published GL / CG": line[GL] / line[CG]}
        rows.append(row | {"largest objective error": max(run.error for run in runs.values())})
        everything += runs.values()
        for settings in agree:
            cost = {method: _operations(runs[method, settings]) for method in line}
            agree[settings] += cost[table.winner(columns, density)] == min(cost.values()) < np.inf
    evidence = (
        f"By operations, that is so on {agree[PRINTED]} of {len(rows)} problems as printed, and on "
        f"{agree[DEFAULT]} with the defaults{_failures(everything)}"
    )
    holds = all_or_some([agree[PRINTED] > len(rows) / 3, agree[PRINTED] >= 0.8 * len(rows)])
    session.table(f"gossis-table-{number}", rows, verdict(holds, table.claim, evidence), f"{NOTE} {table.note}".strip())


@experiment({"gossis-table-5.7": "Small non-separable QPs"})
def small(session: Session) -> None:
    lines = {(line.pop("hessian density"), line.pop("method")): line for line in published("gossis-5.7")}
    rows, parts = [], []
    for density in dict.fromkeys(density for density, _ in lines):
        runs = _solve(session, _problem(10, 0.14, density), [UDA, CG, GL])
        for (method, settings), run in runs.items():
            row = {"density of Q": density, "method": method, "settings": settings} | _measures(run)
            rows.append(row | _theirs(lines[density, method] if settings == PRINTED else {}))
        thesis = {method: runs[method, PRINTED] for method in SHORT}
        fewest, slowest = min(thesis.values(), key=_operations), max(thesis.values(), key=lambda run: run.seconds)
        parts.append([run is thesis[UDA] and run.ok for run in (fewest, slowest)])
    fewest, slowest = np.sum(parts, axis=0)
    claim = "UDA takes the fewest operations, and yet the most time"
    evidence = f"It has the fewest on {fewest} of {len(parts)} problems, and is the slowest on {slowest}"
    note = (
        " The thesis' text says five variables, but its counts are those of 5 rows and 10 columns in Table 5.3, which "
        "is the size here. It applies UDA with no transformation; `dual-ascent` always makes Q separable first."
    )
    session.table("gossis-table-5.7", rows, verdict(all_or_some(np.ravel(parts)), claim, evidence), NOTE + note)


@experiment(
    {
        "gossis-table-5.8": "Three variants of Goldfarb and Liu's method, separable",
        "gossis-table-5.9": "Three variants of Goldfarb and Liu's method, non-separable",
    }
)
def variants(session: Session) -> None:
    repeated = " Two published iteration counts at 20 columns repeat those at 10, and do not fit their operations."
    for number, hessian_density, note in (("5.8", None, ""), ("5.9", 0.6, repeated)):
        rows, runs = [], {sigma: list[Outcome]() for sigma in VARIANTS}
        for line in session.sizes(published(f"gossis-{number}"), quick=3):
            columns, sigma = line.pop("columns"), line.pop("sigma")
            options: dict[str, Any] = {"sigma": sigma, **VARIANTS[sigma]}
            problem, label = _problem(columns, 1.0, hessian_density), f"n={columns}, sigma={sigma}"
            run = session.solve(label, problem, GL, None, ACCURACY, **options, **SETTINGS[PRINTED])
            runs[sigma].append(run)
            rows.append({"columns": columns} | options | _measures(run) | _theirs(line))
        first, second, third = (sum(run.result.iterations for run in line) for line in runs.values())
        everything = [run for line in runs.values() for run in line]
        claim = "sigma = 1.5 takes over 10 times fewer iterations than 0.166, and over 70 times fewer than 0.023"
        evidence = f"The factors are {first / third:.1f} and {second / third:.1f}{_failures(everything)}"
        parts = [third < min(first, second), first > 10 * third, second > 70 * third]
        holds = all(run.ok for run in runs[1.5]) and all_or_some(parts)
        session.table(f"gossis-table-{number}", rows, verdict(holds, claim, evidence), NOTE + note)


def _measures(run: Outcome) -> dict[str, Any]:
    values = {"iterations": run.result.iterations, "seconds": run.seconds, "operations": _operations(run)}
    return {heading: run.cell(value) for heading, value in values.items()} | {"objective error": run.error}


def _theirs(line: dict[str, Any]) -> dict[str, Any]:
    return {f"published {heading.replace('flops', 'operations')}": value for heading, value in line.items()}


@experiment(
    {
        f"gossis-figure-{number}": f"A {'non-' * bool(density)}separable QP: the objective against {axis}"
        for density, numbers in FIGURES.items()
        for number, axis in zip(numbers, ("iterations", "time", "operations"), strict=True)
    }
)
def convergence(session: Session) -> None:
    for hessian_density, numbers in FIGURES.items():
        problem = _problem(20, 0.14, hessian_density)
        optimum, runs = reference_optimum(problem), _solve(session, problem, list(SHORT))
        repeats = 1 if session.quick else REPEATS
        curves = {key: _curve(problem, optimum, run, SETTINGS[key[1]], repeats) for key, run in runs.items()}
        title = f"{'Non-separable' if hessian_density else 'Separable'} QP, 10 by 20, A 14% dense"
        for axis, number in enumerate(numbers):
            ends = {SHORT[m]: curves[m, PRINTED][-1, axis] for m in SHORT if runs[m, PRINTED].ok}
            order = ", ".join(sorted(ends, key=ends.__getitem__))
            caption = f"The distance from the optimum. As printed, the methods finish in the order {order}."
            figure = _draw(curves, runs, axis, title)
            caption += add_legend(figure, figure.axes, 3)
            caption += " By default CG and GL aim at the same Newton steps, and differ in how they find them."
            session.figure(f"gossis-figure-{number}", figure, caption)


def _curve(problem: qp.Problem, optimum: float, run: Outcome, options: dict[str, Any], repeats: int) -> Any:
    """Iteration, time, operations and error at up to 25 iterates. A history has no operations, so reruns count them."""
    history = run.result.history
    histories = (qp.solve(problem, run.result.method, **options).history for _ in range(repeats))
    times = np.cumsum(np.median([np.diff([0.0, *(r.time for r in again)]) for again in histories], axis=0))
    points = []
    for k in np.unique(np.geomspace(1, len(history), 25).round().astype(int)).tolist():
        flops = qp.solve(problem, run.result.method, **{**options, "max_iter": k}).info["flops"]
        error = abs(history[k - 1].objective - optimum) / (1 + abs(optimum))
        points.append((k, 1000 * times[k - 1], flops, max(error, 1e-10)))
    return np.array(points)


def _draw(curves: dict[tuple[str, str], Any], runs: Runs, axis: int, title: str) -> Any:
    figure = new_figure(9, 4.2)
    panels = dict(zip(SETTINGS, figure.subplots(1, 2, sharex=True, sharey=True), strict=True))
    for (method, settings), curve in curves.items():
        label = f"{method}, {settings}" + " (failed)" * (not runs[method, settings].ok)
        panels[settings].semilogy(
            curve[:, axis], curve[:, -1], label=label, **method_style(method, settings == PRINTED)
        )
    for settings, axes in panels.items():
        axes.set(xlabel=AXES[axis], ylabel="Relative error of the objective", title=settings.capitalize())
        axes.set_xscale("linear" if "Time" in AXES[axis] else "log")
        axes.label_outer()
        dress(axes)
    figure.suptitle(title)
    return figure


def _experiment(number: str) -> Any:
    table = TABLES[number]
    return experiment({f"gossis-table-{number}": table.title})(lambda session: _compare(session, number, table))


separable_dense, separable_sparse, dense, sparse_60, sparse_30, sparse_12 = map(_experiment, TABLES)
