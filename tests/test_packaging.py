"""The sdist holds what a developer needs, and the wheel built from it holds the two packages and nothing else."""

import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

pytest.importorskip("setuptools", minversion="77")

ROOT = Path(__file__).parents[1]
PACKAGES = ("decomp", "qp")
FOLDERS = (*PACKAGES, "docs", "examples", "experiments", "tests")
FILES = ("MANIFEST.in", "Makefile", "README.md", "pyproject.toml")
STRAYS = ("figures/plot.png", "qp/__pycache__/kernel.nbi", "tests/__pycache__/support.pyc", "tests/__pycache__/k.nbc")


def build(kind, source, out):
    """Call the build backend directly, which needs no network."""
    code = f"import sys, setuptools.build_meta as backend; backend.build_{kind}(sys.argv[1])"
    done = subprocess.run([sys.executable, "-c", code, out], cwd=source, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (archive,) = out.iterdir()
    return archive


def files_in(root, folders):
    return {
        path.relative_to(root).as_posix() for name in folders for path in (root / name).rglob("*") if path.is_file()
    }


def test_the_sdist_and_its_wheel_are_complete_and_clean(tmp_path):
    source = tmp_path / "source"
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__", ".*"))
    for name in FILES:
        shutil.copy(ROOT / name, source)
    everything, packaged = files_in(source, FOLDERS) | set(FILES), files_in(source, PACKAGES)
    for name in STRAYS:
        (source / name).parent.mkdir(exist_ok=True)
        (source / name).touch()

    with tarfile.open(build("sdist", source, tmp_path / "sdist")) as sdist:
        sdist.extractall(tmp_path / "unpacked", filter="data")
    (unpacked,) = (tmp_path / "unpacked").iterdir()
    held = {name for name in files_in(unpacked, ["."]) if ".egg-info/" not in name}
    assert held - {"PKG-INFO", "setup.cfg"} == everything

    with zipfile.ZipFile(build("wheel", unpacked, tmp_path / "wheel")) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == packaged
        (scripts,) = (name for name in wheel.namelist() if name.endswith("entry_points.txt"))
        assert b"decomp = decomp.cli:main" in wheel.read(scripts)
    assert {"decomp/py.typed", "qp/py.typed"} <= packaged
