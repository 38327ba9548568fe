"""The database of one side, and the plain second connection that watches and disturbs it."""

import oracledb
import psycopg
from sqlalchemy import make_url

from tests.support.servers.base import poll_until

# The same names have other types in each schema, so a statement kept for too long goes wrong.
_THINGS = """
    drop schema if exists tenant_a, tenant_b cascade;
    drop table if exists thing;
    create schema tenant_a;
    create schema tenant_b;
    create type tenant_a.kind as enum ('new', 'old');
    create type tenant_b.kind as enum ('old', 'new');
    create table thing (id int, amount int, due date, kind text);
    create table tenant_a.thing (id int, amount bigint, due timestamptz, kind tenant_a.kind);
    create table tenant_b.thing (id int, amount numeric, due timestamp, kind tenant_b.kind);
    grant usage on schema tenant_a, tenant_b to clerk;
    grant all on all tables in schema public, tenant_a, tenant_b to clerk;
"""
_REST = """
    create role clerk;
    create sequence counter;
    grant all on counter to clerk;
    create function circumstances() returns text language sql as $$
        select concat_ws(
            ' | ', current_user, current_setting('transaction_isolation'),
            current_setting('transaction_read_only'), current_setting('transaction_deferrable'),
            current_setting('search_path'), current_setting('timezone'),
            nullif(current_setting('app.tenant', true), '')
        )
    $$;
    create table item (
        id int primary key, n int check (n >= 0), written_under text default circumstances()
    );
    alter table item enable row level security;
    create policy all_but_one on item to clerk using (id <> 2);
    create type method as enum ('card');
    create procedure pay(key int, how method) language plpgsql as $$
        begin insert into item values (key, nextval('counter')); commit; end
    $$;
    create function count_then_fail(code text) returns int language plpgsql as $$
        begin
            perform nextval('counter');
            raise 'cached plan must not change result type' using errcode = code;
        end
    $$;
"""
_ROWS = """
    delete from item;
    delete from thing;
    delete from tenant_a.thing;
    delete from tenant_b.thing;
    insert into item values (1, 10), (2, 20), (3, 30);
    insert into thing values (1, 1, '2025-01-01', 'new');
    insert into tenant_a.thing values (1, 2, '2025-01-02', 'new');
    insert into tenant_b.thing values (1, 3.5, '2025-01-03', 'new');
    select setval('counter', 1);
"""
_SHAPE = """
    select array_agg((attrelid, attname, atttypid, atttypmod)::text order by attrelid, attnum)
    from pg_attribute where attnum > 0 and attrelid in
        ('thing'::regclass, 'tenant_a.thing'::regclass, 'tenant_b.thing'::regclass)
"""
# Programs alter public.thing in their own transactions, so reading it here could block.
_COMMITTED = """
    select item::text from item
    union all select 'tenant_a ' || thing::text from tenant_a.thing
    union all select 'tenant_b ' || thing::text from tenant_b.thing
    union all select 'counter ' || last_value from counter
    union all select 'prepared ' || gid from pg_prepared_xacts
"""
_OTHERS = "from pg_stat_activity where backend_type = 'client backend' and pid <> pg_backend_pid()"


class PostgresDatabase:
    """Has a server to itself, since a deferrable transaction waits for every database's writers."""

    # Autovacuum would take locks and renew plans at moments of its own. No step should ever wait
    # for a lock, and the time-out turns one that does into a failure.
    SETTINGS = (("autovacuum", "off"), ("lock_timeout", "20s"))

    def __init__(self, url):
        self.url = url
        self._plain = psycopg.connect(url, autocommit=True, prepare_threshold=None)
        self._plain.execute(_REST + _THINGS)
        self._shape = self.rows(_SHAPE)
        self._resets = 0

    def close(self):
        self._plain.close()

    def rows(self, sql):
        return self._plain.execute(sql).fetchall()

    def reset(self):
        self.rows(f"select pg_terminate_backend(pid) {_OTHERS}")
        self.committed()
        if self.rows(_SHAPE) != self._shape:
            self._plain.execute(_THINGS)
            self._shape = self.rows(_SHAPE)
        self._plain.execute(_ROWS)
        self._resets += 1
        if self._resets % 500 == 0:
            self._plain.execute("vacuum")

    def committed(self):
        """Also rolls back what a step has left prepared, as its locks would block the next."""
        rows = self.visible()
        for row in rows:
            if row.startswith("prepared "):
                self._plain.execute(f"rollback prepared '{row.removeprefix('prepared ')}'")
        return rows

    def visible(self):
        return frozenset(row for (row,) in self._plain.execute(_COMMITTED, prepare=True))

    def transaction_state(self, driver_connection):
        if isinstance(driver_connection, psycopg.BaseConnection):
            status = driver_connection.info.transaction_status.name
            return {"INTRANS": "open", "INERROR": "aborted"}.get(status, "idle")
        if driver_connection.is_closed() or not driver_connection.is_in_transaction():
            return "idle"
        [(state,)] = self.rows(
            f"select state from pg_stat_get_activity({driver_connection.get_server_pid()})"
        )
        return "aborted" if "aborted" in state else "open"

    def interfere(self, sql, patient):
        self._plain.execute(f"set local lock_timeout = '{'5s' if patient else '1ms'}'; {sql}")

    def someone_waits(self):
        return bool(self.rows("select from pg_locks where not granted"))

    def wait_until_quiet(self):
        poll_until(lambda: not self.rows(f"select {_OTHERS} and state <> 'idle'"), "idle sessions")


class OracleDatabase:
    """One user's schema."""

    def __init__(self, url):
        self.url = url
        parts = make_url(url)
        self._plain = oracledb.connect(
            user=parts.username,
            password=parts.password,
            host=parts.host,
            port=parts.port or 1521,
            service_name=parts.query["service_name"],
        )
        self._plain.autocommit = True
        self._run(
            "create table item (id number(9) primary key, n number(9) check (n >= 0))",
            "create sequence counter",
        )

    def close(self):
        self._run("drop table item", "drop sequence counter")
        self._plain.close()

    def _run(self, *statements):
        with self._plain.cursor() as cursor:
            for statement in statements:
                cursor.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def reset(self):
        self._run(
            "delete from item",
            *(f"insert into item values ({key}, {key * 10})" for key in (1, 2, 3)),
            "drop sequence counter",
            "create sequence counter",
        )

    def committed(self):
        return frozenset(map(str, self._run("select id, n from item")))

    def transaction_state(self, driver_connection):
        is_open = driver_connection.is_healthy() and driver_connection.transaction_in_progress
        return "open" if is_open else "idle"

    def interfere(self, sql, patient):
        """Oracle has no time-out for row locks, so `sql` must touch no row that can be locked."""
        self._run(sql)
