"""The cache, on an install that has only the runtime and two kernels, each run in a process of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qp

CALLEE = "from qp.runtime.jit import inner_kernel\n@inner_kernel\ndef answer(): return {}\n"
CALLER = "from qp.callee import answer\nfrom qp.runtime.jit import kernel\n@kernel\ndef ask(): return answer() + {}\n"
NO_WRITING = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))\n"  # stops even the superuser


@pytest.fixture
def install(tmp_path):
    (package := tmp_path / "qp").mkdir()
    shutil.copytree(Path(qp.__file__).with_name("runtime"), package / "runtime", ignore=lambda *_: ["__pycache__"])
    (package / "__init__.py").touch()
    (package / "callee.py").write_text(CALLEE.format(1))
    (package / "caller.py").write_text(CALLER.format(0))
    return package


def ask(package, first="", **variables):
    """The kernel's answer, and whether it had to be compiled."""
    environment = {k: v for k, v in os.environ.items() if k not in ("BLOCKDECOMP_CACHE_KEY", "NUMBA_CACHE_DIR")}
    environment |= {"PYTHONPATH": str(package.parent), "XDG_CACHE_HOME": str(package.parent / "home"), **variables}
    command = [sys.executable, "-B", "-c", first + "from qp.caller import ask; print(ask())"]
    done = subprocess.run(command, cwd=package.parent, env=environment, capture_output=True, text=True, check=True)
    return int(done.stdout), "Compiling" in done.stderr


def stored(package):
    return [path for path in package.parent.rglob("caller.ask*") if path.is_file()]


def test_an_upgrade_of_a_callee_alone_is_noticed_and_leaves_no_stale_file(install):
    (install / "__pycache__").mkdir()
    (install / "__pycache__" / "caller.ask-3.py311.nbi").touch()
    assert ask(install) == (1, True)
    (install / "callee.py").write_text(CALLEE.format(2))
    assert ask(install) == (2, True)
    assert len(stored(install)) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_cache_that_cannot_be_written_or_is_damaged_costs_only_time(install):
    assert ask(install, NO_WRITING) == (1, True) and not stored(install)
    assert ask(install) == (1, True)
    (install / "caller.py").touch()  # as copying an image does
    assert ask(install, NO_WRITING) == (1, False)
    (file,) = stored(install)
    file.write_bytes(file.read_bytes().replace(b"\0\0\0\0", b"\1\0\0\0"))
    assert ask(install) == (1, True)


def test_the_users_own_folder_stands_in_for_a_closed_install(install):
    (install / "__pycache__").touch()
    assert [ask(install), ask(install)] == [(1, True), (1, False)]
    assert stored(install)[0].is_relative_to(install.parent / "home")


def test_under_a_fixed_key_only_the_kernels_own_file_counts(install):
    assert ask(install, BLOCKDECOMP_CACHE_KEY="mine") == (1, True)
    (install / "callee.py").write_text(CALLEE.format(2))
    assert ask(install, BLOCKDECOMP_CACHE_KEY="mine") == (1, False)
    (install / "caller.py").write_text(CALLER.format(10))
    assert ask(install, BLOCKDECOMP_CACHE_KEY="mine") == (12, True)
    assert len(stored(install)) == 1
