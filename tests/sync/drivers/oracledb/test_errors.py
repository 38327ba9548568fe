# Generated from tests/aio/drivers/oracledb/test_errors.py by `make generate`. Do not edit.
"""The portable errors on Oracle, both ways in."""

import oracledb
import pytest
import sqlalchemy as sa
from sqlalchemy import Column, Integer, MetaData, Table, exc, make_url

import asyncdb
from asyncdb import sync as db
from tests.sync.oracle_kit import DUAL, Recorder, server_error, unique


def test_violations_are_raised_by_the_server(url, make_way, make_tables):
    name = unique("t")
    table = Table(
        name,
        MetaData(),
        Column("id", Integer, autoincrement=False),
        Column("n", Integer, sa.CheckConstraint("n > 0"), nullable=False),
        Column("parent", sa.ForeignKey(f"{name}.id")),
        Column("later", sa.ForeignKey(f"{name}.id", deferrable=True, initially="DEFERRED")),
        sa.PrimaryKeyConstraint("id", name=f"{name}_pk"),
    )
    make_tables(url, table.metadata)
    way, insert = make_way(url), table.insert().values
    way.run(insert(id=1, n=1))
    way.run(insert(id=2, n=1, parent=1))
    with pytest.raises(asyncdb.UniqueViolation) as caught:
        way.run(insert(id=1, n=1))
    assert caught.value.constraint_name == f"{name}_pk"
    assert isinstance(caught.value.orig, oracledb.IntegrityError)
    for statement, kind in [
        (insert(id=3, n=None), asyncdb.NotNullViolation),
        (table.update().values(n=None), asyncdb.NotNullViolation),
        (insert(id=3, n=0), asyncdb.CheckViolation),
        (insert(id=3, n=1, parent=9), asyncdb.ForeignKeyViolation),
        (table.delete().where(table.c.id == 1), asyncdb.ForeignKeyViolation),
    ]:
        with pytest.raises(kind):
            way.run(statement)
    with pytest.raises(asyncdb.ForeignKeyViolation):
        with way.transaction() as run:
            run(insert(id=3, n=1, later=9))
    assert way.run(f"select count(*) from {name}") == 2
    assert way.pool.stats().closed == {}


# As an Oracle Database words them. The Mirror has other words for some, and lacks the rest.
MESSAGES = [
    ("ORA-00001: unique constraint (SHOP.Mixed Uq) violated", "UniqueViolation", "Mixed Uq"),
    ("ORA-00001: violation de contrainte unique (SHOP.UQ_A)", "UniqueViolation", "uq_a"),
    (
        "ORA-02291: integrity constraint (SHOP.FK_A) violated - parent key not found",
        "ForeignKeyViolation",
        "fk_a",
    ),
    (
        "ORA-02091: transaction rolled back\n"
        "ORA-02292: integrity constraint (SHOP.FK_B) violated - child record found",
        "ForeignKeyViolation",
        "fk_b",
    ),
    ("ORA-02290: check constraint (SHOP.CK_A) violated", "CheckViolation", "ck_a"),
    ('ORA-01400: cannot insert NULL into ("SHOP"."T"."N")', "NotNullViolation", None),
    ("ORA-08177: can't serialize access for this transaction", "SerializationFailure", None),
    ("ORA-00060: deadlock detected while waiting for resource", "Deadlock", None),
    ("ORA-00604: error occurred at recursive SQL level 1\nORA-04020: deadlock", "Deadlock", None),
    ("ORA-01013: user requested cancel of current operation", "QueryCanceled", None),
    ("DPY-4024: call timeout of 5 ms exceeded", "QueryCanceled", None),
    ("DPI-1067: call timeout of 5 ms exceeded with ORA-3156", "QueryCanceled", None),
    ("ORA-20001: ORA-00001: unique constraint (SHOP.UQ_A) violated", "DatabaseError", None),
    ("ORA-00028: your session has been killed", "ConnectionLost", None),
    ("ORA-02396: exceeded maximum idle time", "ConnectionLost", None),
    ("DPY-5000: internal error: unknown protocol message type 0", "ConnectionLost", None),
]


@pytest.mark.parametrize("directly", [False, True])
def test_each_code_has_its_class(url, make_engine, directly):
    recorder = Recorder()
    engine = make_engine(url, connect_args=recorder.connect_args)
    pool, found = db.pool_of(engine), []
    for message, *_ in MESSAGES:
        recorder.answers[DUAL] = original = server_error(message)
        with pytest.raises(exc.DBAPIError) as caught:
            with pool.transaction() if directly else engine.begin() as connection:
                connection.execute(sa.text(DUAL))
        error = caught.value
        assert error.orig is original
        found.append((message, type(error).__name__, getattr(error, "constraint_name", None)))
    assert found == MESSAGES
    assert pool.stats().closed == {"lost": 3}


def test_a_wrong_password_fails_at_once_even_after_a_good_one(url, make_pool):
    passwords = [make_url(url).password, "not-the-password"]
    pool = make_pool(url, password=lambda: passwords.pop(0), timeout=60)
    with pool.acquire():
        with pytest.raises(exc.OperationalError, match="ORA-01017") as caught:
            pool.fetch_value(DUAL)
    assert "not-the-password" not in f"{caught.value} {caught.value!r}"
    assert pool.stats().connect_failures == 1


def test_a_closed_port_fails_at_once(url, make_way, proxy_to):
    proxy = proxy_to(url)
    proxy.refuse()
    way = make_way(proxy.url(url), timeout=60)
    with pytest.raises(exc.OperationalError, match="DPY-6005"):
        way.run(DUAL)
    assert way.pool.stats().connect_failures == 1
