"""Colombo, chapter 5: the reduced-tree warm start."""

import re
from functools import partial
from typing import Any

import numpy as np

import decomp
import qp
from decomp.models import telecom
from decomp.plot.history import draw_histories
from decomp.plot.style import GREY, new_figure
from experiments.framework import Outcome, Session, add_legend, all_or_some, experiment, public_case, published, verdict

_ONE, _TWO = ({"correctors": "weighted", "n_jobs": count} for count in (1, 2))
STARTS: dict[str, dict[str, Any]] = {
    "cold": _ONE,
    "warm": _ONE | {"reduced_tree": 2},
    "classical cold": _ONE | {"weighted_path": False},
    "classical warm": _ONE | {"weighted_path": False, "reduced_tree": 2},
    "parallel cold": _TWO,
    "parallel warm": _TWO | {"reduced_tree": 4},
}
SLOW = ("fxm4_16", "pltexpA5_6", "stormG2_1000")  # only "cold" and "warm"
MANY_ENTRIES = 2_000_000  # a telecom problem with more nonzeros leaves out the classical path
QUICK = ("fxm2_16", "fxm3_6", "stormG2_27")
NOTE = (
    "The method is `schur`, and the reduced tree has 2 scenarios. By default each node's barrier is weighted by its "
    "probability; `classical` is the thesis' unweighted central path, which the largest problems leave out. As in the "
    "thesis, a warm run's iterations are those on the whole tree, and its seconds include the reduced solve. A warm "
    "start that looks poor is dropped for a cold one. The published seconds are those of a 2007 PC. "
)

Runs = dict[str, dict[str, Outcome]]  # by problem, then by start


@experiment({"colombo-table-5.1": "Cold against warm start on the POSTS problems"})
def posts(session: Session) -> None:
    lines = [line for line in published("colombo-5.1") if not session.quick or line["problem"] in QUICK]
    cases = [public_case("smps", line["problem"]) for line in lines]
    runs: Runs = {}
    rows = []
    for case, line in zip(cases, lines, strict=True):
        model, optimum = case.read(), float(case.row["published"]) if case.optimum is None else case.optimum
        runs[case.name] = {
            start: session.solve(f"{case.name}, {start}", model, "schur", optimum, tol=5e-8, **STARTS[start])
            for start in list(STARTS)[: 2 if case.name in SLOW else 4]
        }
        rows.append({key: line.pop(key) for key in ("problem", "stages", "scenarios")} | _row(runs[case.name], line))
    finding = _finding(runs, lines, 1 / 3, "the warm start saves a third of the iterations or more")
    note = "The tolerance is the thesis' 5e-8. Presolve is on, unlike there."
    session.table("colombo-table-5.1", rows, finding, NOTE + note)


@experiment({"colombo-figure-warm-start": "Convergence from a cold and from a warm start"})
def convergence(session: Session) -> None:
    runs: Runs = {}
    for name in QUICK if session.quick else ("fxm3_16", "pltexpA4_6", "stormG2_125"):
        case, options = public_case("smps", name), {"tol": 5e-8, "exact_history": True}
        model = case.read()
        runs[name] = {
            start: session.solve(f"{name}, {start}", model, "schur", case.optimum, **options, **STARTS[start])
            for start in list(STARTS)[:4]
        }
    figure = _draw(runs)
    caption = (
        "The largest of the relative residuals and gap, on one problem of each family of Table 5.1. A warm start "
        "that looks poor is dropped, and the run then takes the steps of the cold one."
    )
    session.figure("colombo-figure-warm-start", figure, caption + add_legend(figure, figure.axes, 4))


@experiment({"colombo-table-5.2": "The telecommunication networks", "colombo-table-5.3": "Sizes of their problems"})
def sizes(session: Session) -> None:
    networks, problems, growth = [], [], {}
    for line in published("colombo-5.2"):
        name = line.pop("network")
        one, two = (telecom(name, scenarios) for scenarios in (1, 2))
        growth[name] = _with_slacks(one), _with_slacks(two) - _with_slacks(one)
        networks.append({"network": name} | _beside(_network(one), line))
    for line in published("colombo-5.3"):
        name, scenarios = line["problem"].split("-")
        thousands = (growth[name][0] + (int(scenarios) - 1) * growth[name][1]) // 1000
        problems.append({"problem": line.pop("problem")} | _beside(thousands.tolist(), line))
    note = "The thesis' networks were not published. These are random ones, generated to their sizes."
    counted = (
        " Sizes are in thousands, with slacks. They are linear in the scenarios, and counted from 1 and 2 of them."
    )
    for table, rows, more in (("5.2", networks, ""), ("5.3", problems, counted)):
        headings = [heading for heading in rows[0] if f"published {heading}" in rows[0]]
        off = {
            heading: max(abs(row[heading] / row[f"published {heading}"] - 1) for row in rows) for heading in headings
        }
        evidence = "The largest differences: " + ", ".join(f"{heading} {share:.1%}" for heading, share in off.items())
        holds = all_or_some(share <= 0.05 for share in off.values())
        finding = verdict(holds, "the generated problems have the stated sizes, within 5%", evidence)
        session.table(f"colombo-table-{table}", rows, finding, note + more)


