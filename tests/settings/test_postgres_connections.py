"""The same connection strings against real servers, on both drivers."""

import secrets
import socket
import ssl

import pytest
from cryptography.hazmat.primitives import serialization
from sqlalchemy.exc import ArgumentError, OperationalError

import asyncdb
from asyncdb.settings.postgres import plan, url_arguments
from asyncdb.settings.url import parse_url
from tests.support import with_driver
from tests.support.servers import Postgres

ENCRYPTED = "select ssl from pg_stat_ssl where pid = pg_backend_pid()"
USER = "select current_user::text"


@pytest.fixture(params=["engine", "direct"])
def ask(request):
    """Connect, and return the value that `sql` selects."""

    async def ask(url, driver, sql, **connect_args):
        [host] = plan({**url_arguments(parse_url(url), driver), **connect_args}, driver).hosts
        assert host.host and host.port, "a test must not reach a default server"
        url = with_driver(url, driver)
        if request.param == "direct":
            async with asyncdb.connect(url, connect_args=connect_args) as connection:
                return await connection.fetch_value(sql)
        engine = asyncdb.create_async_engine(url, connect_args=connect_args)
        try:
            async with engine.connect() as connection:
                return (await connection.exec_driver_sql(sql)).scalar()
        finally:
            await engine.dispose()

    return ask


def url_of(server, query="", user="postgres", host="localhost"):
    return f"postgres://{user}@{host}:{server.port}/postgres?{query}"


@pytest.fixture
def client_key(system_postgres, home):
    # libpq wants a key that belongs to the user who connects.
    path = home / "client.key"
    path.write_bytes(system_postgres.client_key_file.read_bytes())
    path.chmod(0o600)
    return path


@pytest.mark.parametrize(
    ("query", "encrypted"),
    [
        ("", True),
        ("sslmode=disable", False),
        ("sslmode=allow", False),
        ("sslmode=require&channel_binding=prefer", True),
        ("ssl=require", True),
        ("ssl=false", False),
    ],
)
async def test_sslmode(ask, system_postgres, driver, query, encrypted):
    assert await ask(url_of(system_postgres, query), driver, ENCRYPTED) is encrypted


async def test_require_fails_on_a_server_without_tls(ask, postgres, driver):
    with pytest.raises(OperationalError, match="SSL"):
        await ask(f"{postgres.url}?sslmode=require", driver, "select 1")


async def test_verify_full_checks_the_host_name(ask, system_postgres, driver):
    root = f"sslrootcert={system_postgres.ca_file}"
    assert await ask(url_of(system_postgres, f"sslmode=verify-full&{root}"), driver, ENCRYPTED)
    by_address = url_of(system_postgres, root, host="127.0.0.1")
    assert await ask(f"{by_address}&sslmode=verify-ca", driver, ENCRYPTED)
    with pytest.raises(OperationalError, match="match"):
        await ask(f"{by_address}&sslmode=verify-full", driver, ENCRYPTED)


@pytest.mark.parametrize("mode", ["require", "verify-ca", "verify-full"])
async def test_another_authority_is_refused(ask, system_postgres, driver, mode):
    query = f"sslmode={mode}&sslrootcert={system_postgres.other_ca_file}"
    with pytest.raises(OperationalError, match="certificate verify failed"):
        await ask(url_of(system_postgres, query), driver, ENCRYPTED)


@pytest.mark.parametrize("query", ["ssl=true", "sslrootcert=system"])
async def test_the_systems_authorities(ask, system_postgres, driver, query, monkeypatch):
    with pytest.raises(OperationalError, match="certificate verify failed"):
        await ask(url_of(system_postgres, query), driver, ENCRYPTED)
    monkeypatch.setenv("SSL_CERT_FILE", str(system_postgres.ca_file))
    assert await ask(url_of(system_postgres, query), driver, ENCRYPTED)


@pytest.mark.parametrize("mode", ["prefer", "require"])
async def test_client_certificate(ask, system_postgres, driver, mode, client_key):
    url = url_of(system_postgres, f"sslmode={mode}", user=system_postgres.cert_user)
    with pytest.raises(OperationalError):
        await ask(url, driver, USER)
    url += f"&sslcert={system_postgres.client_cert_file}&sslkey={client_key}"
    assert await ask(url, driver, USER) == system_postgres.cert_user


async def test_encrypted_client_key(ask, system_postgres, driver, client_key):
    key = serialization.load_pem_private_key(client_key.read_bytes(), None)
    encryption = serialization.BestAvailableEncryption(b"sesame")
    pem, pkcs8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    client_key.write_bytes(key.private_bytes(pem, pkcs8, encryption))
    query = f"sslmode=require&sslcert={system_postgres.client_cert_file}&sslkey={client_key}"
    url = url_of(system_postgres, query, user=system_postgres.cert_user)
    assert await ask(f"{url}&sslpassword=sesame", driver, USER) == system_postgres.cert_user
    with pytest.raises((ArgumentError, OperationalError), match="key"):
        await ask(f"{url}&sslpassword=wrong", driver, USER)


