"""The folders show the design: imports run one way."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

from decomp.methods import METHODS
from qp.methods import INTEGER_METHODS

ROOT = Path(__file__).parents[1]


def imports_of(path):
    """The modules that a file imports, also within functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((*node.module.split("."), alias.name) for alias in node.names)


@pytest.mark.parametrize("package", ["qp", "decomp"])
def test_no_part_imports_one_that_imports_it(package):
    needs = defaultdict(set)
    for path in (ROOT / package).rglob("*.py"):
        part = path.relative_to(ROOT / package).parts[0].removesuffix(".py")
        needs[part] |= {name[1] for name in imports_of(path) if name[0] == package and name[1:]} - {part}
    assert len(list(TopologicalSorter(needs).static_order())) > 10  # raises CycleError, which names the cycle


def test_qp_knows_nothing_of_decomp():
    assert not [path for path in (ROOT / "qp").rglob("*.py") if any(name[0] == "decomp" for name in imports_of(path))]


def test_qp_names_the_integer_methods_of_the_table_that_it_cannot_import():
    named = set(re.findall(r"[\w-]+", INTEGER_METHODS)) & set(METHODS)
    assert named == {name for name, entry in METHODS.items() if entry.integer}
