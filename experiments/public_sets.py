"""python -m experiments public-sets: solve the public test problems, and check every claim independently."""

import argparse
import contextlib
import math
import threading
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from functools import cache, lru_cache, partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import decomp
import qp
from decomp.methods import METHODS as BLOCK_METHODS
from decomp.methods import NONLINEAR_METHODS
from experiments.benchmark.bench import say
from experiments.benchmark.cases import names_in
from experiments.benchmark.command import positive
from experiments.benchmark.opf import FIVE_DIGITS
from experiments.framework import MissingData, public_case
from experiments.measuring import checks
from experiments.measuring.child import CRASHED, CUT_OFF, Child, Clock, Row
from experiments.measuring.sheet import Sheet, Summary
from qp.methods import METHODS as FLAT_METHODS

_USUAL = ("netlib", "kennington", "maros", "infeasible")
_METHODS = dict.fromkeys((*_USUAL, "mps-forms"), tuple(FLAT_METHODS))
_METHODS |= dict.fromkeys(("smps", "dec"), ("auto", *BLOCK_METHODS)) | {"opf": tuple(NONLINEAR_METHODS)}
_CLAIMS = ("optimal", "infeasible", "unbounded")
_TIGHT = ("predictor-corrector", "auto", "schur", "direct")  # these stop at 1e-8, and the others at 1e-6
_LIMIT, _SHORT_LIMIT, _GRACE = 120.0, 2.0, 10.0  # seconds: for a set's default method, the others, and to stop
SOLVED, FALSE, UNSOLVED, REFUSED = "solved", "false", "unsolved", "refused"

