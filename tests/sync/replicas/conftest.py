# Generated from tests/aio/replicas/conftest.py by `make generate`. Do not edit.
import pytest

from tests.support import with_driver
from tests.support.servers import Cluster
from tests.sync.replica_kit import Notes


@pytest.fixture(scope="session")
def shared_cluster():
    with Cluster(standbys=2) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    """A primary and two standbys. Tests that stop one have a cluster of their own."""
    return shared_cluster


@pytest.fixture
def notes(cluster):
    return Notes(cluster)


@pytest.fixture
def on_driver(pg_url):
    return lambda url: with_driver(url, pg_url.partition(":")[0].partition("+")[2])


@pytest.fixture
def replicated(cluster, on_driver):
    """`replicated(make_pool, **options)` gives a pool or an engine on the cluster."""

    def make(maker, url=None, **options):
        options.setdefault("replicas", [standby.url for standby in cluster.standbys])
        return maker(on_driver(url or cluster.primary.url), **options)

    return make
