"""If one of these fails after an upgrade of python-oracledb, see drivers/oracledb/private.py."""

import asyncio
import gc
import socket

import oracledb
import pytest
import uvloop

from asyncdb.aio.drivers.oracledb.private import Wire
from tests.aio.oracle_kit import login

CHANGED = "python-oracledb has changed: update asyncdb/aio/drivers/oracledb/private.py"


def check(native):
    assert hasattr(getattr(native, "_impl", None), "terminate"), CHANGED
    assert hasattr(native._impl, "_close"), CHANGED
    wire = Wire(native)
    assert wire.fileno() is not None, CHANGED
    with socket.socket(fileno=socket.dup(wire.fileno())) as found:
        assert found.getpeername()[1] == native.port, CHANGED
        assert found.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
    wire.cut()
    assert (native.is_healthy(), wire.fileno(), wire.is_ours) == (False, None, True), CHANGED
    holders = [type(holder).__name__ for holder in gc.get_referrers(native._impl)]
    assert not any("TypeCache" in name for name in holders), CHANGED
    return wire


def test_the_blocking_socket_is_found_and_cut(oracle_url):
    native = oracledb.connect(**login(oracle_url), expire_time=1)
    wire = check(native)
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
        wire = check(native)
        await native.close()
        assert not wire.is_ours, CHANGED

    run(main())
