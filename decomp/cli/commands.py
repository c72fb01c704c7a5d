"""What each of the commands does."""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

import decomp
from decomp.cli import report, stages
from decomp.cli.arguments import SOLVE_SETTINGS, limits_of
from decomp.cli.compiling import compile_all, compiling_ahead
from decomp.cli.progress import progress_display
from decomp.io import locate
from decomp.io.output import require_writable
from decomp.io.solution import STANDARD_OUTPUT, require_csv_name, write_solution
from decomp.io.text import FileError
from decomp.io.writing import dec_path, write_model
from decomp.plot.style import figure_format, save
from qp.result import Result, Status


def solve(arguments: Namespace) -> bool:
    """Whether the solve ended optimal, or converged."""
    piped = arguments.solution == STANDARD_OUTPUT
    if piped and arguments.json:
        raise ValueError("--solution - and --json both need standard output; give the solution a file's name")
    if arguments.solution:
        require_csv_name(arguments.solution)
    _check_outputs(arguments, arguments.plot, None if piped else arguments.solution, arguments.save_policy)
    options = stages.options(arguments)
    with _client(arguments.scheduler) as client:  # the solution may be fetched from the workers as it is written
        model, result, reading = _read_and_solve(arguments, client, options)
        try:
            _write_outputs(arguments, model, result)
        finally:  # a full disk must not lose the answer
            sample = model if arguments.scenarios and arguments.method != "sddp" else None
            with redirect_stdout(sys.stderr) if piped else nullcontext():
                report.show_result(result, reading, arguments.json, sample)
    return result.status in (Status.OPTIMAL, Status.CONVERGED)


def _read_and_solve(arguments: Namespace, client: Any, options: dict[str, Any]) -> tuple[Any, Result, float]:
    """The model, its result, and the seconds of reading."""
    expand = arguments.method != "sddp"
    with progress_display(arguments.quiet) as progress:
        progress.begin(f"Reading {arguments.path}")
        started = time.perf_counter()
        model = _read_for_cluster(arguments) or _read(arguments, expand)
        reading = time.perf_counter() - started
        if isinstance(model, decomp.BlockProblem) and arguments.method not in ("auto", "direct", "highs"):
            model = decomp.detect(model)  # a method for blocks was asked for by name
        progress.note((report if expand else stages).headline(arguments.path, model))
        progress.begin("Solving")
        settings = {name: getattr(arguments, name) for name in SOLVE_SETTINGS} | options
        settings["exact_history"] = bool(arguments.plot)
        with compiling_ahead(arguments.n_jobs):
            return model, decomp.solve(model, client=client, callback=progress.record, **settings), reading


def _write_outputs(arguments: Namespace, model: Any, result: Result) -> None:
    if arguments.method == "sddp":
        stages.save_policy(result, arguments)
        model = decomp.BlockProblem(model.first_stage(), 0, 0)
    if arguments.solution:
        write_solution(model, result, arguments.solution)
    if arguments.plot:
        trained = getattr(result, "policy", None) and result.history
        save((decomp.plot.training if trained else decomp.plot.convergence)(result), arguments.plot)


def inspect(arguments: Namespace) -> None:
    _check_outputs(arguments, arguments.plot)
    given = _read(arguments)
    model = decomp.detect(given) if isinstance(given, decomp.BlockProblem) else given
    if arguments.plot:
        save(decomp.plot.structure(model), arguments.plot)
    report.show_structure(model, given, arguments.json)


def convert(arguments: Namespace) -> None:
    output, dec = arguments.output, dec_path(arguments.output)
    keep_dec = any(_same_file(dec, source) for source in _inputs(arguments))
    _check_outputs(arguments, None, output, None if keep_dec else dec)
    model = _read(arguments)
    if not isinstance(model, decomp.BlockProblem):
        raise FileError(arguments.path, None, "the model is nonlinear, and MPS holds only linear and quadratic ones")
    write_model(model, output, keep_dec)
    report.say(report.headline(arguments.path, model))
    report.say(f"Wrote {output}; {dec} holds its blocks already" if keep_dec else f"Wrote {output} and {dec}")


def compile_kernels(arguments: Namespace) -> None:
    report.say("Compiling the kernels of every method for this machine")
    compile_all(arguments.n_jobs, report.say)


COMMANDS: dict[str, Callable[[Namespace], bool | None]] = {
    "solve": solve,
    "inspect": inspect,
    "convert": convert,
    "compile": compile_kernels,
}


def _client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    from decomp.parallel.cluster import connect

    return connect(address)


def _read(arguments: Namespace, expand: bool = True) -> Any:
    a = arguments
    return decomp.read(
        a.path, a.dec, a.scenarios, a.seed, a.areas, expand=expand, integers=a.integers, limits=limits_of(a)
    )


def _read_for_cluster(arguments: Namespace) -> Any:
    """A sample that the workers build for themselves, if the model and the method allow it."""
    a = arguments
    if a.scheduler is None or a.scenarios is None or a.dec is not None or a.areas is not None:
        return None
    from decomp.io.reading import read_sample
    from decomp.methods import METHODS

    able = a.method == "auto" or (a.method in METHODS and METHODS[a.method].in_parts)
    return read_sample(a.path, a.scenarios, a.seed, a.integers, limits_of(a)) if able else None


def _inputs(arguments: Namespace) -> list[Path]:
    return locate.model_files(arguments.path, arguments.dec).all()


def _check_outputs(arguments: Namespace, figure: Path | None, *others: Path | None) -> None:
    """Refuse, before any work, an output that cannot be written or that would overwrite an input or another output."""
    if figure is not None:
        figure_format(figure)
    taken = dict.fromkeys(_inputs(arguments), "an input")
    for path in filter(None, (figure, *others)):
        require_writable(path)
        for other, role in taken.items():
            if _same_file(path, other):
                raise FileError(path, None, f"cannot be written: it is also {role}")
        taken[path] = "another output"


def _same_file(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else os.path.realpath(a) == os.path.realpath(b)
