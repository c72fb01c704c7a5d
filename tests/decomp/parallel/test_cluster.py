"""Solves on a real cluster of two processes."""

import dataclasses
import gc
import json
import os
import signal
import socket
import sys
import threading
import time

import numpy as np
import psutil
import pytest
import threadpoolctl

import decomp
from decomp.cli import main
from decomp.methods import METHODS
from decomp.models import capacity_expansion, multicommodity_flow
from qp.run import Stop
from tests.block_cases import SHAPES, planted_blocks
from tests.clusters import dask_workers, eventually, local_cluster
from tests.files import EXAMPLES
from tests.support import assert_infeasible, assert_optimal, assert_unbounded, highs

dask = pytest.importorskip("dask")
CLUSTER_METHODS = [name for name, entry in METHODS.items() if entry.cluster]
DRIVERS = [method for method in CLUSTER_METHODS if method != "schur"]


class Stubborn(Exception):
    def __init__(self, two, arguments):
        super().__init__(f"{two} {arguments}")


class Probe:
    def pid(self):
        return os.getpid()

    def blas_threads(self):
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    def fail(self, kind):
        raise kind("it", "failed")

    def sleep(self, seconds):
        time.sleep(seconds)

    def die(self, really):
        if really:
            os._exit(1)

    def echo(self, data):
        return data


def probes_alive():
    return sum(type(thing).__name__ == "Probe" for thing in gc.get_objects())


@pytest.mark.parametrize("shape", SHAPES)
def test_schur_on_blocks_of_differing_patterns(client, shape):
    blocks, optimum = planted_blocks(shape, 1, quadratic=shape in ("tree", "rows"))
    assert_optimal(blocks.problem, decomp.solve(blocks, "schur", client=client, presolve=False), optimum)


def test_schur_keeps_the_blocks_on_the_workers(client):
    differences = []
    for seed in range(5):  # the members scale their shared columns a little differently, so single paths can part
        blocks = capacity_expansion(40, 2, 8, seed=seed)
        local, remote = (decomp.solve(blocks, "schur", None, 1, where, presolve=False) for where in (None, client))
        assert_optimal(blocks.problem, remote, local.objective, tol=1e-7)
        differences.append(abs(remote.iterations - local.iterations))
    assert np.median(differences) <= 1
    assert remote.info["dask_workers"] == 2 and remote.info["bytes_placed"] > 12 * blocks.problem.A.nnz
    larger = decomp.solve(capacity_expansion(400, 2, 8), "schur", client=client)
    per_exchange = [r.info["bytes_per_iteration"] / r.info["exchanges_per_iteration"] for r in (remote, larger)]
    assert larger.status == "optimal" and per_exchange[1] < 1.5 * per_exchange[0]


def test_schur_with_a_reduced_tree_and_with_more_workers_than_blocks(client):
    for scenarios, options in ((12, {"reduced_tree": 4}), (1, {})):
        blocks = capacity_expansion(scenarios, 2, 6)
        result = decomp.solve(blocks, "schur", client=client, **options)
        assert_optimal(blocks.problem, result, highs(blocks.problem)[1])
        assert result.info["dask_workers"] == min(scenarios, 2)


@pytest.fixture
def small_shards(monkeypatch):
    """Has the drivers spread even a tiny problem."""
    for module in ("decomp.drivers.shards", "decomp.drivers.benders.recourse"):
        monkeypatch.setattr(f"{module}._LEAST_SHARD", 1)


@pytest.mark.parametrize("method", DRIVERS)
def test_a_driver_takes_the_same_steps_as_on_local_workers(client, small_shards, method):
    blocks = capacity_expansion(4, 2, 3, emission_cap=None) if method == "benders" else planted_blocks("tree", 0)[0]
    local, remote = decomp.solve(blocks, method, n_jobs=2), decomp.solve(blocks, method, client=client)
    assert_optimal(blocks.problem, remote, highs(blocks.problem)[1], tol=1e-5)
    assert remote.iterations == local.iterations and np.array_equal(remote.x, local.x)
    assert remote.info["dask_workers"] == 2 and remote.info["bytes_per_iteration"] > 0


@pytest.mark.parametrize("method", CLUSTER_METHODS)
def test_an_infeasible_block(client, small_shards, method):
    stages = [
        decomp.Stage([1.0], [[1.0]], 0, 1),
        decomp.Stage([1.0], [[1.0]], [[1], [2], [9]], np.inf, 0, 2, T=[[1.0]]),
    ]
    blocks = decomp.stochastic_program(stages)
    assert_infeasible(blocks.problem, decomp.solve(blocks, method, client=client))


def test_an_unbounded_problem(client):
    stages = [decomp.Stage([1.0], [[1.0]], 0, 1), decomp.Stage([-1.0], [[1.0]], [[1], [2]], np.inf, T=[[1.0]])]
    blocks = decomp.stochastic_program(stages)
    assert_unbounded(blocks.problem, decomp.solve(blocks, "schur", client=client, presolve=False))


def test_auto_chooses_a_method_that_runs_on_a_cluster(client):
    blocks, optimum = planted_blocks("flat", 0)
    result = decomp.solve(blocks.problem, client=client)
    assert_optimal(blocks.problem, result, optimum)
    assert result.method == "schur" and "cluster" in result.message


