"""Passwords that rotate, and that never show."""

import logging
import traceback
import uuid

import pytest
from sqlalchemy import exc, make_url, select, text

from asyncdb import aio as db

# Put together here, so that a traceback's source lines cannot hold it.
SECRET = "-".join(["hush", "hush"])


@pytest.fixture
def role(system_postgres):
    name = f"role_{uuid.uuid4().hex[:8]}"
    system_postgres.sql(f"create role {name} login password 'first'")
    yield name
    system_postgres.sql(f"drop role {name}")


@pytest.fixture
def login(pg_url, system_postgres, role):
    """A URL without a password, for a server that checks it."""
    return make_url(pg_url).set(username=role, port=system_postgres.port)


@pytest.mark.parametrize("is_async", [False, True], ids=["plain", "awaited"])
async def test_each_new_connection_asks_again(
    login, role, system_postgres, make_pool, make_engine, is_async
):
    given = []
    current = "first"

    def plain():
        given.append(current)
        return current

    async def awaited():
        return plain()

    password = awaited if is_async else plain
    pool = make_pool(login.set(password="outranked"), password=password)
    engine = make_engine(login, password=password)
    assert given == []
    async with pool.acquire() as old, engine.connect() as old_by_engine:
        system_postgres.sql(f"alter role {role} password 'second'")
        with pytest.raises(exc.OperationalError, match="authentication failed"):
            await pool.fetch_value("select 1")
        current = "second"
        assert await pool.fetch_value("select current_user") == role
        async with engine.connect() as new:
            assert await new.scalar(text("select current_user")) == role
        assert await old.fetch_value("select 1") == await old_by_engine.scalar(select(1)) == 1
        await pool.fetch_value("select 1")
    assert given == ["first"] * 3 + ["second"] * 2


async def test_oracle_takes_a_function_too(oracle_url, make_pool):
    url = make_url(oracle_url)

    async def password():
        return url.password

    assert await make_pool(url.set(password="old"), password=password).fetch_value(select(1)) == 1


async def test_a_failing_function_fails_the_caller_and_is_asked_again(login, make_pool):
    answers = iter([lambda: 1 / 0, lambda: None, lambda: "first"])
    pool = make_pool(login, password=lambda: next(answers)())
    with pytest.raises(ZeroDivisionError):
        await pool.fetch_value("select 1")
    with pytest.raises(exc.ArgumentError, match="returned NoneType"):
        await pool.fetch_value("select 1")
    assert await pool.fetch_value("select 1") == 1


async def test_a_password_shows_nowhere(
    url, system_postgres, role, proxy_to, make_pool, make_engine, caplog
):
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.DEBUG, "sqlalchemy")
    if url.startswith("postgresql"):
        url = make_url(url).set(username=role, port=system_postgres.port).render_as_string()
    proxy = proxy_to(url)
    proxy.refuse()
    shown = []
    # Oracle makes a wrong password wait, so there it is tried once.
    with pytest.raises(exc.OperationalError) as caught:
        await db.connect(url, password=SECRET)
    shown += traceback.format_exception(caught.value)
    for target in map(make_url, (proxy.url(url), url)[: 1 if "oracle" in url else 2]):
        for address, options in (
            (target.set(password=SECRET).render_as_string(False), {}),
            (target.update_query_dict({"password": SECRET}).render_as_string(False), {}),
            (target, {"password": SECRET}),
            (target, {"connect_args": {"password": SECRET}}),
        ):
            engine = make_engine(address, **options)
            for pool in (make_pool(address, **options), db.pool_of(engine)):
                with pytest.raises(exc.OperationalError) as caught:
                    await pool.fetch_value(select(1))
                shown += [repr(pool), repr(pool.stats()), repr(caught.value)]
                shown += traceback.format_exception(caught.value)
            shown += [repr(engine), repr(engine.pool), engine.pool.status()]
    assert [line for line in (*shown, *caplog.text.splitlines()) if SECRET in line] == []


@pytest.mark.parametrize(
    "url",
    ["postgres://app@db/shop?sslpassword=hush", "oracle://app@shop?wallet_password=hush"],
)
def test_an_engine_hides_the_secrets_in_its_query(url):
    engine = db.create_async_engine(url)
    assert "hush" not in f"{engine!r} {engine.url} {engine.url!r}"
    assert "=hush" in engine.url.render_as_string(hide_password=False)
