"""Gossis, chapter 4: four interior-point methods on four families of linear programs."""

from collections.abc import Callable
from math import comb
from typing import Any, NamedTuple

import numpy as np

import qp
from decomp import models
from decomp.plot.style import dress, method_style, new_figure
from experiments.framework import (
    DEFAULT,
    PRINTED,
    Outcome,
    Session,
    add_legend,
    all_or_some,
    experiment,
    reference_optimum,
    verdict,
)

KR = "karmarkar-ramakrishnan"
PC = "predictor-corrector"
PAPER: dict[str, Any] = {"recurrence": "paper"}  # the constants of appendix D
AFFINE: dict[str, dict[str, Any]] = {PRINTED: PAPER, DEFAULT: {}}
SETTINGS: dict[str, dict[str, dict[str, Any]]] = {  # in the order of the thesis' columns
    "barnes": AFFINE,
    "andersen": AFFINE,
    PC: {DEFAULT: {"presolve": False, "exact_history": True}},
    KR: AFFINE,
}
DUAL_PHASE: dict[str, Any] = PAPER | {"switch": None}
LIMITS: dict[str, Any] = {"tol": 5e-7, "max_iter": 300}
NOTE = (
    "The tolerance is the thesis' 5e-7, but on the relative residuals too, not on the gap alone; the limit is 300 "
    "iterations. As printed, a method has the start and constants of appendix D, whose steps go almost to the "
    "boundary and can jam there. The predictor-corrector method is this project's own, without presolve. It counts "
    "only the operations of its factorisations, which have a column of their own, and is left out of the verdicts. "
    "A claim fails at a size where its method does, and is otherwise judged against the rivals that finish. "
    "The published seconds are those of a 1995 workstation."
)


class Claim(NamedTuple):
    """`method` costs less than its `rivals`, or with `dearer` more, from size `least` on."""

    text: str
    method: str
    rivals: list[str]
    dearer: bool = False
    least: int = 0
    timed: bool = False


def _cheapest(method: str, other: str) -> Claim:
    return Claim(f"{method} takes the fewest operations", method, [other, KR])


KR_DEAREST = Claim(f"{KR} takes the most operations", KR, ["barnes", "andersen"], dearer=True)
ANDERSEN_FASTEST = Claim("andersen takes the least time", "andersen", ["barnes", KR], timed=True)
BARNES_LEANER = Claim("barnes takes slightly fewer operations than andersen", "barnes", ["andersen"])
KR_SPARSE = Claim(f"{KR} takes fewer operations than barnes below 3% density, from n = 7", KR, ["barnes"], least=7)


class Family(NamedTuple):
    """`published` has the iterations and seconds of the four methods by size; `shown` is the size that is plotted.

    With `dual_only`, the thesis ran only the dual phase of Karmarkar and Ramakrishnan's method, on the dual problem.
    """

    title: str
    table: str
    figures: tuple[str, str]
    make: Callable[[int], qp.Problem]
    shown: int
    claims: list[Claim]
    published: dict[int, list[tuple[int | str, float]]]
    note: str = ""
    dual_only: bool = False