def test_what_a_cluster_cannot_do_is_refused(client):
    blocks = planted_blocks("rows", 0)[0]
    for method in set(METHODS) - set(CLUSTER_METHODS):
        with pytest.raises(ValueError, match=f"{method} does not run on a Dask cluster.*schur, partial-inverse, dqa"):
            decomp.solve(blocks, method, client=client)
    with pytest.raises(ValueError, match="nonlinear problem does not run on a Dask cluster"):
        decomp.solve(decomp.read(EXAMPLES / "three_areas.m"), client=client)
    with pytest.raises(ValueError, match=r"dask\.distributed\.Client, not str"):
        decomp.solve(blocks, client=client.scheduler.address)
    with type(client)(client.scheduler.address, set_as_default=False) as closed:
        pass
    with pytest.raises(ValueError, match="running"):
        decomp.solve(blocks, client=closed)


def test_a_cluster_without_workers():
    with local_cluster(workers=0) as empty, pytest.raises(ConnectionError, match="has no workers"):
        decomp.solve(planted_blocks("rows", 0)[0], client=empty, time_limit=1)


def test_a_missing_dask_names_the_install_command(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "decomp.parallel.cluster", raising=False)
    assert main(["solve", str(EXAMPLES / "bakery"), "--scheduler", ""]) == 2
    assert 'pip install "dask[distributed]"' in capsys.readouterr().err


def test_the_command(client, capsys):
    assert main(["solve", str(EXAMPLES / "bakery"), "--json", "--scheduler", client.scheduler.address]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["objective"] == pytest.approx(455) and answer["info"]["dask_workers"] == 2


def test_the_command_without_a_scheduler(capsys):
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        for address in (f"tcp://127.0.0.1:{deaf.getsockname()[1]}", ""):
            assert main(["solve", str(EXAMPLES / "bakery"), "--scheduler", address]) == 2
            assert "Dask scheduler" in capsys.readouterr().err


def test_steps_run_in_other_processes_with_one_blas_thread(client):
    def widen():
        threadpoolctl.threadpool_limits(2, "blas")

    with dask_workers(client) as workers:
        shards = workers.place(Probe, [()] * 2)
        assert len({os.getpid(), *shards.run("pid")}) == 3
        client.run(widen)
        assert shards.run("blas_threads") == [{1}, {1}]


def test_the_bytes_are_counted(client):
    with dask_workers(client) as workers:
        workers.place(Probe, [()] * 2).run("echo", bytes(50_000))
    info = workers._run.info
    assert 100_000 < info["bytes_received"] < info["bytes_sent"] < 100_300 and info["exchanges_per_iteration"] == 1


def test_errors_come_with_the_workers_traceback(client):
    with dask_workers(client) as workers:
        shards = workers.place(Probe, [()] * 2)
        for kind, arrives in ((OSError, OSError), (MemoryError, MemoryError), (Stubborn, RuntimeError)):
            with pytest.raises(arrives, match="failed") as caught:
                shards.run("fail", kind)
            assert type(caught.value) is arrives and "in fail" in caught.value.__notes__[0]


def test_shares_are_released_when_dropped_and_after_an_error(client):
    with pytest.raises(OSError), dask_workers(client) as workers:
        kept = workers.place(Probe, [()] * 2)
        workers.place(Probe, [()] * 2)
        kept.run("pid")
        assert list(client.run(probes_alive).values()) == [1, 1]
        kept.run("fail", OSError)
    eventually(lambda: not any(client.run(probes_alive).values()))


def test_the_time_limit_and_ctrl_c_end_a_wait(client, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with dask_workers(client) as workers:
        shards = workers.place(Probe, [()] * 2)
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()
            shards.run("sleep", 1.5)
        workers._run.settings = dataclasses.replace(workers._run.settings, time_limit=0.0)
        with pytest.raises(Stop):
            shards.run("sleep", 1.0)


def test_ctrl_c_returns_the_best_point(client):
    def interrupt(record):
        if record.iteration == 3:
            raise KeyboardInterrupt

    result = decomp.solve(multicommodity_flow(4, 10), "schur", client=client, callback=interrupt)
    assert result.status == "interrupted" and result.iterations == 3 and result.info["bytes_sent"] > 0


def test_a_lost_connection_ends_the_solve(client):
    second = type(client)(client.scheduler.address, set_as_default=False)
    with second, pytest.raises(ConnectionError, match="connection to the Dask scheduler was lost"):
        decomp.solve(multicommodity_flow(4, 10), "schur", client=second, callback=lambda record: second.close())


def test_a_worker_that_dies_in_a_step_is_named(client):
    with dask_workers(client) as workers:
        shards = workers.place(Probe, [()] * 2)
        with pytest.raises(ConnectionError, match=r"worker tcp://127\.0\.0\.1:\d+ was lost"):
            shards.run_each("die", [(False,), (True,)])


@pytest.mark.parametrize("method", ["schur", "dqa"])
def test_the_solve_goes_on_without_a_killed_worker(client, small_shards, method):
    blocks, pid = multicommodity_flow(4, 10), client.run(os.getpid).popitem()[1]

    def kill(record):
        if record.iteration == 2:
            psutil.Process(pid).kill()

    result = decomp.solve(blocks, method, client=client, callback=kill)
    assert_optimal(blocks.problem, result, highs(blocks.problem)[1], tol=1e-5)
    assert result.info["lost_workers"] == 1
