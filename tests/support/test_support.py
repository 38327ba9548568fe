"""The test servers and the proxy do what other tests rely on."""

import socket

import psycopg
import pytest
import sqlalchemy as sa

from tests.support import Proxy
from tests.support.servers import Cluster
from tests.support.servers.base import poll_until


@pytest.fixture
def wire():
    """A proxy, and the client's and the server's end of one connection through it."""
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        Proxy(*listener.getsockname()) as proxy,
        socket.create_connection(("127.0.0.1", proxy.port), timeout=5) as client,
        listener.accept()[0] as server,
    ):
        server.settimeout(5)
        yield proxy, client, server


def assert_silent(sock):
    sock.settimeout(0.05)
    with pytest.raises(TimeoutError):
        sock.recv(1)
    sock.settimeout(5)


def test_proxy_counts_round_trips(postgres_url, proxy_to):
    proxy = proxy_to(postgres_url)
    with psycopg.connect(proxy.url(postgres_url), autocommit=True) as connection:
        assert (proxy.connections, proxy.open_connections) == (1, 1)
        proxy.reset_counts()
        connection.execute("select 1")
        assert len(connection.execute("select repeat('x', 5000000)").fetchone()[0]) == 5000000
        assert proxy.round_trips == 2
    poll_until(lambda: proxy.open_connections == 0, "the connection to close")


def test_proxy_stalls_after_a_pattern_until_resumed(wire):
    proxy, client, server = wire
    fired = proxy.stall_after(b"COMMIT")
    client.sendall(b"COMMIT;")
    assert server.recv(99) == b"COMMIT;"
    assert fired.wait(5)
    server.sendall(b"done")
    server.close()
    assert_silent(client)
    proxy.resume()
    assert (client.recv(99), client.recv(99)) == (b"done", b"")


def test_proxy_cuts_after_a_pattern(wire):
    proxy, client, server = wire
    fired = proxy.cut_after(b"COMMIT")
    client.sendall(b"COMMIT;")
    assert (server.recv(99), server.recv(99), client.recv(99)) == (b"COMMIT;", b"", b"")
    assert fired.wait(5)


def test_proxy_drops_bytes_and_hang_ups(wire):
    proxy, client, server = wire
    proxy.drop()
    client.sendall(b"lost")
    assert_silent(server)
    server.close()
    assert_silent(client)
    proxy.cut()
    assert client.recv(1) == b""


def test_proxy_refuses_and_accepts_on_one_port(wire):
    proxy, _, _ = wire
    address = ("127.0.0.1", proxy.port)
    proxy.refuse()
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(address)
    proxy.accept()
    socket.create_connection(address).close()


def test_system_server_checks_passwords_and_certificates(system_postgres):
    server = system_postgres
    psycopg.connect(server.password_url, channel_binding="require").close()
    with pytest.raises(psycopg.OperationalError, match="password"):
        psycopg.connect(server.password_url, password="wrong")
    tls = {
        "user": server.cert_user,
        "sslmode": "verify-full",
        "sslrootcert": str(server.ca_file),
        "sslcert": str(server.client_cert_file),
        "sslkey": str(server.client_key_file),
    }
    psycopg.connect(server.url, host="localhost", **tls).close()
    with pytest.raises(psycopg.OperationalError, match="does not match"):
        psycopg.connect(server.url, **tls)


def test_pgbouncer_hides_the_backend(pgbouncer_url):
    with psycopg.connect(pgbouncer_url) as connection:
        [(backend,)] = connection.execute("select pg_backend_pid()")
        assert backend != connection.info.backend_pid


def test_oracle_answers(oracle_url, proxy_to):
    engine = sa.create_engine(proxy_to(oracle_url).url(oracle_url), poolclass=sa.NullPool)
    with engine.connect() as connection:
        assert connection.scalar(sa.text("select dummy from dual")) == "X"


def test_a_promoted_standby_has_every_acknowledged_commit():
    with Cluster(standbys=2, synchronous=True) as cluster:
        cluster.primary.sql("create table kept as select 1")
        cluster.wait_for_replay()
        assert cluster.standbys[1].sql("table kept") == [(1,)]
        cluster.crash()
        assert cluster.promote().sql("insert into kept values (2)", "table kept") == [(1,), (2,)]
