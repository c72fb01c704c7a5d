"""Every driver of Gossis' chapter 6 with every QP method of his chapter 5, and with two others."""

from typing import Any

import numpy as np

from decomp.models import thesis_blocks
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
from qp.methods import SUBSOLVERS

DRIVERS = ("partial-inverse", "dqa", "smoothed-penalty")
THESIS = ("carpenter-shanno", "goldfarb-liu", "dual-ascent")
CHOICES = [(name, DEFAULT) for name in SUBSOLVERS] + [(name, PRINTED) for name in THESIS]
MOST_ROUNDS = 1000

Runs = dict[str, dict[tuple[str, str], Outcome]]  # by driver, then by subsolver and its settings


@experiment(
    {
        "gossis-table-subsolvers": "Every driver with every QP method",
        "gossis-figure-subsolvers": "Convergence of every driver with every QP method",
    }
)
def subsolvers(session: Session) -> None:
    blocks, links = (2, 1) if session.quick else (4, 10)
    model = thesis_blocks(blocks, links, independent_cost=True)
    optimum, rows = reference_optimum(model), []
    runs: Runs = {driver: {} for driver in DRIVERS}
    for driver, line in runs.items():
        for name, settings in CHOICES:
            own = {"recurrence": "paper"} if settings == PRINTED else None
            options: dict[str, Any] = {
                "subsolver": name,
                "subsolver_options": own,
                "max_iter": MOST_ROUNDS,
                "exact_history": True,
            }
            line[name, settings] = run = session.solve(
                f"{name}, {settings}", model, driver, optimum, n_jobs=1, **options
            )
            steps = sum(record.inner_iterations for record in run.result.history)
            measured = {"rounds": run.result.iterations, "inner iterations": steps, "seconds": run.seconds}
            row = {"driver": driver, "subsolver": name, "subsolver's settings": settings}
            rows.append(row | {heading: run.cell(value) for heading, value in measured.items()})
            rows[-1]["objective error"] = run.error
    title = f"{blocks} blocks of 5 by 10, {links} linking rows, independent cost"
    note = (
        f"{title}. The drivers have their default settings, and stop at residuals and gap of 1e-6 or fail after "
        f"{MOST_ROUNDS} rounds. An inner iteration is a Newton step, except in dual ascent, where it is a line search."
    )
    session.table("gossis-table-subsolvers", rows, _finding(runs), note)
    figure = _draw(runs, title)
    add_legend(figure, figure.axes, 4)
    caption = (
        "Against rounds the curves coincide as long as the subsolvers give the same answers. Those differ within the "
        "blocks' tolerance, which can send a driver another way. "
        "Against inner iterations the defaults of carpenter-shanno and goldfarb-liu coincide: where a block's "
        "Q is diagonal, they take the same steps."
    )
    session.figure("gossis-figure-subsolvers", figure, caption)


def _finding(runs: Runs) -> str:
    sentences = []
    for driver, line in runs.items():
        rounds = [run.result.iterations for run in line.values() if run.ok]
        spread = f", in at most {max(rounds)} rounds" if rounds else ""
        sentences.append(f"{driver} solves the problem with {len(rounds)} of {len(line)}{spread}")
    holds = all_or_some(run.ok for line in runs.values() for run in line.values())
    return verdict(
        holds, "any of the QP methods can serve a driver", "Of the subsolvers and settings, " + "; ".join(sentences)
    )


def _draw(runs: Runs, title: str) -> Any:
    figure = new_figure(11, 7)
    for (rounds, steps), (driver, line) in zip(figure.subplots(2, 3, sharey=True).T, runs.items(), strict=True):
        for (name, settings), run in line.items():
            history = run.result.history
            errors = [max(record.primal_residual, record.dual_residual, record.gap, 1e-9) for record in history]
            style = method_style(name, settings == PRINTED) | {"label": f"{name}, {settings}", "markevery": 0.15}
            rounds.semilogy([record.iteration for record in history], errors, **style)
            steps.loglog(np.cumsum([record.inner_iterations for record in history]), errors, **style)
        rounds.set(title=driver, xlabel="Round")
        rounds.xaxis.get_major_locator().set_params(integer=True)
        steps.set(xlabel="Inner iterations")
    for k, axes in enumerate(figure.axes):
        axes.set_ylabel("" if k % len(runs) else "Largest relative residual or gap")
        dress(axes)
    figure.suptitle(title)
    return figure
