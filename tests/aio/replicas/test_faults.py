"""Replicas that crash, go silent or are promoted, and a primary that fails over."""

from contextlib import ExitStack

import pytest
from sqlalchemy import event, exc, make_url

from asyncdb import aio as db
from asyncdb.aio.pool import probe, watch
from asyncdb.replication import standby
from tests.aio.replica_kit import paused, started, states, until_on, until_states
from tests.support.servers import Cluster, NotInstalled, PgBouncer
from tests.support.twins import AsyncTasks, async_until


@pytest.fixture
def cluster():
    with Cluster(standbys=2) as own:
        yield own


@pytest.fixture
def bouncers(cluster):
    with ExitStack() as stack:
        settings = {"server_login_retry": 0}
        try:
            yield [stack.enter_context(PgBouncer(server, settings)) for server in cluster.servers]
        except NotInstalled as missing:
            pytest.skip(str(missing))


def is_running(server, words):
    where = f"state = 'active' and query like '%{words}%' and pid <> pg_backend_pid()"
    return server.sql(f"select 1 from pg_stat_activity where {where}")


def sleeps_on_a_standby(notes):
    return (
        "select count(*), inet_server_port(), pg_sleep(60 * pg_is_in_recovery()::int)"
        f" from {notes.table.name}"
    )


async def test_a_crash_under_a_read(replicated, make_pool, cluster, notes):
    victim = cluster.standbys[0]
    pool = await started(replicated(make_pool, replicas=[victim.url]))
    async with AsyncTasks() as tasks:
        read = tasks.start(db.reader_of(pool).fetch_one, sleeps_on_a_standby(notes))
        await async_until(lambda: is_running(victim, "pg_sleep"))
        victim.crash()
    assert read.result()[:2] == (0, cluster.primary.port)
    assert pool.stats().reads_retried == 1
    await until_states(pool, "down")
    await pool.execute(notes.add)
    await until_on(pool, notes, [cluster.primary], 1)
    victim.start()
    await until_on(pool, notes, [victim], 1)


async def test_a_recovery_conflict(replicated, make_pool, cluster, notes):
    victim = cluster.standbys[0]
    victim.sql("alter system set max_standby_streaming_delay = 0", "select pg_reload_conf()")
    pool = await started(replicated(make_pool, replicas=[victim.url]))
    async with AsyncTasks() as tasks:
        read = tasks.start(db.reader_of(pool).fetch_one, sleeps_on_a_standby(notes))
        await async_until(lambda: is_running(victim, "pg_sleep"))
        cluster.primary.sql(f"truncate {notes.table.name}")
    assert read.result()[:2] == (0, cluster.primary.port)
    with pytest.raises(exc.DBAPIError, match="division by zero"):
        await db.reader_of(pool).execute("select 1 / 0")
    assert pool.stats().reads_retried == 1


async def test_a_silent_replica(replicated, make_pool, cluster, notes, proxy_to, monkeypatch):
    monkeypatch.setattr(probe, "CONNECT_TIMEOUT", 0.5)
    victim = cluster.standbys[0]
    proxy = proxy_to(victim.url)
    pool = await started(replicated(make_pool, replicas=[proxy.url(victim.url)], max_size=2))
    reader = db.reader_of(pool)
    async with reader.acquire() as held:
        await until_on(pool, notes, [victim], 0)
        proxy.stall()
        async with AsyncTasks() as tasks:
            # One is in flight, and the others are queued.
            reads = [tasks.start(reader.fetch_one, notes.look) for _ in range(4)]
            with pytest.raises(db.ConnectionLost):
                await held.execute(notes.look)
    assert [read.result() for read in reads] == [(0, cluster.primary.port)] * 4
    assert states(pool) == ["silent"]
    proxy.resume()
    await until_on(pool, notes, [victim], 0)


