"""Colombo, chapter 4: weighted correctors against unweighted ones, on the Netlib and Kennington problems."""

from collections import Counter
from typing import Any

import numpy as np

from decomp.plot.style import dress, method_style, new_figure
from experiments.benchmark.profile import slowdowns
from experiments.framework import Case, Outcome, Session, all_or_some, experiment, public_case, published, verdict
from qp.arrays import Floats

SETTINGS: dict[str, dict[str, Any]] = {  # under the thesis' names
    "dHO": {"correctors": "weighted"},
    "HO": {"correctors": "unweighted"},
    "HO-0": {"correctors": "mehrotra"},
    "HO-4": {"correctors": "weighted", "max_correctors": 4},
    "HO-inf": {"correctors": "weighted", "max_correctors": 20},
}
NOT_PUBLIC = ("osa-60",)
SLOW = ("dfl001", "ken-18", "osa-30", "pds-10", "pds-20")  # these run as HO and dHO only
QUICK = ("afiro", "bnl1", "capri", "ganges", "israel", "maros", "pilot4", "shell", "cre-a", "ken-07")
# fmt: off
TOTALS = {"iterations": (2114, 1871, 1445), "backsolves": (4849, 6043, 5717), "backsolves per iteration": (2.29, 3.23, 3.95)}  # noqa: E501
SECONDS = {"bnl1": (0.36, 0.25), "dfl001": (150.63, 114.80), "maros-r7": (7.76, 7.52), "pilot": (5.23, 4.35),
           "pilot87": (12.62, 11.88), "pds-06": (24.59, 21.31), "pds-10": (96.57, 79.29), "pds-20": (923.71, 633.64)}
# Table 4.5: a public problem, and the line of the thesis that it is nearest to, with the seconds of HO and dHO.
LARGER = {"smi_wat_10_C_32": ("watson-1", 138.60, 166.21), "sgpf5y5": ("sgpf5y6", 49.58, 64.45),
          "stormG2_1000": ("stormG2-1000", 1661.54, 1623.19), "dfl001": ("fome11", 407.20, 265.21)}
# fmt: on
MANY_ENTRIES = 100_000  # a problem of Table 4.4 with this many nonzeros joins Table 4.5
NAMES = (
    'The settings have the thesis\' names: dHO is `correctors="weighted"`, HO is `"unweighted"`, HO-0 is '
    '`"mehrotra"`, and HO-4 and HO-inf are dHO with `max_correctors` of 4 and 20. '
)
STOPPING = (
    "The thesis stops at residuals of 1e-8 and mu / (1 + |c'x|) of 1e-10, which is a relative gap of 1e-10 times the "
    "number of columns. These runs stop at residuals and gap of 1e-8, which is stricter above 100 columns. Backsolves "
    "include those of iterative refinement. osa-60 is not among the public files. "
)
TIMES = "Each time is that of one run on one worker; the published seconds are those of a 2007 PC."

Runs = dict[str, dict[str, Outcome]]  # by problem, then by settings


class Rejections:
    """A `weight_trace`: counts the iterations in which correctors leave a shorter step than the predictor's."""

    def __init__(self) -> None:
        self._iterations: list[list[float]] = []  # alpha_P alpha_D of the predictor, at full weight, and at best

    def __call__(self, iteration: int, number: int, weights: Floats, primal: Floats, dual: Floats) -> None:
        if number == 0:
            self._iterations.append([weights.min(), (primal * dual)[weights.argmax()], 0.0])
        self._iterations[-1][2] = max(self._iterations[-1][2], primal.max() * dual.max())

    def counts(self) -> tuple[int, int]:
        predictor, full, best = np.reshape(self._iterations, (-1, 3)).T
        return int((full < predictor).sum()), int((best < predictor).sum())


@experiment(
    {
        "colombo-table-4.1": "How often Mehrotra's corrector shortens the step",
        "colombo-table-4.2": "Weighted against unweighted correctors: totals",
        "colombo-table-4.3": "Weighted against unweighted correctors: times",
        "colombo-table-4.4": "Iterations and backsolves by the number of correctors",
        "colombo-table-4.5": "Times on larger problems",
        "colombo-figure-4.3": "Performance profile on the larger problems",
    }
)
def correctors(session: Session) -> None:
    lines = {line.pop("problem"): line for line in published("colombo-4.4")}
    cases = [_case(name) for name in (QUICK if session.quick else lines) if name not in NOT_PUBLIC]
    runs: Runs = {}
    sizes, traces = {}, {case.name: Rejections() for case in cases}
    for case in cases:
        problem, runs[case.name] = case.read().problem, {}
        sizes[case.name] = (*problem.shape, problem.A.nnz)
        for name in ("dHO", "HO") if case.name in SLOW else SETTINGS:
            options = SETTINGS[name] | ({"weight_trace": traces[case.name]} if name == "dHO" else {})
            run = session.solve(f"{case.name}, {name}", problem, "predictor-corrector", case.optimum, 1e-6, **options)
            runs[case.name][name] = run
    _rejections(session, runs, traces)
    _totals(session, runs)
    _savings(session, runs)
    _by_problem(session, runs, lines)

    larger = {name: runs[name] for name in runs if name in LARGER or sizes[name][2] >= MANY_ENTRIES}
    for name in session.sizes([name for name in LARGER if name not in lines], quick=1):
        case = public_case("smps", name)
        model = case.read()
        sizes[name] = (*model.problem.shape, model.problem.A.nnz)
        larger[name] = {
            kind: session.solve(f"{name}, {kind}", model, "schur", case.optimum, 1e-6, n_jobs=1, **SETTINGS[kind])
            for kind in ("dHO", "HO")
        }
    _larger(session, larger, sizes)


