"""The command's arguments."""

import argparse
import math
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import decomp
from decomp.cli import stages
from decomp.io.limits import DEFAULT_LIMITS, Limits
from decomp.methods import METHODS, STAGE_METHODS
from qp.settings import MIP_GAP

# The arguments of `decomp solve` that go to `decomp.solve` under the same name.
SOLVE_SETTINGS = ("method", "subsolver", "n_jobs", "tol", "max_iter", "time_limit", "mip_gap")

_LIMITS = {
    "max_scenarios": "scenarios listed in full",
    "max_nodes": "nodes of a scenario tree",
    "max_line_length": "characters in a line",
    "max_file_size": "bytes in a file after decompression",
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="decomp",
        description="Solve block-structured optimisation problems.",
        epilog="Exit status: 0 optimal or converged, 1 any other ending, 2 bad input.",
    )
    parser.add_argument(
        "--version", action="version", version=f"blockdecomp {decomp.__version__}", help="show the version and exit"
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    solve = _command(commands, "solve", "solve a model")
    _add_method(solve)
    stages.add_arguments(solve, _path, _count)
    output = solve.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print the result as one JSON object")
    output.add_argument(
        "--solution",
        type=_path,
        metavar="OUT.csv",
        help="write the values and duals by name (also .csv.gz, or - to print them)",
    )
    output.add_argument("--plot", type=_path, metavar="OUT.png", help="draw the convergence (also .svg or .pdf)")
    output.add_argument("--quiet", action="store_true", help="show no progress")

    inspect = _command(commands, "inspect", "show a model's sizes and structure, and the method that auto would take")
    output = inspect.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print the findings as one JSON object")
    output.add_argument("--plot", type=_path, metavar="OUT.png", help="draw the structure (also .svg or .pdf)")

    convert = _command(commands, "convert", "write the flat problem as MPS, with its blocks in OUT.dec beside it")
    convert.add_argument("output", type=_path, metavar="OUT.mps", help="add .gz, .bz2 or .xz to compress it")

    purpose = "compile the kernels of every method now, as for a container or a cluster"
    warm = commands.add_parser("compile", help=purpose, description=purpose.capitalize() + ".")
    warm.add_argument("--jobs", dest="n_jobs", type=int, metavar="N", help="processes (default: all cores)")

    for command in (solve, inspect, convert):
        _add_limits(command)
    return parser


def limits_of(arguments: argparse.Namespace) -> Limits:
    return Limits(**{limit.name: getattr(arguments, limit.name) for limit in fields(Limits)})


def _command(commands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    usage = f"decomp {name} PATH {'OUT.mps ' if name == 'convert' else ''}[options]"
    parser = commands.add_parser(name, help=purpose, description=purpose[0].upper() + purpose[1:] + ".", usage=usage)
    parser.add_argument(
        "path", type=_path, metavar="PATH", help="an MPS, QPS, LP or MATPOWER file, an SMPS file, or a folder with one"
    )
    model = parser.add_argument_group("model")
    model.add_argument("--dec", type=_path, metavar="FILE", help="the blocks (default: the .dec beside the model)")
    model.add_argument("--scenarios", type=_count(1), metavar="N", help="draw N scenarios instead of listing all")
    model.add_argument("--seed", type=_count(0), default=0, metavar="S", help="the seed of that sample (default: 0)")
    model.add_argument("--areas", type=_count(1), metavar="K", help="split a power network into K areas")
    model.add_argument("--integers", action="store_true", help="keep integer columns, which are otherwise relaxed")
    return parser


def _add_method(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("method")
    group.add_argument(
        "--method",
        default="auto",
        choices=["auto", *METHODS, *STAGE_METHODS],
        metavar="M",
        help="%(choices)s (default: auto)",
    )
    subsolvers = ", ".join(dict.fromkeys(name for entry in METHODS.values() for name in entry.subsolvers))
    group.add_argument("--subsolver", metavar="M", help=f"for the blocks of a coordination method: {subsolvers}")
    group.add_argument("--jobs", dest="n_jobs", type=int, metavar="N", help="workers (default: all cores)")
    group.add_argument("--scheduler", metavar="ADDRESS", help="put the blocks on the workers of this Dask scheduler")
    tolerance = _number(float, lambda value: 0 < value < 1, "a number between 0 and 1")
    group.add_argument("--tol", type=tolerance, metavar="T", help="relative tolerance (default: the method's)")
    gap = _number(float, lambda value: 0 <= value < 1, "a number from 0 to less than 1")
    meaning = "with --integers, the relative gap that counts as optimal (default: %(default)s)"
    group.add_argument("--mip-gap", type=gap, default=MIP_GAP, metavar="G", help=meaning)
    group.add_argument("--max-iter", type=_count(0), metavar="N", help="stop after N iterations")
    seconds = _number(float, lambda value: value >= 0, "a number of seconds")
    group.add_argument("--time-limit", type=seconds, metavar="S", help="stop after S seconds of solving")


def _add_limits(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("limits on reading")
    for name, meaning in _LIMITS.items():
        default, flag = getattr(DEFAULT_LIMITS, name), "--" + name.replace("_", "-")
        group.add_argument(flag, type=_count(1), default=default, metavar="N", help=f"{meaning} (default: {default:,})")


def _path(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the name is empty")
    return Path(text)


def _count(least: int) -> Callable[[str], Any]:
    """Counts may be written like 1e6."""

    def whole(text: str) -> float:
        return int(text) if text.isdecimal() else int(value) if (value := float(text)).is_integer() else math.nan

    return _number(whole, lambda value: value >= least, f"a whole number of at least {least}")


def _number(convert: Callable[[str], float], allowed: Callable[[float], bool], expected: str) -> Callable[[str], Any]:
    def parse(text: str) -> float:
        try:
            value = convert(text)
        except ValueError:
            value = math.nan
        if not allowed(value):
            raise argparse.ArgumentTypeError(f"expected {expected}, found {text!r}")
        return value

    return parse
