"""Conejo, Nogales and Prieto, section 5.2: the decomposition procedure against the direct method."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from decomp.plot.style import dress, method_style, new_figure
from experiments.framework import Outcome, Row, Session, all_or_some, experiment, public_case, verdict
from qp.result import Record, Status
from qp.run import Stop


class Published(NamedTuple):
    """A line of the paper's tables, and the public case that stands for it."""

    name: str
    case: str
    blocks: int
    linking: int
    columns: int
    rows: int
    direct: int
    outer: int
    inner: int
    time_ratio: float
    simple: int | None = None


STOCHASTIC = [
    Published("SP1", "pltexpA2_6", 6, 188, 1820, 686, 27, 27, 145, 7.861 / 9.514),
    Published("SP2", "fxm2_6", 6, 151, 2845, 1520, 20, 20, 43, 20.75 / 38.35),
    Published("SP3", "pltexpA2_16", 16, 188, 4540, 1726, 28, 28, 291, 37.04 / 58.01),
    Published("SP4", "fxm2_16", 16, 151, 7335, 3900, 21, 22, 58, 59.30 / 268.7),
    Published("SP5", "stormG2_125", 6, 306, 8568, 3353, 30, 31, 49, 103.3 / 277.8),
    Published("SP6", "stormG2_125", 9, 306, 12699, 4937, 33, 33, 55, 183.7 / 704.3),
    Published("SP7", "fxm2_16", 32, 151, 14519, 7708, 25, 25, 65, 140.6 / 585.1),
    Published("SP8", "stormG2_125", 15, 306, 20961, 8105, 38, 39, 57, 441.6 / 2407),
    Published("SP9", "fxm2_16", 64, 151, 28887, 15324, 24, 26, 71, 704.8 / 4182),
    Published("SP10", "stormG2_125", 30, 306, 41616, 16025, 43, 43, 93, 1965 / 11780),
    Published("SP11", "fxm2_16", 96, 151, 43255, 22940, 29, 31, 73, 2018 / 17500),
    Published("SP12", "fxm2_16", 128, 151, 57623, 30556, 29, 29, 84, 2514 / 51740),
    Published("SP13", "stormG2_125", 45, 306, 62271, 23945, 41, 42, 97, 2455 / 39410),
    Published("SP14", "fxm2_16", 160, 151, 71991, 38172, 32, 33, 112, 4583 / 91270),
    Published("SP15", "stormG2_125", 60, 306, 82926, 31865, 39, 39, 98, 7118 / 125200),
]
POWER = [
    Published("MOPF1", "case30_ieee", 3, 39, 72, 101, 22, 23, 74, 0.2798 / 0.2805, 59),
    Published("MOPF2", "case24_ieee_rts", 2, 15, 224, 167, 21, 21, 10, 0.2835 / 0.3129, 38),
    Published("MOPF3", "case57_ieee", 2, 46, 128, 191, 23, 42, 391, 1.341 / 0.3519),
    Published("MOPF4", "case73_ieee_rts", 3, 25, 336, 251, 26, 26, 57, 0.6661 / 0.6119, 58),
    Published("MOPF5", "case300_ieee", 3, 50, 1032, 1344, 36, 35, 15, 6.315 / 7.371, 39),
    Published("MOPF6", "case793_goc", 6, 110, 2064, 2972, 43, 39, 9, 21.89 / 31.08, 52),
    Published("MOPF7", "case1354_pegase", 6, 112, 4428, 6573, 37, 39, 27, 87.71 / 86.83, 49),
]
PAPER: dict[str, Any] = {"recurrence": "paper"}
COMMON: dict[str, Any] = {"tol": 1e-6, "n_jobs": 1}
MOST_OUTER = 300
MOST_EXCESS = 10  # times the published GMRES iterations, after which a run as printed on an LP is given up
NEAR = 3  # a count within this factor of the published one agrees with it
FIVE_DIGITS = 5e-5  # the published optima of PGLib have no more

STOCHASTIC_NOTE = (
    "SP1 to SP4 are the POSTS files of those sizes. The others are samples of the paper's numbers of scenarios from "
    "fxm2_16 and stormG2_125. The paper counts slack columns, and ours are as read."
)
POWER_NOTE = (
    "The MOPF cases were not published. These are PGLib cases of roughly their size, partitioned into their number of "
    "areas. MOPF8 to MOPF10, with 8,856 to 36,900 variables, exceed the cases at hand and are left out."
)
SETTINGS_NOTE = (
    "I_g and I_d are the outer iterations of direct and approximate-newton, I_CG the GMRES iterations, and T the "
    'seconds on one worker. `As printed` is `recurrence="paper"`, whose inexact steps the paper\'s own tolerance '
    "decides; the other columns have the default settings"
)