@experiment({"colombo-table-5.4": "Cold against warm start on the telecommunication problems"})
def telecommunication(session: Session) -> None:
    chosen = session.sizes([line["problem"] for line in published("colombo-5.4")], quick=1)
    runs: Runs = {}
    rows, lines = [], []
    for line in published("colombo-5.4"):
        if (name := line.pop("problem")) in chosen:
            network, scenarios = name.split("-")
            model, runs[name] = telecom(network, int(scenarios)), {}
            large = model.problem.A.nnz > MANY_ENTRIES
            for start in [start for start in STARTS if not (large and "classical" in start)]:
                bound, options = partial(lower_bound, model.problem), STARTS[start]
                runs[name][start] = session.solve(f"{name}, {start}", model, "schur", bound, 1e-3, tol=5e-4, **options)
            lines.append(line)
        rows.append({"problem": name} | _row(runs.get(name, {}), line))
    finding = _finding(runs, lines, 0.4, "the warm start saves 40% of the iterations or more")
    note = (
        "The tolerance is the thesis' 5e-4, and each objective is checked against a lower bound by weak duality. The "
        "networks are random ones of the published sizes. `parallel` is 4 scenarios in the reduced tree, on 2 workers "
        "here and 4 machines there."
    )
    session.table("colombo-table-5.4", rows, finding, NOTE + note)


def lower_bound(p: qp.Problem, result: qp.Result) -> float:
    """A bound on a telecom problem's optimum that holds for any multipliers, however inexact.

    It keeps the prices y <= 0 of the load rows, whose right-hand side is 0. Each column is in just one other row, the
    budget or a demand, which gets the best price that leaves c - A'y >= 0. The bound is then b'y.
    """
    load, entries = p.row_upper == 0, p.A.tocoo()
    y = np.where(load, np.minimum(result.y, 0), 0.0)
    reduced, own = p.c - p.A.T @ y, ~load[entries.row]
    np.minimum.at(y, entries.row[own], reduced[entries.col[own]] / entries.data[own])
    return float(p.offset + p.row_upper @ y)


def _network(model: decomp.BlockProblem) -> list[Any]:
    """Table 5.2's figures, read from a model of one scenario."""
    p, arcs = model.problem, int((model.col_block == 0).sum())
    demands, paths = p.shape[0] - 1 - arcs, p.shape[1] - arcs
    ends = {node for name in p.col_names or () if "capacity" in name for node in re.findall(r"n\d+", name)}
    return [len(ends), arcs, demands, paths, (p.A.nnz - 2 * arcs - paths) / paths]


def _with_slacks(model: decomp.BlockProblem) -> Any:
    rows, columns = model.problem.shape
    return np.array([rows, columns + rows, model.problem.A.nnz + rows])


def _beside(ours: list[Any], theirs: dict[str, Any]) -> dict[str, Any]:
    row: dict[str, Any] = {}
    for value, (heading, printed) in zip(ours, theirs.items(), strict=True):
        row |= {heading: value, f"published {heading}": printed}
    return row


def _row(line: dict[str, Outcome], theirs: dict[str, Any]) -> dict[str, Any]:
    row: dict[str, Any] = {} if line else {"cold iterations": "not run"}
    for start, run in line.items():
        row |= {f"{start} iterations": run.cell(run.result.iterations), f"{start} seconds": run.cell(run.seconds)}
        if start == "warm":
            row["reduced iterations"] = run.result.info.get("reduced_iterations")
    row["largest objective error"] = max((run.error for run in line.values()), default=None)
    return row | {f"published {heading}": value for heading, value in theirs.items()}


def _finding(runs: Runs, lines: list[dict[str, Any]], least: float, claim: str) -> str:
    """The claim is judged on both central paths. A problem on which either start fails counts against it."""
    cold, warm = (sum(line[f"{start} iterations"] for line in lines) for start in ("cold", "warm"))
    parts, sentences = (
        [],
        [f"Published for the {len(lines)} problems run: {cold} cold, {warm} warm ({warm / cold - 1:+.0%})"],
    )
    for prefix, path in (("", "default"), ("classical ", "classical")):
        pairs = [(line[f"{prefix}cold"], line[f"{prefix}warm"]) for line in runs.values() if f"{prefix}cold" in line]
        cold, warm = np.sum([[run.result.iterations for run in pair] for pair in pairs], axis=0)
        seconds = np.sum([[run.seconds for run in pair] for pair in pairs], axis=0)
        failed = sum(not run.ok for pair in pairs for run in pair)
        parts.append(not failed and warm <= (1 - least) * cold)
        sentences.append(
            f"On the {path} path, {len(pairs)} of them take {cold} iterations cold and {warm} warm "
            f"({warm / cold - 1:+.0%}; time {seconds[1] / seconds[0] - 1:+.0%})"
            + f", with {failed} failed runs"
            * bool(failed)
        )
    return verdict(all_or_some(parts), claim, ". ".join(sentences))


def _draw(runs: Runs) -> Any:
    figure = new_figure(10, 3.9)
    for axes, (name, line) in zip(figure.subplots(1, len(runs), sharey=True), runs.items(), strict=True):
        curves = draw_histories(axes, [run.result for run in line.values()])
        for curve, start in zip(curves, line, strict=True):
            curve.set(label=start, **({"color": GREY, "markeredgecolor": GREY} if "classical" in start else {}))
            curve.set(markerfacecolor="white" if "warm" in start else curve.get_color())
        axes.set_title(name if all(run.ok for run in line.values()) else f"{name} (with a failed run)")
        axes.label_outer()
    return figure
