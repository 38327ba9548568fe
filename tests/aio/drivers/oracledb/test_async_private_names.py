"""If one of these fails after an upgrade of python-oracledb, see drivers/oracledb/private.py."""

import asyncio
import gc
import socket

import oracledb
import pytest
import uvloop
from sqlalchemy import make_url

from asyncdb.aio.drivers.oracledb.private import Wire, exception_of
from asyncdb.aio.drivers.oracledb.session import log_in
from tests.aio.oracle_kit import HAS_PIPELINES, login

CHANGED = "python-oracledb has changed: update asyncdb/aio/drivers/oracledb/private.py"


def check(native, url):
    assert hasattr(native, "_impl"), CHANGED
    wire = Wire(native)
    assert wire.server()[1] == (make_url(url).port or 1521), CHANGED
    assert wire.fileno() is not None, CHANGED
    with socket.socket(fileno=socket.dup(wire.fileno())) as found:
        assert found.getpeername()[1] == wire.server()[1], CHANGED
        assert found.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
    wire.cut()
    assert (native.is_healthy(), wire.fileno(), wire.is_ours) == (False, None, True), CHANGED
    holders = [type(holder).__name__ for holder in gc.get_referrers(native._impl)]
    assert not any("TypeCache" in name for name in holders), CHANGED
    return wire


@pytest.mark.parametrize("in_transaction", [False, True])
async def test_the_blocking_socket_is_found_and_cut(oracle_url, make_items, in_transaction):
    table = await make_items(oracle_url)
    native = oracledb.connect(**login(oracle_url), expire_time=1)
    if in_transaction:
        with native.cursor() as cursor:
            cursor.execute(f"insert into {table.name} (id) values (1)")
    assert native.transaction_in_progress == in_transaction
    wire = check(native, oracle_url)
    native.close()
    assert not wire.is_ours, CHANGED


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
def test_the_async_transport_is_found_and_cut(oracle_url, run):
    async def main():
        native = await oracledb.connect_async(**login(oracle_url), expire_time=1)
        watching, ping = Wire(native), asyncio.ensure_future(native.ping())
        await asyncio.sleep(0)
        assert watching.awaits_reply, CHANGED
        await ping
        assert not watching.awaits_reply, CHANGED
        wire = check(native, oracle_url)
        await native.close()
        assert not wire.is_ours, CHANGED

    run(main())


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run])
@pytest.mark.parametrize("sent", [b"(DESCRIPTION=", b"AUTH_PASSWORD"])
def test_a_hang_up_ends_an_async_login(oracle_url, proxy, run, sent):
    seen = proxy.cut_after(sent)
    with pytest.raises((oracledb.Error, ConnectionError)):
        run(asyncio.wait_for(log_in(login(proxy.url(oracle_url))), 30))
    assert seen.is_set()


async def test_a_pipeline_runs_on_the_cursors_that_it_is_given(oracle_url):
    async with await oracledb.connect_async(**login(oracle_url)) as native:
        wire, pipeline = Wire(native), oracledb.create_pipeline()
        is_new = int(native.version.partition(".")[0]) >= 23
        assert wire.can_pipeline == (HAS_PIPELINES and is_new), CHANGED
        pipeline.add_fetchall("select * from no_such_table")
        pipeline.add_fetchall("select 7 from dual")
        with native.cursor() as first, native.cursor() as second:
            second.outputtypehandler = lambda cursor, _: cursor.var(str, 9, cursor.arraysize)
            failed, found = await wire.run_pipeline(pipeline, [first, second])
        assert isinstance(exception_of(failed), oracledb.DatabaseError), CHANGED
        assert found.rows == [("7",)], CHANGED
