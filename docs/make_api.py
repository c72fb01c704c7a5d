"""Write docs/reference/api.md from the docstrings of the public names. Run it as `python docs/make_api.py`."""

import inspect
import textwrap
from collections.abc import Iterator
from enum import Enum
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parent / "reference" / "api.md"
MODULES = "qp qp.linalg decomp decomp.stochastic decomp.plot decomp.models decomp.linopy decomp.cvxpy"
# Methods that are there for the solvers' own use.
INTERNAL = {"describe_column", "describe_row", "fractionality", "functions", "part"}
OPENING = """# API reference

This page has the signature and the docstring of each public function and class. [The interface](interface.md) says
where the manual explains each one. `python docs/make_api.py` writes this page from the docstrings."""


def page() -> str:
    modules = MODULES.split()
    contents = " · ".join(f"[`{name}`](#{name.replace('.', '')})" for name in modules)
    return "\n\n".join([OPENING, contents, *(part for name in modules for part in _module(name))]) + "\n"


def _module(path: str) -> Iterator[str]:
    module = import_module(path)
    yield f"## `{path}`"
    for name in module.__all__:
        if callable(item := getattr(module, name)):
            yield f"### `{path}.{name}`"
            yield from _entry(name, item)
            for member, value in _members(item):
                yield f"#### `{name}.{member}`"
                yield from _entry(member, value)


def _members(item: Any) -> Iterator[tuple[str, Any]]:
    """The documented methods and properties of a class. One that extends another library's is for that library."""
    bases = item.__mro__[:-1] if inspect.isclass(item) else ()
    if all(base.__module__.partition(".")[0] in ("qp", "decomp") for base in bases):
        for name in sorted({name for base in bases for name in vars(base) if not name.startswith("_")} - INTERNAL):
            value = getattr(item, name)
            if (inspect.isroutine(value) or isinstance(value, property)) and value.__doc__:
                yield name, value


def _entry(name: str, item: Any) -> Iterator[str]:
    if inspect.isclass(item) and issubclass(item, Enum):
        yield ", ".join(f"`{member.value}`" for member in item)
    elif callable(item):
        call = textwrap.fill(f"{name}({_arguments(item)})", 110, subsequent_indent="    ", break_on_hyphens=False)
        yield f"```text\n{call}\n```"
    yield inspect.cleandoc(item.__doc__)


def _arguments(function: Any) -> str:
    """The arguments and their defaults, without the annotations, whose text differs between versions of NumPy."""
    public = [p for p in inspect.signature(function).parameters.values() if p.name != "self" and p.name[0] != "_"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in public]))[1:-1]


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
