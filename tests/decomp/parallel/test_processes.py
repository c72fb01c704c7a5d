import os
import subprocess
import sys
import time
from contextlib import suppress

import joblib
import numpy as np
import psutil
import pytest

import decomp
from decomp import models
from decomp.parallel.processes import Processes


class Mortal:
    def die(self):
        os._exit(1)


def test_a_driver_gives_the_same_digits_in_processes_and_leaves_none_behind(monkeypatch):
    used = []
    monkeypatch.setattr(Processes, "__enter__", lambda self: used.append(self) or self)
    problem = models.vehicle_charging(100, 5)
    threads = decomp.solve(problem, "dqa", n_jobs=2, tol=1e-4)
    with joblib.parallel_config(backend="loky", n_jobs=2):
        processes = decomp.solve(problem, "dqa", tol=1e-4)
    assert processes.status == "optimal" and processes.info["processes"] == 2 and "processes" not in threads.info
    assert (processes.x == threads.x).all() and (processes.y == threads.y).all()
    assert os.getpid() not in used[0].pids and not any(map(psutil.pid_exists, used[0].pids))


def test_a_killed_process_is_a_clear_error():
    with Processes(1) as workers:
        shards = workers.place(Mortal, [()])
        for _ in range(2):
            with pytest.raises(ChildProcessError, match="worker process was killed"):
                shards.run("die")


def test_a_large_shard_is_not_taken_for_a_memory_leak():
    with Processes(1) as workers:
        shards = workers.place(np.ones, [(45_000_000,)])  # loky allows 300 MB, and looks once a second
        workers.call(time.sleep, [(1.05,)])
        assert workers.call(os.getpid, [()]) == workers.pids and shards.run("item", 0) == [1.0]


def test_a_worker_ends_when_its_caller_is_killed():
    script = (
        "from decomp.parallel.processes import Processes\n"
        "workers = Processes(1); workers.place(list, [()]); print(*workers.pids, flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as caller:
        worker = psutil.Process(int(caller.stdout.readline()))
        caller.kill()
    with suppress(psutil.NoSuchProcess):
        deadline = time.monotonic() + 10
        while worker.status() != psutil.STATUS_ZOMBIE:  # not every container reaps its orphans
            if time.monotonic() > deadline:
                worker.kill()
                pytest.fail("the worker has outlived its caller")
            time.sleep(0.01)
