import re

import pytest

from examples.replicas import COOKIE, app, browser, create_table, lifespan
from tests.aio.replica_kit import paused
from tests.support.servers import Cluster
from tests.support.twins import async_until


@pytest.fixture(scope="module")
def cluster():
    with Cluster(standbys=1) as cluster:
        yield cluster


@pytest.fixture
async def standby(cluster, monkeypatch):
    """The service is running, and has no orders."""
    monkeypatch.setenv("DATABASE_URL", cluster.primary.url)
    monkeypatch.setenv("REPLICA_URLS", cluster.standbys[0].url)
    async with lifespan(app):
        await create_table()
        yield cluster.standbys[0]
    cluster.primary.sql("drop table asyncdb_example_orders")


async def until_on_the_replica(user, items):
    """Every answer on the way must have these items. Returns the last."""

    async def answer():
        response = await user.get("/orders")
        assert response.json()["items"] == items
        return response.json()["server"] == "replica" and response

    return await async_until(answer)


def test_the_demonstration_runs(run):
    _, order, ada, bob, later = run("examples.replicas").splitlines()
    assert re.fullmatch(r"Ada orders a kettle, and gets the cookie [\w-]{20,40}", order)
    # Which server answers depends on the clock here. The next test holds the standby still.
    assert ada.startswith("Ada sees ['kettle'] on the ")
    assert bob.startswith("Bob sees ")
    assert later == "Once it has caught up, Ada sees ['kettle'] on the replica"


async def test_only_the_user_who_ordered_is_kept_from_a_replica_that_is_behind(standby):
    async with browser() as ada, browser() as bob:
        with paused(standby):
            assert (await ada.post("/orders", json={"item": "mug"})).status_code == 204
            assert (await ada.get("/orders")).json() == {"items": ["mug"], "server": "primary"}
            await async_until(lambda: sees_nothing_on_the_replica(bob))
        await until_on_the_replica(ada, ["mug"])


async def sees_nothing_on_the_replica(user):
    return (await user.get("/orders")).json() == {"items": [], "server": "replica"}


async def test_a_request_that_commits_nothing_sets_no_cookie(standby):
    async with browser() as ada:
        answers = [await ada.get("/orders"), await ada.post("/orders", json={"item": ""})]
        assert "HttpOnly" in (await ada.post("/orders", json={"item": "mug"})).headers["set-cookie"]
        answers += [await ada.get("/orders"), await until_on_the_replica(ada, ["mug"])]
        assert [answer.status_code for answer in answers] == [200, 422, 200, 200]
        assert [answer for answer in answers if "set-cookie" in answer.headers] == []

        before = ada.cookies[COOKIE]
        await ada.post("/orders", json={"item": "jug"})
        assert ada.cookies[COOKIE] != before


async def test_a_damaged_cookie_is_safe_and_gets_replaced(standby):
    async with browser() as ada:
        with paused(standby):
            await ada.post("/orders", json={"item": "mug"})
            ada.cookies.set(COOKIE, ada.cookies[COOKIE][:-1], domain="shop.test")
            assert (await ada.get("/orders")).json() == {"items": ["mug"], "server": "primary"}
        await until_on_the_replica(ada, ["mug"])