@experiment({"conejo-table-1": "The test problems"})
def sizes(session: Session) -> None:
    rows = []
    for line in [*session.sizes(STOCHASTIC, quick=3), *session.sizes(POWER, quick=3)]:
        model = _load(line)[0]
        m, n = model.shape if line in POWER else model.problem.shape
        rows.append(
            {
                "case": line.name,
                "ours": line.case,
                "N": model.parent.size - 1,
                "published N": line.blocks,
                "c": _complicating(model, line),
                "published c": line.linking,
                "n": n,
                "published n": line.columns,
                "m": m,
                "published m": line.rows,
            }
        )
    same = sum(row["m"] == row["published m"] for row in rows)
    evidence = f"{same} of these {len(rows)} problems have the paper's number of rows"
    note = f"c counts first-stage columns, or rows that reach into another area. {STOCHASTIC_NOTE} {POWER_NOTE}"
    session.table("conejo-table-1", rows, verdict(None, "the sizes of the problems", evidence), note)


@experiment({"conejo-table-2": "Two-stage stochastic programs", "conejo-figure-4": "Time against size"})
def stochastic(session: Session) -> None:
    rows, points = [], []
    for line in session.sizes(STOCHASTIC, quick=3):
        model, optimum = _load(line)
        direct, ours = (session.solve(line.name, model, m, optimum, **COMMON) for m in ("direct", "approximate-newton"))
        options = {**COMMON, **PAPER, "max_iter": MOST_OUTER, "callback": _budget(MOST_EXCESS * line.inner)}
        paper = session.solve(f"{line.name}, as printed", model, "approximate-newton", optimum, **options)
        rows.append(_row(line, direct, ours, paper))
        if direct.ok and ours.ok:
            points.append((model.problem.shape[1], direct.seconds, ours.seconds, line.case))
    note = (
        f"{SETTINGS_NOTE}. A run as printed is given up at {MOST_EXCESS} times the published GMRES iterations. "
        f"{STOCHASTIC_NOTE}"
    )
    session.table("conejo-table-2", rows, _verdict(rows), note)
    session.figure("conejo-figure-4", _draw(points), "Time of both methods on the problems of Table 2, on one worker.")


@experiment({"conejo-table-3": "Multi-area optimal power flow"})
def power_flow(session: Session) -> None:
    rows = []
    for line in session.sizes(POWER, quick=3):
        model, optimum = _load(line)
        runs = [
            session.solve(line.name, model, method, optimum, FIVE_DIGITS, max_iter=MOST_OUTER, **COMMON, **options)
            for method, options in (("direct", {}), ("approximate-newton", {}), ("approximate-newton", PAPER))
        ]
        rows.append(_row(line, *runs))
    session.table("conejo-table-3", rows, _verdict(rows), f"{SETTINGS_NOTE}. {POWER_NOTE}")


@experiment({"conejo-table-4": "The simple inner iteration on optimal power flow"})
def simple(session: Session) -> None:
    rows, solved, contracting = [], 0, 0
    for line in session.sizes(POWER, quick=3):
        model, optimum = _load(line)
        near = session.solve(line.name, model, "direct", optimum, FIVE_DIGITS, **COMMON).result
        options = {**COMMON, **PAPER, "max_iter": MOST_OUTER}
        at_optimum = {**options, "warm_start": near, "diagnose": True, "inexact": False}
        local = session.solve(f"{line.name}, radius", model, "approximate-newton", optimum, FIVE_DIGITS, **at_optimum)
        run = session.solve(line.name, model, "approximate-newton", optimum, FIVE_DIGITS, inner="simple", **options)
        radius = local.result.info["spectral_radius"]
        solved, contracting = solved + run.ok, contracting + (radius < 1)
        rows.append(
            {
                "case": line.name,
                "ours": line.case,
                "spectral radius at the optimum": local.cell(float(f"{radius:.3g}")),
                "I_d": run.cell(run.result.iterations),
                "published I_d": line.simple or "did not converge",
                "T_d": run.cell(run.seconds),
            }
        )
    claim = "most power flow problems meet condition (25), and the simple iteration solves them"
    evidence = f"Of {len(rows)} cases {contracting} meet it, and it solves {solved} within {MOST_OUTER} iterations"
    note = f"The condition is local, and these runs begin at a flat start. {POWER_NOTE}"
    session.table("conejo-table-4", rows, verdict(solved > len(rows) / 2, claim, evidence), note)


