"""The public names stay for good, so each one is in the manual and has a docstring."""

import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PUBLIC = {"qp", "qp.linalg", "decomp", "decomp.models", "decomp.plot", "decomp.stochastic"}


def test_no_other_package_has_public_names():
    packages = [path for top in ("qp", "decomp") for path in (ROOT / top).rglob("__init__.py")]
    exporting = [path.parent for path in packages if "__all__" in path.read_text(encoding="utf-8")]
    assert {".".join(path.relative_to(ROOT).parts) for path in exporting} == PUBLIC


@pytest.mark.parametrize("package", sorted(PUBLIC))
def test_public_names_are_documented(package):
    manual = "".join(
        (ROOT / "docs/reference" / page).read_text(encoding="utf-8") for page in ("interface.md", "generators.md")
    )
    module = import_module(package)
    for name in module.__all__:
        assert re.search(rf"`[\w.]*\b{name}\b", manual), name
        assert getattr(module, name).__doc__, name


def test_importing_loads_no_heavy_or_optional_package():
    heavy = {"numba", "matplotlib", "highspy", "cvxopt", "pymetis", "rich", "dask", "distributed", "cvxpy"}
    heavy |= {"pandas", "linopy", "pyomo"}
    code = "import sys, qp; from decomp import detect, models, plot, read, solve, stochastic; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "decomp" in loaded and not heavy.intersection(loaded)
