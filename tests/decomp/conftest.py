import gc

import pytest

from tests.clusters import eventually, local_cluster


@pytest.fixture(scope="module")
def cluster():
    with local_cluster() as client:
        yield client


@pytest.fixture
def client(cluster):
    """Every test finds two workers, and leaves nothing on them."""
    cluster.wait_for_workers(2, timeout=60)
    yield cluster

    def emptied():
        return not any(cluster.run(lambda dask_worker: len(dask_worker.state.actors)).values())

    eventually(lambda: emptied() or gc.collect() < 0)