async def test_a_silent_replica_and_a_short_timeout(
    replicated, make_pool, cluster, notes, proxy_to
):
    victim = cluster.standbys[0]
    proxy = proxy_to(victim.url)
    pool = replicated(make_pool, replicas=[proxy.url(victim.url)], max_size=1, timeout=1)
    async with db.reader_of(await started(pool)).acquire():
        proxy.stall()
        assert await db.reader_of(pool).fetch_one(notes.look) == (0, cluster.primary.port)
        proxy.resume()


async def test_a_replica_that_answers_but_gives_no_new_connection(
    replicated, make_pool, cluster, notes, caplog, monkeypatch
):
    victim = cluster.standbys[0]
    cluster.primary.sql("create role app login", f"grant select on {notes.table.name} to app")
    cluster.wait_for_replay()
    url = victim.url.replace("postgres@", "app@")
    pool = await started(replicated(make_pool, replicas=[url]))
    reader = db.reader_of(pool)

    def allow(connections):
        cluster.primary.sql(f"alter role app connection limit {connections}")
        cluster.wait_for_replay()

    allow(1)  # the probe's
    assert await reader.fetch_one(notes.look) == (0, cluster.primary.port)
    assert states(pool) == ["down"]
    allow(2)
    await until_on(pool, notes, [victim], 0)
    caplog.clear()
    monkeypatch.setattr(watch, "pause_after", lambda *_: 1000)
    monkeypatch.setattr(standby, "TRUSTED_FOR", 1000)
    attempts = pool._shared_pool.replicas.pools[0].counts
    before = attempts.connect_failures
    for _ in range(5):
        # The connection that it has stays in use, and only the excess goes elsewhere.
        async with reader.acquire() as held:
            assert await held.fetch_one(notes.look) == (0, victim.port)
            assert await reader.fetch_one(notes.look) == (0, cluster.primary.port)
    assert attempts.connect_failures == before + 1
    assert [("too many connections" in message) for message in caplog.messages] == [True]


async def test_a_replica_whose_new_connections_hang(
    replicated, make_engine, cluster, notes, proxy_to, monkeypatch
):
    monkeypatch.setattr(watch, "ANSWER_TIMEOUT", 0.3)
    victim = cluster.standbys[0]
    engine = replicated(make_engine, replicas=[victim.url])
    pool = await started(engine)
    proxy = proxy_to(victim.url)
    proxy.stall()

    @event.listens_for(getattr(engine, "sync_engine", engine), "do_connect")
    def divert(dialect, record, args, parameters):
        if parameters["port"] == victim.port:
            parameters["port"] = make_url(proxy.url(victim.url)).port

    for _ in range(3):
        assert await db.reader_of(pool).fetch_one(notes.look) == (0, cluster.primary.port)
    proxy.resume()
    await until_on(pool, notes, [victim], 0)


async def test_servers_that_are_no_standby_of_this_primary(
    replicated, make_pool, cluster, notes, postgres_url
):
    promoted, good = cluster.standbys
    with Cluster() as other:
        urls = [promoted.url, good.url, other.standbys[0].url, postgres_url]
        urls.append(f"{good.url}_that_does_not_exist")
        pool = replicated(make_pool, replicas=urls)
        await pool.execute(notes.add)
        await until_states(pool, "ready", "ready", "other cluster", "not a standby", "down")
        promoted.promote()
        await pool.execute(notes.add)
        await async_until(lambda: states(pool)[0] == "not a standby")
        for _ in range(5):
            await until_on(pool, notes, [good], 2)


async def test_delayed_replay(replicated, make_pool, cluster, notes):
    for each in cluster.standbys:
        each.sql("alter system set recovery_min_apply_delay = 100", "select pg_reload_conf()")
    pool = await started(replicated(make_pool))
    for count in range(1, 5):
        with db.consistency():
            await pool.execute(notes.add)
            await until_on(pool, notes, cluster.standbys, count)