async def test_pg8000s_ssl_context(ask, system_postgres):
    context = ssl.create_default_context(cafile=system_postgres.ca_file)
    assert await ask(url_of(system_postgres), "asyncpg", ENCRYPTED, ssl_context=context)


async def test_channel_binding_on_psycopg(ask, system_postgres):
    url = f"{system_postgres.password_url}?channel_binding=require"
    assert await ask(url, "psycopg", ENCRYPTED)


async def test_awkward_password(ask, system_postgres, driver, home):
    role = f"awkward_{secrets.token_hex(4)}"
    system_postgres.sql(f"create role {role} login password 'a@b/c:d e'")
    assert (
        await ask(url_of(system_postgres, user=f"{role}:a%40b%2Fc%3Ad%20e"), driver, USER) == role
    )

    passfile = home / "passwords"
    passfile.write_text(f"localhost:{system_postgres.port}:*:{role}:a@b/c\\:d e\n")
    passfile.chmod(0o600)
    assert await ask(url_of(system_postgres, f"passfile={passfile}", role), driver, USER) == role


async def test_service_file(ask, system_postgres, driver, home, monkeypatch):
    server = system_postgres
    (home / "services").write_text(
        f"[shop]\nhost=localhost\nport={server.port}\ndbname=postgres\nuser={server.user}\n"
        f"password={server.password}\nsslmode=verify-full\nsslrootcert={server.ca_file}\n"
        f"[other]\nhost=localhost\nport={server.port}\napplication_name=other\n"
    )
    monkeypatch.setenv("PGSERVICEFILE", str(home / "services"))
    assert await ask("postgres://?service=shop", driver, USER) == server.user
    monkeypatch.setenv("PGSERVICE", "shop")
    assert await ask("postgres://", driver, ENCRYPTED)
    monkeypatch.setenv("PGSERVICE", "other")
    assert await ask("postgres://?service=shop", driver, "show application_name") == ""


async def test_empty_url_with_variables(ask, postgres, driver, monkeypatch):
    variables = {
        "PGHOST": postgres.host,
        "PGPORT": str(postgres.port),
        "PGUSER": "postgres",
        "PGDATABASE": "postgres",
        "PGAPPNAME": "named",
        "PGOPTIONS": "-c work_mem=7MB",
        "PGTZ": "Asia/Tokyo",
    }
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    settings = ", ".join(
        f"current_setting('{n}')" for n in ("application_name", "work_mem", "timezone")
    )
    assert (
        await ask("postgres://", driver, f"select concat_ws(' ', {settings})")
        == "named 7MB Asia/Tokyo"
    )


async def test_options_and_server_settings(ask, postgres, driver):
    url = f"{postgres.url}?options=-c%20work_mem%3D7MB&application_name=a%20b"
    settings = {"search_path": "one, two", "my.path": "a\\b"}
    names = ("work_mem", "application_name", *settings)
    sql = "select array[{}]".format(", ".join(f"current_setting('{name}')" for name in names))
    assert await ask(url, driver, sql, server_settings=settings) == [
        "7MB",
        "a b",
        *settings.values(),
    ]


async def test_command_timeout_holds_on_both(ask, postgres, driver):
    with pytest.raises((TimeoutError, asyncdb.QueryCanceled)):
        await ask(f"{postgres.url}?command_timeout=0.2", driver, "select pg_sleep(2)")


async def test_hostaddr(ask, postgres, driver):
    url = url_of(postgres, f"hostaddr={postgres.host}", host="db.invalid")
    assert await ask(url, driver, "select 1") == 1


async def test_unix_socket(ask, system_postgres, driver):
    [(folder,)] = system_postgres.sql("show unix_socket_directories")
    port = system_postgres.port
    for rest in (
        f"{folder.replace('/', '%2F')}:{port}/postgres",
        f"/postgres?host={folder}&port={port}&sslmode=require",
        f"/postgres?unix_sock={folder}/.s.PGSQL.{port}",
    ):
        assert await ask(f"postgres://postgres@{rest}", driver, "select inet_server_addr() is null")


def has_ipv6():
    try:
        with socket.socket(socket.AF_INET6) as sock:
            sock.bind(("::1", 0))
    except OSError:
        return False
    return True


@pytest.mark.xfail(not has_ipv6(), reason="this machine has no IPv6 loopback", run=False)
async def test_ipv6(ask, driver):
    with Postgres({"listen_addresses": "127.0.0.1,::1"}) as server:
        sql = "select host(inet_server_addr())"
        assert await ask(url_of(server, host="[::1]"), driver, sql) == "::1"
