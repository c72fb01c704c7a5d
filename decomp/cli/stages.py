"""What the command does differently for `--method sddp`."""

import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import decomp
from decomp.scenarios.extensive import format_count
from decomp.scenarios.stagewise import StagewiseProgram
from decomp.scenarios.tree import format_branching

_OPTIONS = ("paths", "simulations", "cvar_alpha", "cvar_weight")


def add_arguments(parser: ArgumentParser, path: Any, count: Any) -> None:
    """`path` and `count` are the converters of the other arguments."""
    add = parser.add_argument_group("sddp", "--seed also picks its paths").add_argument
    add("--paths", type=count(1), metavar="N", help="paths in each iteration (default: 1)")
    add("--simulations", type=count(2), metavar="N", help="fresh paths for the policy's cost (default: 2000)")
    add("--cvar-alpha", type=float, metavar="A", help="guard against the worst 1 - A of each stage's outcomes")
    add("--cvar-weight", type=float, metavar="W", help="their weight, from 0 to 1, against that of the mean")
    add("--save-policy", type=path, metavar="OUT", help="write the trained policy")
    add("--load-policy", type=path, metavar="FILE", help="go on training a saved policy")


def options(arguments: Namespace) -> dict[str, Any]:
    """The further keywords of `decomp.solve`."""
    given = {name: getattr(arguments, name) for name in (*_OPTIONS, "save_policy", "load_policy")}
    given = {name: value for name, value in given.items() if value is not None}
    if arguments.method != "sddp":
        if given:
            raise ValueError(f"--{next(iter(given)).replace('_', '-')} needs --method sddp")
        return {}
    earlier = arguments.load_policy and decomp.Policy.load(arguments.load_policy)
    return {name: given[name] for name in _OPTIONS if name in given} | {"seed": arguments.seed, "warm_start": earlier}


def save_policy(result: Any, arguments: Namespace) -> None:
    if arguments.save_policy and result.policy is None:
        warnings.warn(f"{arguments.save_policy} is not written: this ending has no policy", stacklevel=1)
    elif arguments.save_policy:
        result.policy.save(arguments.save_policy)


def headline(path: Path, program: StagewiseProgram) -> str:
    branching = f", branching {format_branching(program.outcomes[1:])}" * (len(program.stages) > 2)
    return f"{path}: LP, {len(program.stages):,} stages, {format_count(program.scenarios)} scenarios{branching}"


def summary(result: Any) -> dict[str, str]:
    """The lines of the printed result that take the place of the residuals."""
    low, high = result.interval
    interval = f"{low:.10g} to {high:.10g}, with 95% confidence" if result.info.get("simulations") else ""
    return {"bound": f"{result.bound:.10g}", "mean": interval}