@pytest.mark.parametrize("is_pooled", [False, True])
async def test_a_standby_that_restarts_from_an_earlier_position(
    replicated, make_pool, cluster, notes, monkeypatch, request, is_pooled
):
    victim = cluster.standbys[0]
    fronts = request.getfixturevalue("bouncers") if is_pooled else cluster.servers
    pool = await started(replicated(make_pool, fronts[0].url, replicas=[fronts[1].url]))
    await pool.execute(notes.add)
    # The watch is too slow to notice any of what follows.
    monkeypatch.setattr(standby, "TRUSTED_FOR", 1000)
    await until_on(pool, notes, [victim], 1)
    watch = pool._shared_pool.replicas._watch
    for each in watch.stop():
        await each.stopped()
    monkeypatch.setattr(watch, "start", list)
    monkeypatch.setattr(pool._shared_pool, "on_connected", None)
    victim.crash()
    victim.settings["recovery_min_apply_delay"] = "1h"
    victim.start()
    stale = victim.sql(f"select count(*) from pg_class where relname = '{notes.table.name}'")
    assert stale == [(0,)] or victim.sql(f"table {notes.table.name}") == []
    for _ in range(3):
        assert await db.reader_of(pool).fetch_one(notes.look) == (1, cluster.primary.port)


async def test_with_pgbouncer_before_each_server(replicated, make_engine, cluster, notes, bouncers):
    primary, *replicas = (bouncer.url for bouncer in bouncers)
    engine = replicated(make_engine, primary, replicas=replicas)
    pool = await started(engine)
    with paused(*cluster.standbys), db.consistency() as mine:
        async with engine.begin() as connection:
            await connection.execute(notes.add)
        assert await db.reader_of(pool).fetch_one(notes.look) == (1, cluster.primary.port)
        with pytest.raises(exc.DBAPIError, match="read-only transaction"):
            await db.reader_of(pool).execute(notes.add)
    with db.consistency(mine.token):
        await until_on(pool, notes, cluster.standbys, 1)
        async with db.reader_of(pool).batch() as batch:
            first = batch.fetch_one(notes.look)
        async with db.reader_of(engine).connect() as connection:
            second = (await connection.execute(notes.look)).one()
    assert (first.result()[0], second[0]) == (1, 1)
    await pool.execute(notes.add)


async def test_a_failover_that_loses_wal(replicated, make_pool, cluster, notes):
    heir, ahead = cluster.standbys
    pool = await started(replicated(make_pool, f"{cluster.url}?target_session_attrs=primary"))
    with db.consistency() as survivor:
        await pool.execute(notes.add)
    cluster.wait_for_replay()
    heir.follow(None)
    # Only one standby gets this, which leaves it far ahead of the new primary's positions.
    with db.consistency() as loser:
        await pool.execute("create table lost as select generate_series(1, 20000)")
        await until_on(pool, notes, [ahead], 1)
    cluster.crash()
    heir.promote()
    await until_states(pool, "not a standby", "other timeline")
    with db.consistency() as later:
        await pool.execute(notes.add)
    for token in (survivor.token, loser.token, later.token):
        with db.consistency(token):
            assert await db.reader_of(pool).fetch_one(notes.look) == (2, heir.port)
    ahead.rebuild_from(heir)
    await until_on(pool, notes, [ahead], 2)
    for token in (survivor.token, loser.token, later.token):
        with db.consistency(token):
            await until_on(pool, notes, [ahead], 2)


async def test_a_standby_that_follows_the_new_primary(replicated, make_pool, cluster, notes):
    heir, follower = cluster.standbys
    pool = await started(replicated(make_pool, f"{cluster.url}?target_session_attrs=primary"))
    await pool.execute(notes.add)
    cluster.primary.stop()
    heir.promote()
    follower.follow(heir)
    await until_states(pool, "not a standby", "ready")
    with paused(follower):
        await pool.execute(notes.add)
        assert await db.reader_of(pool).fetch_one(notes.look) == (2, heir.port)
    await until_on(pool, notes, [follower], 2)
