"""The public surface of the packages and of the command, as plain data.

`python -m tests.surface > tests/released/COMMIT.json` records a release.
"""

import argparse
import contextlib
import dataclasses
import enum
import inspect
import io
import json
import re
from importlib import import_module

import decomp
import qp
from decomp.cli import main
from decomp.cli.arguments import build_parser
from tests.files import EXAMPLES

PACKAGES = ("qp", "qp.linalg", "decomp", "decomp.models", "decomp.plot", "decomp.stochastic")


def parameters(function):
    """Each parameter's name, kind and default, in order."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def callables():
    """The parameters of each public function, class and method. Any other public name has none."""
    found = {"decomp.cvxpy.Solver": []}
    assert import_module("decomp.cvxpy").Solver is decomp.cvxpy.Solver
    for package in PACKAGES:
        module = import_module(package)
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{package}.{name}"] = parameters(value) if callable(value) and not _is_enum(value) else []
            bases = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith(("qp", "decomp"))]
            members = [member for base in bases for member in vars(base)]
            for member in (member for member in members if not member.startswith("_")):
                part = getattr(value, member)
                found[f"{package}.{name}.{member}"] = parameters(part) if inspect.isroutine(part) else []
    return found


def method_options():
    """The options of each method, which its refusal of an unknown one lists."""
    flat, power = qp.Problem([1], [[1]], 1), decomp.read(EXAMPLES / "three_areas.m")
    found = {}
    for kind, solve, problem in (("qp", qp.solve, flat), ("blocks", decomp.solve, flat), ("nlp", decomp.solve, power)):
        for method in _listed(solve, problem, "?"):
            if method != "auto":
                found[f"{kind} {method}"] = _listed(solve, problem, method, unknown_option=0)
    return found


def flags():
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)).choices
    parsers = {"decomp": build_parser(), **commands}
    return {name: [flag for a in parser._actions for flag in a.option_strings] for name, parser in parsers.items()}


def json_keys():
    found = {}
    for command in ("solve", "inspect"):
        with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()):
            main([command, str(EXAMPLES / "bakery"), "--json"])
        found[command] = list(facts := json.loads(out.getvalue()))
        found |= {f"{command} {key}": list(value) for key, value in facts.items() if isinstance(value, dict)}
    return found


def attributes():
    blocks = decomp.read(EXAMPLES / "bakery")
    result = decomp.solve(blocks)
    return {
        "Problem": [name for name in vars(blocks.problem) if not name.startswith("_")],
        "BlockProblem": [name for name in vars(blocks) if not name.startswith("_")],
        "Result": [field.name for field in dataclasses.fields(result)],
        "history": list(result.history[0]._fields),
        "block": list(result.block(0)._fields),
    }


NAME_LISTS = {"options": method_options, "flags": flags, "json": json_keys, "attributes": attributes}


def _is_enum(value):
    return inspect.isclass(value) and issubclass(value, enum.Enum)


def _listed(solve, problem, method, **options):
    try:
        solve(problem, method, **options)
    except ValueError as error:
        names = re.search(r"(?:one of:?|options are:) (.*?)(?:, not |;|$)", str(error))[1]
        return [] if names == "none" else names.split(", ")
    raise AssertionError(f"{method} was not refused")


if __name__ == "__main__":
    parts = {"callables": callables(), **{name: collect() for name, collect in NAME_LISTS.items()}}
    sections = (
        f'"{name}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items()) + "\n}"
        for name, part in parts.items()
    )
    print("{" + ",\n".join(sections) + "}")
