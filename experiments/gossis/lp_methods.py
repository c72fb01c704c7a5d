"""Gossis, chapter 4: four interior-point methods on four families of linear programs."""

from collections.abc import Callable
from math import comb
from typing import Any, NamedTuple

import numpy as np

import qp
from decomp import models
from decomp.plot.style import dress, method_style, new_figure
from experiments.framework import Outcome, Session, experiment, reference_optimum, verdict

KR = "karmarkar-ramakrishnan"
KR_DUAL: dict[str, Any] = {
    "start": "paper",
    "step": 0.9,
    "centring": "paper",
    "bound": 20,
    "linear_solver": "pcg",
    "preconditioner": "none",
}
THESIS: dict[str, dict[str, Any]] = {  # the constants of appendix D
    "barnes": {"start": "paper", "step": 0.9999},
    "andersen": {"start": "paper", "step": 0.99999},
    "predictor-corrector": {},
    KR: {**KR_DUAL, "switch": 5e-7},
}
LIMITS: dict[str, Any] = {"tol": 5e-7, "max_iter": 300}
NOTE = (
    "The tolerance is the thesis' 5e-7, but on the relative residuals too, not on the gap alone; the limit is 300 "
    "iterations. `thesis` settings are the start and constants of its appendix D, whose steps go almost to the "
    "boundary and can jam there. The predictor-corrector method is this project's default one. It counts only "
    "the operations of its factorisations, which have a column of their own. "
    "The published seconds are those of a 1995 workstation."
)


class Family(NamedTuple):
    """`published` has the iterations and seconds of the four methods by size; `shown` is the size that is plotted."""

    title: str
    table: str
    figures: tuple[str, str]
    make: Callable[[int], qp.Problem]
    shown: int
    winner: str
    published: dict[int, list[tuple[int | str, float]]]
    note: str = ""


# fmt: off
FAMILIES = [
    Family("Hilbert problems", "4.2", ("4.1", "4.2"), models.hilbert, 50, "barnes", {
        10: [(9, 0.41), (16, 0.39), (6, 0.57), (33, 4.92)], 20: [(9, 1.04), (17, 0.89), (7, 1.81), (31, 9.145)],
        30: [(12, 2.03), (19, 1.87), (7, 3.38), (49, 24.54)], 40: [(11, 3.81), (22, 3.82), (8, 6.96), (32, 24.21)],
        50: [(12, 6.12), (28, 7.62), (7, 10.49), (43, 45.37)], 100: []},
        "The thesis' start for Barnes' method, all ones, has the optimal x of this family."),
    Family("Klee-Minty problems", "4.3", ("4.3", "4.4"), models.klee_minty, 50, "andersen", {
        10: [(13, 0.58), (12, 0.29), (11, 1.36), (54, 4.06)], 20: [(14, 1.23), (15, 0.69), (13, 4.46), (70, 10.28)],
        30: [(14, 2.13), (15, 1.23), (13, 9.45), (39, 6.13)], 40: [(14, 3.68), (15, 2.09), (13, 18.57), (59, 18.84)],
        50: [(14, 4.9), (15, 3.16), (13, 30.11), (52, 19.63)], 100: []}),
    Family("Linear ordering problems", "4.5", ("4.5", "4.6"), models.linear_ordering, 6, "andersen", {
        3: [(13, 0.4), (12, 0.23), (8, 0.68), (47, 3.54)], 4: [(13, 1.08), (14, 0.48), (7, 1.47), (41, 4.79)],
        5: [(14, 2.62), (15, 0.87), (9, 6.15), (41, 9.15)], 6: [(13, 5.59), (16, 1.86), (8, 17.2), (49, 16.69)],
        7: [(14, 15.6), (17, 3.63), (9, 32.73), (46, 27.92)], 8: [(15, 35.87), (15, 6.74), (9, 70.42), (49, 51.42)],
        9: [(15, 77.29), (17, 16.29), (9, 185.88), (47, 71.9)]},
        "The gains are random, as in appendix G: the printed objective is constant."),
    Family("Random dense problems", "4.6", ("4.7", "4.8"), lambda n: models.random_lp(n, n), 50, "barnes", {
        10: [(2, 0.19), (23, 1.09), (3, 0.49), ("133*", 36.6)], 20: [(2, 0.62), (22, 3.77), (3, 1.68), ("63*", 48.475)],
        30: [(2, 1.51), (22, 9.94), (3, 4.55), ("69*", 122.69)], 40: [(2, 3.1), (19, 17.56), (3, 8.14), ("86*", 275.5)],
        50: [(2, 6.16), (22, 34.34), (3, 14.43), ("56*", 259.45)]},
        "The thesis' text and listing disagree on the shape; these have n inequalities in n columns, or 2n with "
        "slacks. A star marks a published run that was not optimal."),
]
# Table 4.1: iterations of the dual phase on the dual problem, and of both phases on the primal.
PHASES = {10: (33, 145, 26), 20: (31, 90, 26), 30: (49, 34, 26), 40: (32, 26, 26), 50: (43, 22, 26), 100: (51, 38, 26)}
# Table 4.4: constraints, and nonzeros with slacks.
ORDERING = {3: (8, 29), 4: (20, 74), 5: (40, 150), 6: (70, 265), 7: (112, 427), 8: (168, 644), 9: (240, 924)}
# fmt: on