def _budget(inner_iterations: int) -> Callable[[Record], None]:
    """A callback that ends a solve after so many inner iterations."""
    spent = []

    def count(record: Record) -> None:
        spent.append(record.inner_iterations)
        if sum(spent) > inner_iterations:
            raise Stop(Status.ITERATION_LIMIT)

    return count


def _load(line: Published) -> tuple[Any, float | None]:
    """The problem, and its optimum unless it is a sample."""
    if line in POWER:
        case = public_case("opf", f"pglib_opf_{line.case}")
        return case.read(areas=line.blocks), case.optimum
    case = public_case("smps", line.case)
    if line in STOCHASTIC[:4]:
        return case.read(), case.optimum
    return case.read(scenarios=line.blocks), None


def _complicating(model: Any, line: Published) -> int:
    if line in STOCHASTIC:
        return int(np.sum(model.col_block == 0))
    entries = model.outline.A.tocoo()
    return np.unique(entries.row[model.row_block[entries.row] != model.col_block[entries.col]]).size


def _row(line: Published, direct: Outcome, ours: Outcome, paper: Outcome) -> Row:
    return {
        "case": line.name,
        "I_g": direct.cell(direct.result.iterations),
        "published I_g": line.direct,
        "I_d": ours.cell(ours.result.iterations),
        "I_d as printed": paper.cell(paper.result.iterations),
        "published I_d": line.outer,
        "I_CG": ours.cell(int(ours.result.info["gmres_iterations"])),
        "I_CG as printed": paper.cell(int(paper.result.info["gmres_iterations"])),
        "published I_CG": line.inner,
        "T_g": direct.cell(direct.seconds),
        "T_d": ours.cell(ours.seconds),
        "T_d/T_g": direct.cell(ours.cell(ours.seconds / direct.seconds)),
        "published T_d/T_g": line.time_ratio,
        "objective error": ours.error,
        "objective error as printed": paper.error,
    }


def _verdict(rows: list[Row]) -> str:
    solved = [row for row in rows if isinstance(row["T_d/T_g"], float)]
    extra = max((row["I_d"] - row["I_g"] for row in solved), default=0)
    faster = sum(row["T_d/T_g"] < 1 for row in solved)
    printed = [row for row in rows if isinstance(row["I_d as printed"], int) and isinstance(row["I_g"], int)]
    close = [
        len(group) == len(rows) and all(row[column] <= 1.25 * row["I_g"] for row in group)
        for group, column in ((solved, "I_d"), (printed, "I_d as printed"))
    ]
    counts = (
        f"By default it solves {len(solved)} of {len(rows)}, with at most {max(0, extra)} more iterations; as printed "
        f"it solves {len(printed)}, in {_ratios(printed, 'I_d as printed', 'I_g')} times the iterations"
    )
    near = [row["I_CG as printed"] <= NEAR * row["published I_CG"] for row in printed]
    inner = (
        f"As printed, {sum(near)} of {len(rows)} are solved within {NEAR} times the published count, and the solved "
        f"ones take {_ratios(printed, 'I_CG as printed', 'published I_CG')} times it. The default, which solves each "
        f"system as accurately as the loop needs, takes {_ratios(solved, 'I_CG', 'published I_CG')} times it"
    )
    times = f"It is faster on {faster} of {len(rows)}, against a sparse symmetric factorisation with a good ordering"
    return " ".join(
        [
            verdict(
                all_or_some(close), "decomposition needs hardly more outer iterations than the direct method", counts
            ),
            verdict(any(near) and (sum(near) == len(rows) or None), "few GMRES iterations suffice", inner),
            verdict(faster > len(rows) / 2, "it mostly takes less time", times),
        ]
    )


def _ratios(rows: list[Row], column: str, base: str) -> str:
    ratios = [row[column] / row[base] for row in rows] or [np.nan]
    return " to ".join(np.format_float_positional(r, 2, fractional=False, trim="-") for r in (min(ratios), max(ratios)))


def _draw(points: list[tuple[int, float, float, str]]) -> Any:
    figure = new_figure(6.4, 4.4)
    axes = figure.subplots()
    for variant, family in enumerate(("fxm", "storm", "pltexp")):
        table = np.array(sorted(point[:3] for point in points if point[3].startswith(family))).reshape(-1, 3)
        for column, method in enumerate(("direct", "approximate-newton") if table.size else (), 1):
            axes.loglog(table[:, 0], table[:, column], label=f"{method}, {family}", **method_style(method, variant))
    axes.set(xlabel="Variables", ylabel="Time (s)")
    figure.legend(frameon=False, loc="outside upper center", ncols=3, fontsize=8)
    dress(axes)
    axes.set_xlim(1e3, 1e5)
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    return figure