def _case(name: str) -> Case:
    return public_case("kennington" if name.startswith(("cre-", "ken-", "osa-", "pds-")) else "netlib", name)


def _count(run: Outcome, what: str) -> int:
    info = run.result.info
    return run.result.iterations if what == "iterations" else int(info["backsolves"] + info["refinements"])


def _rejections(session: Session, runs: Runs, traces: dict[str, Rejections]) -> None:
    lines = {line.pop("problem"): line for line in published("colombo-4.1")}
    counts = {name: trace.counts() for name, trace in traces.items()}
    rows = []
    for name, (full, best) in counts.items():
        if full or name in lines:
            run = runs[name]["dHO"]
            ours = {"iterations": run.result.iterations, "shorter at full weight": full, "shorter at best": best}
            theirs = {f"published {heading}": count for heading, count in lines.get(name, {}).items()}
            rows.append({"problem": name} | {heading: run.cell(count) for heading, count in ours.items()} | theirs)
    full, best = np.sum(list(counts.values()), axis=0)
    total, affected = (
        sum(line["dHO"].result.iterations for line in runs.values()),
        sum(c[0] > 0 for c in counts.values()),
    )
    claim = "Mehrotra's corrector shortens the step on only a few problems, and further correctors often repair that"
    evidence = (
        f"It does so on {affected} of {len(runs)} problems (published: 12), in {full} of {total} iterations (33); "
        f"{best} stay shorter (18)"
    )
    note = (
        "dHO never rejects this corrector, so the table counts, along its iterates, how often the "
        "product of the primal and dual steps falls below the predictor's: with Mehrotra's corrector at full weight, "
        "and at the best weights after all centrality correctors. Those include a smaller weight for Mehrotra's own, "
        "so not every repair is the work of a further corrector."
    )
    holds = all_or_some([affected <= len(runs) / 4, best <= 2 / 3 * full])
    session.table("colombo-table-4.1", rows, verdict(holds, claim, evidence), note)


def _totals(session: Session, runs: Runs) -> None:
    solved = [line for line in runs.values() if line["HO"].ok and line["dHO"].ok]
    iterations, backsolves = (
        np.array([sum(_count(line[kind], what) for line in solved) for kind in ("HO", "dHO")])
        for what in ("iterations", "backsolves")
    )
    rows = [
        {"total": what, "HO": old, "dHO": new, "change": _change(old, new)}
        | dict(zip(("published PCx", "published HO", "published dHO"), theirs, strict=True))
        | {"published change": _change(*theirs[1:])}
        for (what, theirs), (old, new) in zip(
            TOTALS.items(), (iterations, backsolves, backsolves / iterations), strict=True
        )
    ]
    claim = "weighting cuts the iterations by about a fifth, with no more backsolves"
    evidence = (
        f"On the {len(solved)} of {len(runs)} problems that both settings solve, iterations change by "
        f"{_change(*iterations)} and backsolves by {_change(*backsolves)}"
    )
    holds = all_or_some(
        [iterations[1] < iterations[0], iterations[1] <= 0.85 * iterations[0], backsolves[1] <= backsolves[0]]
    )
    session.table("colombo-table-4.2", rows, verdict(holds, claim, evidence), (NAMES + STOPPING).strip())


def _savings(session: Session, runs: Runs) -> None:
    names = [name for name in SECONDS if name in runs]
    rows = [{"problem": name} | _times(runs[name], SECONDS[name]) for name in names]
    wins = [_seconds(runs[name]["dHO"]) < _seconds(runs[name]["HO"]) for name in names]
    evidence = f"They do on {sum(wins)} of {len(wins)}"
    finding = verdict(all_or_some(wins), "weighted correctors save time on these problems", evidence)
    session.table("colombo-table-4.3", rows, finding, NAMES + TIMES)