Runs = dict[tuple[str, str], dict[int, Outcome]]  # by method and settings, then by size


@experiment({"gossis-table-4.1": "Karmarkar and Ramakrishnan's method on Hilbert problems, with one phase and two"})
def phases(session: Session) -> None:
    rows, savings = [], []
    for n in session.sizes(list(PHASES), quick=2):
        p = models.hilbert(n)
        dual, optimum = qp.Problem(p.row_lower, p.A.T, row_upper=p.c, maximize=True), p.c.sum()
        one = session.solve(f"dual of n={n}", dual, KR, optimum, **KR_DUAL, **LIMITS)
        two = session.solve(f"n={n}", p, KR, optimum, **THESIS[KR], **LIMITS)
        row: dict[str, Any] = {"n": n}
        counts = ((one, "dual", "dual phase only"), (two, "dual", "dual phase"), (two, "primal", "primal phase"))
        for (run, phase, heading), published in zip(counts, PHASES[n], strict=True):
            row |= {heading: run.cell(run.result.info[f"{phase}_iterations"]), f"published {heading}": published}
        operations = [run.result.info["operations"] for run in (one, two)]
        rows.append(
            row | {"operations, one phase": one.cell(operations[0]), "operations, two": two.cell(operations[1])}
        )
        savings.append(one.ok and (not two.ok or operations[0] < operations[1]))
    claim = "the dual phase alone, on the dual problem, usually takes fewer operations than both phases"
    finding = verdict(2 * sum(savings) > len(savings), claim, f"It does at {sum(savings)} of {len(savings)} sizes")
    session.table("gossis-table-4.1", rows, finding, "The phases' columns count iterations. " + NOTE)


@experiment({"gossis-table-4.4": "Sizes of the linear ordering problems"})
def ordering_sizes(session: Session) -> None:
    rows, agree = [], True
    for n, published in ORDERING.items():
        A = models.linear_ordering(n).A
        padded = A.shape[0] + comb(n, 2), A.nnz + A.shape[0] + 4 * comb(n, 2)
        agree &= padded == published
        headings = (
            "n",
            "columns",
            "rows",
            "nonzeros",
            "padded rows",
            "padded nonzeros",
            "published rows",
            "published nonzeros",
        )
        rows.append(dict(zip(headings, (n, A.shape[1], A.shape[0], A.nnz, *padded, *published), strict=True)))
    evidence = "Its listing pads them with a redundant row of three entries for each pair, and a slack in every row"
    session.table("gossis-table-4.4", rows, verdict(agree, "the problems have the stated sizes", evidence))


def _compare(session: Session, family: Family) -> None:
    rows: list[dict[str, Any]] = []
    runs: Runs = {}
    for n in session.sizes(list(family.published), quick=2):
        problem = family.make(n)
        optimum = reference_optimum(problem)
        for k, (method, thesis) in enumerate(THESIS.items()):
            for settings, options in _variants(thesis):
                run = session.solve(f"n={n}, {settings}", problem, method, optimum, **options, **LIMITS)
                runs.setdefault((method, settings), {})[n] = run
                info = run.result.info
                factoring = info["factor_flops"] * info.get("factorisations", 0) if "factor_flops" in info else None
                measured = run.result.iterations, info.get("operations"), factoring, run.seconds
                published = family.published[n][k] if family.published[n] and options == thesis else (None, None)
                values = n, method, settings, *map(run.cell, measured), run.error, *published
                headings = (
                    "n",
                    "method",
                    "settings",
                    "iterations",
                    "operations",
                    "factorisation operations",
                    "seconds",
                    "objective error",
                )
                rows.append(dict(zip((*headings, "published iterations", "published seconds"), values, strict=True)))
    session.table(f"gossis-table-{family.table}", rows, _finding(family, runs), f"{NOTE} {family.note}".strip())
    shown = min(family.shown, n)
    caption = f"The distance of the objective from the optimum at n = {shown}."
    session.figure(f"gossis-figure-{family.figures[0]}", _objectives(family, runs, shown), caption)
    caption = "Operations and time against size. Failed runs are left out."
    session.figure(f"gossis-figure-{family.figures[1]}", _costs(family, runs), caption)