_NOTE = """A problem is solved if the status is that of the set's index and stands up to a check that shares no code \
with the solvers: the KKT conditions and the index's optimum, or the ray. The check is to 1e-6 for the methods that \
stop at 1e-8, to 1e-5 for those that stop at 1e-6, and to the published five digits in `opf`. A claim of `optimal`, \
`infeasible` or `unbounded` that fails it is false. A refusal is a method's own word that it does not apply."""


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 on a false claim, a crash or missing data, 2 for bad input, 130 on Ctrl-C."""
    options = _parse(argv)
    try:
        work = [
            (folder, name) for folder in options.sets for name in names_in(folder) if _wanted(folder, name, options)
        ]
        options.out.mkdir(parents=True, exist_ok=True)
        sheet = Sheet(options.out / "public-sets", "the public test problems", _summarise)
        rows = _solve_all(work, options, sheet)
    except KeyboardInterrupt:
        say(f"Interrupted. The finished rows are in {options.out}.")
        return 130
    except MissingData as missing:
        say(f"Not run: {missing}.")
        return 1
    except (OSError, ValueError) as error:
        say(f"error: {error}")
        return 2
    faults = [row for row in rows if row["verdict"] in (FALSE, CRASHED)]
    for row in faults:
        say(f"{row['verdict'].upper()}: {_describe(row)}")
    counts = ", ".join(f"{count} {verdict}" for verdict, count in Counter(row["verdict"] for row in rows).items())
    say(f"{counts}; see {sheet.path}.md" if rows else "None of these methods applies to these cases.")
    return int(bool(faults))


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments public-sets", description=__doc__.partition(": ")[2])
    add = parser.add_argument
    add("sets", nargs="*", metavar="SET", help=f"any of {', '.join(_METHODS)}, or all; default: the first four")
    add("--only", nargs="+", default=[], metavar="CASE")
    add("--methods", nargs="+", default=[], metavar="NAME", help="names, or all; default: each set's default method")
    add("--time-limit", type=positive, metavar="S", help=f"default: {_LIMIT:g}, or {_SHORT_LIMIT:g} for other methods")
    add("--max-rows", type=positive, default=math.inf, metavar="N", help="leave out larger problems")
    add("--jobs", type=int, choices=range(1, 65), default=2, metavar="N", help="processes (default: 2)")
    add("--out", type=Path, default=Path("figures/public_sets"), metavar="DIR", help="default: %(default)s")
    options = parser.parse_args(argv)
    options.sets = list(dict.fromkeys(_METHODS if "all" in options.sets else options.sets or _USUAL))
    if unknown := set(options.sets) - set(_METHODS):
        parser.error(f"there is no set {min(unknown)!r}; the sets are {', '.join(_METHODS)}")
    methods = dict.fromkeys(method for folder in options.sets for method in _METHODS[folder])
    if unknown := set(options.methods) - {"all", *methods}:
        parser.error(f"{min(unknown)!r} is not a method for these sets; choose from {', '.join(methods)}")
    if unknown := set(options.only) - {name for folder in options.sets for name in names_in(folder)}:
        parser.error(f"there is no case {min(unknown)!r} in {', '.join(options.sets)}")
    return options


def _wanted(folder: str, name: str, options: argparse.Namespace) -> bool:
    """Only cases with a known answer are tried. gbd, with its millions of rows, is left to the benchmark."""
    if name not in (options.only or [name]) or (name == "gbd" and not options.only):
        return False
    row = public_case(folder, name).row
    return row["status"] in _CLAIMS and int(row.get("rows") or row["buses"]) <= options.max_rows


def _solve_all(work: list[tuple[str, str]], options: argparse.Namespace, sheet: Sheet) -> list[Row]:
    children, finished, stopping = [Child() for _ in range(options.jobs)], [], threading.Event()
    idle: SimpleQueue[Child] = SimpleQueue()
    for child in children:
        idle.put(child)

    def solve_case(folder: str, name: str) -> tuple[str, dict[str, Row]]:
        child, usable, rows = idle.get(), _METHODS[folder], {}
        try:
            for method in usable if "all" in options.methods else options.methods or usable[:1]:
                if method in usable and not stopping.is_set():
                    limit = options.time_limit or (_LIMIT if method == usable[0] else _SHORT_LIMIT)
                    row = child.run(partial(_attempt, folder, name, method, limit), limit + _GRACE)
                    rows[method] = {"verdict": row["status"].partition(":")[0], **row, "limit": limit}
        finally:
            if stopping.is_set():
                child.stop()  # it may have been started again in the meantime
            idle.put(child)
        return f"{folder}/{name}", rows

    pool = ThreadPoolExecutor(options.jobs)
    try:
        for count, future in enumerate(as_completed([pool.submit(solve_case, *case) for case in work]), 1):
            case, rows = future.result()
            finished += [sheet.put(case, method, row) for method, row in rows.items()]
            sheet.save()
            say(f"[{count}/{len(work)}] {case}: " + ", ".join(f"{name} {row['verdict']}" for name, row in rows.items()))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        stopping.set()
        for child in children:
            child.stop()
        pool.shutdown()
    return finished


def _attempt(folder: str, name: str, method: str, limit: float, clock: Clock) -> Row:
    """Runs in a child."""
    case, model = public_case(folder, name), _read(folder, name)
    _load_kernels(method, folder == "opf")
    try:
        with clock.timing():
            result = _solve(model, method, time_limit=limit)
    except ValueError as error:
        if type(error) is not ValueError and not isinstance(error, MemoryError):
            raise  # such as LinAlgError, which is no refusal
        return {"status": f"{REFUSED}: {error}"}
    accuracy = FIVE_DIGITS if folder == "opf" else 1e-6 if method in _TIGHT else 1e-5
    problem = _linearised(model, result) if folder == "opf" else model.problem
    row = {"status": str(result.status), "iterations": result.iterations, "seconds": clock.seconds}
    return row | assess(problem, result, case.row["status"], case.optimum, accuracy)


def assess(problem: qp.Problem, result: qp.Result, status: str, optimum: float | None, accuracy: float) -> Row:
    """The verdict on a result, given the true status and optimum, with the errors that it rests on."""
    if result.status not in _CLAIMS:
        return {"verdict": UNSOLVED}
    if result.status == "optimal":
        errors = {"proof error": checks.kkt_error(problem, result.x, result.y, result.z)}
        if optimum is not None:
            values = result.objective, problem.objective(result.x)
            errors["objective error"] = max(checks.objective_error(value, optimum) for value in values)
    elif result.ray is None:
        errors = {"proof error": math.inf}
    elif result.status == "infeasible":
        errors = {"proof error": checks.farkas_error(problem, result.ray)}
    else:
        errors = {"proof error": checks.ray_error(problem, result.ray, result.x)}
    true = result.status == status and all(error <= accuracy for error in errors.values())
    return {"verdict": SOLVED if true else FALSE, **errors}


@lru_cache(maxsize=1)
def _read(folder: str, name: str) -> Any:
    case = public_case(folder, name)
    split = folder == "opf" and int(case.row["areas"]) < 3 and int(case.row["buses"]) >= 14
    return case.read(**({"areas": 3} if split else {}))


def _solve(model: Any, method: str, **limits: Any) -> qp.Result:
    if method in FLAT_METHODS:
        return qp.solve(model.problem, method, **limits)
    return decomp.solve(model, method, n_jobs=1, **limits)


@cache
def _load_kernels(method: str, nonlinear: bool) -> None:
    """So that a short time limit is not spent on compiling."""
    if nonlinear:
        model = _read("opf", "pglib_opf_case14_ieee")
    else:
        model = decomp.models.capacity_expansion(2, 2, 2, emission_cap=None)
    with contextlib.suppress(ValueError):
        _solve(model, method, max_iter=5)


def _linearised(model: decomp.NonlinearProblem, result: qp.Result) -> qp.Problem:
    """The LP that has the nonlinear problem's values, derivatives and so KKT conditions at the result."""
    functions, x, box = model.functions(), result.x, model.outline
    c, A = functions.gradient(x), functions.jacobian(x)
    shift = A @ x - functions.constraints(x)
    offset = functions.objective(x) - float(c @ x)
    return qp.Problem(c, A, box.row_lower + shift, box.row_upper + shift, box.lower, box.upper, offset=offset)


def _summarise(sheet: Sheet) -> Summary:
    rows = [row for _, runs in sorted(sheet.cases.items()) for row in runs.values()]
    table = []
    for folder, methods in _METHODS.items():
        for method in methods:
            own = [row for row in rows if row["solver"] == method and row["case"].startswith(f"{folder}/")]
            if counts := Counter(row["verdict"] for row in own):
                line = {"set": folder, "method": method, "time limit": max(row["limit"] for row in own)}
                line |= {"problems": len(own), **{word: counts[word] for word in (SOLVED, FALSE, UNSOLVED, REFUSED)}}
                table.append(line | {"overran the limit": counts[CUT_OFF], CRASHED: counts[CRASHED]})
    missed = [r for r in rows if r["verdict"] == UNSOLVED and r["solver"] == _METHODS[r["case"].split("/")[0]][0]]
    groups = {
        "False claims": [row for row in rows if row["verdict"] == FALSE],
        "Crashes and overruns": [row for row in rows if row["verdict"] in (CRASHED, CUT_OFF)],
        "Not solved by the default method": missed,
    }
    return table, [
        *(f"{title}: {'; '.join(map(_describe, found)) or 'none'}." for title, found in groups.items()),
        _NOTE,
    ]


def _describe(row: Row) -> str:
    errors = "".join(f", {name} {row[name]:.1e}" for name in ("proof error", "objective error") if name in row)
    return f"{row['case']} by {row['solver']} ({row['status']}{errors})"