def _by_problem(session: Session, runs: Runs, lines: dict[str, dict[str, int]]) -> None:
    rows: list[dict[str, Any]] = []
    ours, theirs = Counter[str](), Counter[str]()
    for name, line in runs.items():
        row: dict[str, Any] = {"problem": name}
        for heading, count in lines[name].items():
            kind, what = heading.split()
            if kind in line:
                row[heading] = line[kind].cell(_count(line[kind], what))
            row[f"published {heading}"] = count
        rows.append(row | {"largest objective error": max(run.error for run in line.values())})
        ours["dHO"] += line["dHO"].result.iterations
        theirs["dHO"] += lines[name]["dHO iterations"]
    whole = [
        row for row, line in zip(rows, runs.values(), strict=True) if sum(r.ok for r in line.values()) == len(SETTINGS)
    ]
    total = {heading: sum(row[heading] for row in whole) for heading in list(rows[0])[1:-1]}
    rows.append({"problem": f"total of the {len(whole)} that every setting solves"} | total)
    none, four, many = (total[f"{kind} iterations"] for kind in ("HO-0", "HO-4", "HO-inf"))
    failed = [name for name, line in runs.items() if not line["dHO"].ok]
    worst = max(whole, key=lambda row: row["HO-inf iterations"] - row["HO-4 iterations"])
    evidence = (
        f"With at most 0, 4 and 20 of them, {len(whole)} problems take {none}, {four} and {many}. From 4 to 20, "
        f"{worst['problem']} fares worst, with {worst['HO-4 iterations']} and {worst['HO-inf iterations']}. "
        f"On all {len(runs)}, "
        f"dHO takes {ours['dHO']} against the published {theirs['dHO']} ({_change(theirs['dHO'], ours['dHO'])})"
        + (f", and fails on {', '.join(failed)}" if failed else "")
    )
    finding = verdict(all_or_some([four < none, many < four]), "more correctors mean fewer iterations", evidence)
    note = (
        f"The slowest problems ({', '.join(SLOW)}) run as dHO only. No corrector is tried once both steps reach 0.9. "
        "HO-4 and HO-inf weight their correctors and HO-0 does not, so the first step shows both effects."
    )
    session.table("colombo-table-4.4", rows, finding, NAMES + STOPPING + note)


def _larger(session: Session, runs: Runs, sizes: dict[str, tuple[int, ...]]) -> None:
    rows = []
    for name, line in runs.items():
        nearest, *seconds = LARGER.get(name, [None])
        size = dict(zip(("rows", "columns", "nonzeros"), sizes[name], strict=True))
        rows.append({"problem": name} | size | _times(line, seconds) | {"published problem": nearest})
    times = {kind: np.array([_seconds(line[kind]) for line in runs.values()]) for kind in ("dHO", "HO")}
    wins = int((times["dHO"] < times["HO"]).sum())
    evidence = f"They are on {wins} of {len(runs)} (published: 72%)"
    finding = verdict(2 * wins > len(runs), "weighted correctors are faster on most large problems", evidence)
    note = (
        "Of the thesis' 43 problems only stormG2_1000 is among the public files. Three others stand beside a larger "
        f"relative; the rest are those of Table 4.4 with {MANY_ENTRIES:,} nonzeros or more. "
    )
    session.table("colombo-table-4.5", rows, finding, note + NAMES + TIMES)
    session.figure("colombo-figure-4.3", _profile(times), f"The times of Table 4.5. {finding}")


def _profile(times: dict[str, Floats]) -> Any:
    curves = slowdowns({kind: np.where(np.isinf(t), np.nan, t).tolist() for kind, t in times.items()})
    right = 1.05 * max(ratios.max(initial=1.2) for ratios in curves.values())
    figure = new_figure(6.4, 4.2)
    axes = figure.subplots()
    for variant, (ratios, label) in enumerate(zip(curves.values(), ("weighted (dHO)", "unweighted (HO)"), strict=True)):
        factors = np.unique(np.r_[1, ratios, right])
        share = np.searchsorted(ratios, factors, side="right") / times["HO"].size
        axes.step(factors, share, where="post", label=label, **method_style("predictor-corrector", variant))
    axes.set(xlabel="Time over the best time", ylabel="Share of the problems solved", ylim=(-0.02, 1.03))
    figure.legend(loc="outside lower center", ncols=2, frameon=False, handlelength=3)
    dress(axes)
    return figure


def _times(line: dict[str, Outcome], theirs: Any) -> dict[str, Any]:
    old, new = line["HO"], line["dHO"]
    row = {f"{kind} iterations": line[kind].cell(line[kind].result.iterations) for kind in ("HO", "dHO")}
    row |= {"HO seconds": old.cell(old.seconds), "dHO seconds": new.cell(new.seconds)}
    row["change"] = _change(old.seconds, new.seconds) if old.ok and new.ok else None
    headings = "published HO seconds", "published dHO seconds", "published change"
    return row | dict(zip(headings, (*theirs, _change(*theirs)) if theirs else [None] * 3, strict=True))


def _seconds(run: Outcome) -> float:
    return run.seconds if run.ok else np.inf


def _change(old: float, new: float) -> str:
    return f"{new / old - 1:+.1%}"