def _variants(thesis: dict[str, Any]) -> list[tuple[str, dict[str, Any]]]:
    return [("thesis", thesis), ("default", {})] if thesis else [("default", {})]


def _finding(family: Family, runs: Runs) -> str:
    """Judges the winner by the operations of the default settings, with which the methods finish."""
    total = {
        method: sum(run.result.info["operations"] if run.ok else np.inf for run in runs[method, "default"].values())
        for method in THESIS
        if THESIS[method]
    }
    failures = {
        settings: [not run.ok for (_, kind), line in runs.items() if kind == settings for run in line.values()]
        for settings in ("thesis", "default")
    }
    evidence = "Millions of operations with default settings: " + ", ".join(
        f"{m} {t / 1e6:.2g}" for m, t in total.items()
    )
    evidence += ". Failed runs: " + ", ".join(f"{sum(f)} of {len(f)} with {s} settings" for s, f in failures.items())
    first, last = total[family.winner] == min(total.values()), total[KR] == max(total.values())
    claim = f"of the affine methods, {family.winner} is the cheapest and {KR} the dearest"
    return verdict(first if first == last else None, claim, evidence)


def _objectives(family: Family, runs: Runs, n: int) -> Any:
    optimum = reference_optimum(family.make(n))
    figure = new_figure(9, 4.2)
    panels = dict(zip(("thesis", "default"), figure.subplots(1, 2, sharey=True), strict=True))
    for (method, settings), line in runs.items():
        errors = [max(abs(record.objective - optimum) / (1 + abs(optimum)), 1e-12) for record in line[n].result.history]
        label = f"{method}, {settings}" + " (failed)" * (not line[n].ok)
        style = method_style(method, settings == "thesis")
        panels[settings].semilogy(
            range(1, len(errors) + 1), errors, label=label, markevery=1 + len(errors) // 25, **style
        )
    for settings, axes in panels.items():
        axes.set(xlabel="Iteration", ylabel="Relative error of the objective", title=f"{settings.title()} settings")
        axes.label_outer()
    return _finished(figure, f"{family.title}, n = {n}", list(panels.values()), list(panels.values()))


def _costs(family: Family, runs: Runs) -> Any:
    figure = new_figure(9, 4.2)
    operations, seconds = figure.subplots(1, 2)
    for (method, settings), line in runs.items():
        style = method_style(method, settings == "thesis") | {"label": f"{method}, {settings}"}
        counts = [run.result.info.get("operations", np.nan) if run.ok else np.nan for run in line.values()]
        operations.semilogy(list(line), counts, **style)
        seconds.semilogy(list(line), [run.seconds if run.ok else np.nan for run in line.values()], **style)
    operations.set(xlabel="n", ylabel="Operations")
    seconds.set(xlabel="n", ylabel="Time (s)")
    return _finished(figure, family.title, [operations, seconds], [seconds])


def _finished(figure: Any, title: str, panels: list[Any], labelled: list[Any]) -> Any:
    for axes in panels:
        dress(axes)
        axes.xaxis.get_major_locator().set_params(integer=True)
    lines = sorted((line for axes in labelled for line in axes.lines), key=lambda line: line.get_label())
    figure.legend(handles=lines, loc="outside lower center", ncols=4, frameon=False, fontsize="small", handlelength=3)
    figure.suptitle(title)
    return figure


def _experiment(family: Family) -> Any:
    titles = {
        f"gossis-table-{family.table}": family.title,
        f"gossis-figure-{family.figures[0]}": f"{family.title}: the objective by iteration",
        f"gossis-figure-{family.figures[1]}": f"{family.title}: cost against size",
    }
    return experiment(titles)(lambda session: _compare(session, family))


hilbert, klee_minty, linear_ordering, random_lp = map(_experiment, FAMILIES)
