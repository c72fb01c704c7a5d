"""The command line of the benchmark."""

import argparse
import math
import tempfile
from collections.abc import Sequence
from pathlib import Path

from experiments.benchmark import (
    charging,
    choice,
    cluster,
    coordination,
    drivers,
    general,
    integer,
    layer,
    multistage,
    opf,
    reading,
    scaling,
    startup,
    structured,
    what_if,
)
from experiments.benchmark.bench import USUAL_CUTOFF, Bench, Plan, say
from experiments.benchmark.solvers import SOLVERS
from experiments.measuring.sheet import Sheet

_ALL = (
    structured.ENERGY,
    structured.SUITE,
    choice.SUITE,
    what_if.SUITE,
    general.SUITE,
    scaling.SUITE,
    scaling.HUGE,
    cluster.SUITE,
    startup.SUITE,
    reading.SUITE,
    layer.SUITE,
    drivers.SUITE,
    coordination.SUITE,
    charging.SUITE,
    multistage.SUITE,
    integer.SUITE,
    opf.SUITE,
)
SUITES = {suite.name: suite for suite in _ALL}


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 if our method crashed or a named case lacks its data, 2 for bad input, 130 on Ctrl-C."""
    parser = _parser()
    options = parser.parse_args(argv)
    for kind, given, known in (("suite", options.suites, SUITES), ("solver", options.solvers, SOLVERS)):
        if unknown := set(given) - set(known):
            parser.error(f"there is no {kind} {min(unknown)!r}; choose from {', '.join(known)}")
    suites = [SUITES[name] for name in options.suites or SUITES]
    if options.list:
        for suite in suites:
            print(f"{suite.name}: {suite.title}\n  {' '.join(suite.cases)}")
        return 0
    if unknown := set(options.only) - {case for suite in suites for case in suite.cases}:
        parser.error(f"there is no case {min(unknown)!r} in these suites; --list shows them")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out: {error}")
    plan = Plan(options.only, options.solvers, options.quick, options.cutoff, options.time_limit)
    faults = 0
    try:
        for suite in suites:
            sheet = Sheet(options.out / (suite.name + "-quick" * plan.quick), suite.title, suite.summarise)
            with tempfile.TemporaryDirectory() as scratch, Bench(plan, suite, sheet, Path(scratch)) as bench:
                bench.run()
            faults += bench.faults
    except KeyboardInterrupt:
        say(f"Interrupted. The finished rows are in {options.out}.")
        return 130
    except ValueError as error:
        say(f"error: {error}")
        return 2
    return int(faults > 0)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m experiments benchmark",
        description="Time our methods and other solvers. A run replaces the saved rows of its own cases and solvers.",
    )
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"default: all of {', '.join(SUITES)}")
    add("--list", action="store_true", help="show the suites and their cases")
    add("--only", nargs="+", default=[], metavar="CASE")
    add("--solvers", nargs="+", default=[], metavar="NAME", help=f"in place of a suite's own: {', '.join(SOLVERS)}")
    add("--out", type=Path, default=Path("figures/benchmark"), metavar="DIR", help="default: %(default)s")
    add("--quick", action="store_true", help="use small sizes, and files of their own")
    add(
        "--cutoff",
        type=lambda text: USUAL_CUTOFF if text == "target" else positive(text),
        metavar="FACTOR",
        help="stop a peer at this multiple of our time; each suite has its own default",
    )
    add("--time-limit", type=positive, metavar="S", help="of any one solve; each suite has its own default")
    return parser


def positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text} is not a positive number")
    return float(text)
