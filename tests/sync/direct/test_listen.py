# Generated from tests/aio/direct/test_listen.py by `make generate`. Do not edit.
"""LISTEN and NOTIFY."""

import uuid

import pytest
from sqlalchemy import exc, make_url

from asyncdb import sync as db
from asyncdb.sync.direct import listener as listening
from tests.support.twins import SyncTasks, sync_until
from tests.support.watch import backends, kill, named, nothing_logged


@pytest.fixture
def channel():
    return f"news_{uuid.uuid4().hex[:8]}"


@pytest.fixture
def notify(pg_url, make_pool):
    pool = make_pool(pg_url)
    return lambda channel, payload: pool.execute(
        "select pg_notify(:channel, :payload)", {"channel": channel, "payload": payload}
    )


def test_messages_come_in_order_on_channels_of_any_name(pg_url, make_pool, notify, channel):
    names = [channel, channel.upper(), f"{channel}\"; select 'é %s :x", channel.ljust(63, "x")]
    pool = make_pool(pg_url, max_size=1)
    with pool.acquire(), pool.listen(*names, channel) as messages:
        notify(f"not_{channel}", "unheard")
        sent = [(name, payload, False) for name in names for payload in ("", "ż'\n" * 1000)]
        for name, payload, _ in sent:
            notify(name, payload)
        assert [next(messages) for _ in sent] == sent
        assert pool.stats().size == 1


def test_it_comes_back_and_says_what_may_be_missed(pg_url, postgres, make_pool, notify, channel):
    url, name = named(pg_url)
    with nothing_logged():
        with make_pool(url).listen(channel, "other") as messages:
            for _ in range(2):
                kill(postgres, name)
                assert next(messages) == db.Notification(channel, "", missed=True)
                assert next(messages) == db.Notification("other", "", missed=True)
                notify(channel, "again")
                assert next(messages) == db.Notification(channel, "again")
        sync_until(lambda: not backends(postgres, name))


def test_it_waits_for_a_server_that_is_down(pg_url, make_pool, proxy_to, notify, channel):
    proxy, attempts = proxy_to(pg_url), []
    pool = make_pool(proxy.url(pg_url), password=lambda: attempts.append(1) or "unchecked")
    with pool.listen(channel) as messages:
        proxy.refuse()
        proxy.cut()
        notify(channel, "lost")
        sync_until(lambda: len(attempts) > 2)
        proxy.accept()
        assert next(messages) == (channel, "", True)


def test_a_silent_network_is_noticed(pg_url, make_pool, proxy_to, channel, monkeypatch):
    monkeypatch.setattr(listening, "HEARTBEAT", 0.05)
    monkeypatch.setattr(f"{db.__name__}.pool.cleanup.CLEANUP_TIMEOUT", 0.2)
    proxy = proxy_to(pg_url)
    with make_pool(proxy.url(pg_url)).listen(channel) as messages:
        proxy.drop()
        assert next(messages) == (channel, "", True)


def test_a_refusal_that_will_not_pass_ends_it(pg_url, postgres, make_pool, channel):
    postgres.sql(f"create role {channel} login")
    url, name = named(make_url(pg_url).set(username=channel).render_as_string())
    with make_pool(url).listen(channel) as messages:
        postgres.sql(f"drop role {channel}")
        kill(postgres, name)
        with pytest.raises(exc.OperationalError, match="does not exist"):
            next(messages)


def test_a_full_buffer_keeps_the_newest_and_says_so(pg_url, make_pool, notify, channel):
    with make_pool(pg_url).listen(channel, "other", buffer_size=3) as messages:
        for number in range(10):
            notify(channel, str(number))
        sync_until(lambda: (channel, "9", False) in list(messages._buffer))
        messages.stop()
        assert [message for message in messages] == [
            (channel, "", True),
            *((channel, payload, False) for payload in "789"),
        ]


def test_closing_the_pool_ends_the_iteration(pg_url, postgres, make_pool, notify, channel):
    url, name = named(pg_url)
    pool, seen = make_pool(url), []

    def consume(messages):
        for message in messages:
            seen.append(message.payload)

    with nothing_logged():
        with pool.listen(channel) as messages, SyncTasks() as tasks:
            tasks.start(consume, messages)
            notify(channel, "last")
            sync_until(lambda: seen)
            pool.close()
            sync_until(lambda: not backends(postgres, name))
    with pytest.raises(db.PoolClosed):
        with pool.listen(channel):
            pass


def test_a_pool_that_closes_while_it_connects_refuses_it(pg_url, postgres, make_pool):
    url, name = named(pg_url)
    pool = make_pool(url, on_connect=lambda conn: pool.close())
    with pytest.raises(db.PoolClosed):
        with pool.listen("news"):
            pass
    sync_until(lambda: not backends(postgres, name))


def test_a_transaction_pooler_is_refused(pg_url, pgbouncer_url, make_pool):
    url = make_url(pgbouncer_url).set(drivername=make_url(pg_url).drivername)
    with pytest.raises(exc.NotSupportedError, match="transaction pooler"):
        with make_pool(url).listen("news"):
            pass


def test_wrong_uses_are_named(postgres_url, oracle_url, make_pool):
    pool = make_pool(postgres_url)
    for channels in ((), ("",), ("é" * 32,), ("a\0",), (["a"],)):
        with pytest.raises(exc.ArgumentError, match="channel"):
            pool.listen(*channels)
    with pytest.raises(exc.InvalidRequestError, match="Enter the listener's block"):
        next(pool.listen("news"))
    with pytest.raises(exc.NotSupportedError, match="Only PostgreSQL"):
        make_pool(oracle_url).listen("news")
