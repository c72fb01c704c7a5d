"""The first minute: the version, Ctrl-C among the imports, and compiling ahead."""

import subprocess
import sys

import pytest

import decomp
from decomp.cli import compiling, main, warm_ups
from qp.runtime.jit import kernel
from tests.files import EXAMPLES

INTERRUPT_AT_IMPORT = """
import signal, sys
sys.addaudithook(lambda event, details: event == "import" and details[0] == {!r} and signal.raise_signal(signal.SIGINT))
signal.signal(signal.SIGINT, signal.default_int_handler)
from decomp.cli import main
sys.exit(main())
"""


def test_the_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"blockdecomp {decomp.__version__}\n"


def test_the_package_loads_any_of_its_parts_on_first_use():
    code = "import decomp; print('schur' in decomp.methods.METHODS, hasattr(decomp, 'unknown'))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True False\n"


@pytest.mark.parametrize("module", ["numpy", "numba"])
def test_ctrl_c_among_the_imports_prints_no_traceback(module):
    command = [sys.executable, "-c", INTERRUPT_AT_IMPORT.format(module), "solve", EXAMPLES / "bakery"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "decomp: interrupted\n")


def test_compile_runs_its_jobs_in_other_processes_and_reports_a_failure(monkeypatch, capsys):
    assert set(warm_ups.METHODS) > {*warm_ups.QP_METHODS, *warm_ups.BLOCK_METHODS}
    for job in warm_ups.STAGES.values():
        job()
    monkeypatch.setattr(warm_ups, "STAGES", {"factor": warm_ups.STAGES["factor"]})
    monkeypatch.setattr(warm_ups, "METHODS", {"predictor-corrector": None, "unknown": None})
    assert main(["compile", "--jobs", "2"]) == 2
    assert "Compiled predictor-corrector (1 of 2)\ndecomp: error: compiling unknown failed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("first", "n_jobs", "helpers"), [("presolve", 1, 0), ("presolve", 2, 1), ("presolve", 8, 3), ("ipm", 8, 2)]
)
def test_spare_workers_start_only_when_a_kernel_is_missing_and_end_with_the_solve(monkeypatch, first, n_jobs, helpers):
    started = []

    def start(names):
        started.append(subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE))
        return started[-1]

    def missing():
        return 1

    missing.__module__, missing.__code__ = f"qp.{first}.missing", missing.__code__.replace(co_filename="<none>")
    monkeypatch.setattr(compiling, "_start", start)
    with compiling.compiling_ahead(n_jobs):
        assert not started and kernel(missing)() == 1
    assert len(started) == helpers and all(helper.returncode for helper in started)