# fmt: off
FAMILIES = [
    Family("Hilbert problems", "4.2", ("4.1", "4.2"), models.hilbert, 50,
           [_cheapest("barnes", "andersen"), KR_DEAREST], {
        10: [(9, 0.41), (16, 0.39), (6, 0.57), (33, 4.92)], 20: [(9, 1.04), (17, 0.89), (7, 1.81), (31, 9.145)],
        30: [(12, 2.03), (19, 1.87), (7, 3.38), (49, 24.54)], 40: [(11, 3.81), (22, 3.82), (8, 6.96), (32, 24.21)],
        50: [(12, 6.12), (28, 7.62), (7, 10.49), (43, 45.37)], 100: []},
        "The thesis' start for Barnes' method, all ones, has the optimal x of this family. Its Karmarkar column is "
        "the dual phase alone, on the dual problem, and so is the run as printed here.", dual_only=True),
    Family("Klee-Minty problems", "4.3", ("4.3", "4.4"), models.klee_minty, 50, [ANDERSEN_FASTEST, BARNES_LEANER], {
        10: [(13, 0.58), (12, 0.29), (11, 1.36), (54, 4.06)], 20: [(14, 1.23), (15, 0.69), (13, 4.46), (70, 10.28)],
        30: [(14, 2.13), (15, 1.23), (13, 9.45), (39, 6.13)], 40: [(14, 3.68), (15, 2.09), (13, 18.57), (59, 18.84)],
        50: [(14, 4.9), (15, 3.16), (13, 30.11), (52, 19.63)], 100: []}),
    Family("Linear ordering problems", "4.5", ("4.5", "4.6"), models.linear_ordering, 6,
           [_cheapest("andersen", "barnes"), KR_SPARSE], {
        3: [(13, 0.4), (12, 0.23), (8, 0.68), (47, 3.54)], 4: [(13, 1.08), (14, 0.48), (7, 1.47), (41, 4.79)],
        5: [(14, 2.62), (15, 0.87), (9, 6.15), (41, 9.15)], 6: [(13, 5.59), (16, 1.86), (8, 17.2), (49, 16.69)],
        7: [(14, 15.6), (17, 3.63), (9, 32.73), (46, 27.92)], 8: [(15, 35.87), (15, 6.74), (9, 70.42), (49, 51.42)],
        9: [(15, 77.29), (17, 16.29), (9, 185.88), (47, 71.9)]},
        "The gains are random, as in appendix G: the printed objective is constant."),
    Family("Random dense problems", "4.6", ("4.7", "4.8"), lambda n: models.random_lp(n, n), 50,
           [_cheapest("barnes", "andersen"), KR_DEAREST], {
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
        optimum = p.c.sum()
        one = session.solve(f"dual of n={n}", _dual(p), KR, optimum, **DUAL_PHASE, **LIMITS)
        two = session.solve(f"n={n}", p, KR, optimum, **PAPER, **LIMITS)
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


def _dual(p: qp.Problem) -> qp.Problem:
    """That of a Hilbert problem."""
    return qp.Problem(p.row_lower, p.A.T, row_upper=p.c, maximize=True)


def _compare(session: Session, family: Family) -> None:
    rows: list[dict[str, Any]] = []
    runs: Runs = {}
    for n in session.sizes(list(family.published), quick=2):
        problem = family.make(n)
        optimum = reference_optimum(problem)
        for k, (method, variants) in enumerate(SETTINGS.items()):
            for settings, options in variants.items():
                dual_only = family.dual_only and (method, settings) == (KR, PRINTED)
                p, chosen = (_dual(problem), DUAL_PHASE) if dual_only else (problem, options)
                run = session.solve(f"n={n}, {settings}", p, method, optimum, **chosen, **LIMITS)
                runs.setdefault((method, settings), {})[n] = run
                info = run.result.info
                factoring = info["factor_flops"] * info.get("factorisations", 0) if "factor_flops" in info else None
                measured = run.result.iterations, info.get("operations"), factoring, run.seconds
                compared = family.published[n] and (settings == PRINTED or method == PC)
                published = family.published[n][k] if compared else (None, None)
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
    figure, remarks = _objectives(family, runs, shown)
    caption = f"The distance of the objective from the optimum at n = {shown}."
    session.figure(f"gossis-figure-{family.figures[0]}", figure, caption + remarks)
    figure, remarks = _costs(family, runs)
    caption = (
        f"Operations and time against size. Failed runs are left out, and `{PC}` counts no operations. An iteration "
        "costs about the same in `barnes` and `andersen`, so their curves are close."
    )
    session.figure(f"gossis-figure-{family.figures[1]}", figure, caption + remarks)


def _finding(family: Family, runs: Runs) -> str:
    failed = {
        settings: [not run.ok for (_, kind), line in runs.items() if kind == settings for run in line.values()]
        for settings in AFFINE
    }
    failures = ", ".join(f"{sum(line)} of {len(line)} {settings}" for settings, line in failed.items())
    return " ".join(filter(None, (_judge(claim, runs) for claim in family.claims))) + f" Failed runs: {failures}."


def _judge(claim: Claim, runs: Runs) -> str:
    """A claim holds for a setting if it does at most sizes."""

    def cost(run: Outcome) -> float:
        return run.seconds if claim.timed else run.result.info["operations"]

    def holds(settings: str, n: int) -> bool:
        own, *rivals = (runs[method, settings][n] for method in (claim.method, *claim.rivals))
        costs = [cost(run) for run in rivals if run.ok]
        return own.ok and (
            cost(own) > max(costs, default=np.inf) if claim.dearer else cost(own) < min(costs, default=np.inf)
        )

    if not (sizes := [n for n in runs[KR, DEFAULT] if n >= claim.least]):
        return ""
    printed, default = (sum(holds(settings, n) for n in sizes) for settings in AFFINE)
    evidence = f"That is so at {printed} of {len(sizes)} sizes as printed, and at {default} by default"
    return verdict(all_or_some(2 * count > len(sizes) for count in (printed, default)), claim.text, evidence)


def _objectives(family: Family, runs: Runs, n: int) -> tuple[Any, str]:
    optimum = reference_optimum(family.make(n))
    figure = new_figure(9, 4.2)
    panels = dict(zip(AFFINE, figure.subplots(1, 2, sharey=True), strict=True))
    for (method, settings), line in runs.items():
        errors = [max(abs(record.objective - optimum) / (1 + abs(optimum)), 1e-12) for record in line[n].result.history]
        label = f"{method}, {settings}" + " (failed)" * (not line[n].ok)
        style = method_style(method, settings == PRINTED)
        panels[settings].semilogy(
            range(1, len(errors) + 1), errors, label=label, markevery=1 + len(errors) // 25, **style
        )
    for settings, axes in panels.items():
        axes.set(xlabel="Iteration", ylabel="Relative error of the objective", title=settings.capitalize())
        axes.label_outer()
    return _finished(figure, f"{family.title}, n = {n}", list(panels.values()))


def _costs(family: Family, runs: Runs) -> tuple[Any, str]:
    figure = new_figure(9, 4.2)
    operations, seconds = figure.subplots(1, 2)
    for (method, settings), line in runs.items():
        style = method_style(method, settings == PRINTED) | {"label": f"{method}, {settings}"}
        counts = [run.result.info.get("operations", np.nan) if run.ok else np.nan for run in line.values()]
        operations.semilogy(list(line), counts, **style)
        seconds.semilogy(list(line), [run.seconds if run.ok else np.nan for run in line.values()], **style)
    operations.set(xlabel="n", ylabel="Operations")
    seconds.set(xlabel="n", ylabel="Time (s)")
    return _finished(figure, family.title, [operations, seconds])


def _finished(figure: Any, title: str, panels: list[Any]) -> tuple[Any, str]:
    """The figure, and the remarks for its caption."""
    for axes in panels:
        dress(axes)
        axes.xaxis.get_major_locator().set_params(integer=True)
    figure.suptitle(title)
    return figure, add_legend(figure, panels, 3)


def _experiment(family: Family) -> Any:
    titles = {
        f"gossis-table-{family.table}": family.title,
        f"gossis-figure-{family.figures[0]}": f"{family.title}: the objective by iteration",
        f"gossis-figure-{family.figures[1]}": f"{family.title}: cost against size",
    }
    return experiment(titles)(lambda session: _compare(session, family))


hilbert, klee_minty, linear_ordering, random_lp = map(_experiment, FAMILIES)
