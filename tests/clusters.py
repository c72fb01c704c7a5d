"""Dask clusters of separate processes, which listen on the loopback interface only."""

import logging
import time
from contextlib import contextmanager

import pytest

import qp
from qp.run import Run
from qp.settings import Settings


@contextmanager
def local_cluster(workers=2, threads=1, direct=False):
    """A client of a new cluster. It is not Dask's default client, which a solve must not count on."""
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its status pages would take a fixed port
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False, direct_to_workers=direct) as client,
    ):
        yield client


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def dask_workers(client, time_limit=None):
    """The workers of a solve that has nothing to solve."""
    from decomp.parallel.cluster import DaskWorkers

    settings = Settings(1e-8, 500, time_limit)
    return DaskWorkers(client, Run(qp.Problem([1.0], [[1.0]], 0, 1), "none", settings))
