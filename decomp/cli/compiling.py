"""Compiling on several cores. Numba compiles one kernel at a time, so other processes fill the cache beside it."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from decomp.parallel.workers import worker_count

# The stages for one, two and three helpers, by what the solve itself compiles first. After presolve it needs the
# factor, and it comes to the answer last. A tiny problem begins with the iteration, and needs the answer next;
# its helpers go on to the factor for the sake of later problems.
_PLANS = {
    "qp.presolve": (
        [["factor", "answer", "iteration"]],
        [["factor", "answer"], ["iteration"]],
        [["factor"], ["iteration"], ["answer"]],
    ),
    "qp.ipm": ([["answer", "factor"]], [["answer"], ["factor"]]),
}


@contextmanager
def compiling_ahead(n_jobs: int | None) -> Iterator[None]:
    """If the block has to compile the interior-point method, have the spare workers compile its later stages."""
    from qp.runtime.jit import watch_compiling

    helpers: list[subprocess.Popen[str]] = []

    def start_helpers(module: str) -> None:
        plans = _PLANS.get(module.rpartition(".")[0])
        if not helpers and plans and (spare := worker_count(n_jobs) - 1):
            with suppress(OSError):  # the solve needs none of them
                helpers.extend(map(_start, plans[min(spare, len(plans)) - 1]))

    try:
        with watch_compiling(start_helpers):
            yield
    finally:
        for helper in helpers:
            helper.kill()
            helper.communicate()


def compile_all(n_jobs: int | None, report: Callable[[str], None]) -> None:
    """Put the kernels of every method in the cache, and `report` each job that is done."""
    from decomp.cli.warm_ups import METHODS, STAGES
    from qp.runtime.jit import watch_compiling

    def refuse(module: str) -> None:
        raise OSError("the kernels could not be stored; set NUMBA_CACHE_DIR to a folder that can be written")

    pool = ThreadPoolExecutor(worker_count(n_jobs))
    try:
        list(pool.map(_run, STAGES))
        with watch_compiling(refuse):
            STAGES["factor"]()
        for done, name in enumerate(pool.map(_run, METHODS), 1):
            report(f"Compiled {name} ({done} of {len(METHODS)})")
    finally:
        pool.shutdown(cancel_futures=True)


def _run(name: str) -> str:
    process = _start([name])
    complaints = process.communicate()[1].splitlines()
    if process.returncode:
        raise OSError(f"compiling {name} failed: {complaints[-1] if complaints else 'its process was ended'}")
    return name


def _start(names: Sequence[str]) -> "subprocess.Popen[str]":
    """A process that finds the same packages as this one."""
    return subprocess.Popen(
        [sys.executable, "-P", "-m", "decomp.cli.warm_ups", *names],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        text=True,
        errors="replace",
    )
