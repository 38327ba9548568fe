# Generated from tests/aio/engine/test_sessions.py by `make generate`. Do not edit.
"""The direct API's features on sessions with several engines, and on engines with options."""

import pytest
from sqlalchemy import exc, select, text
from sqlalchemy.orm import Session, sessionmaker

from asyncdb import sync as db


def test_a_chosen_engines_connection_follows_the_sessions_savepoints(engine, pool, items):
    with Session(binds={items: engine}) as session:
        connection = db.connection_of(session, bind_arguments={"clause": select(items)})
        connection.execute(items.insert().values(id=1))
        with pytest.raises(KeyError):
            with session.begin_nested():
                connection.execute(items.insert().values(id=2))
                raise KeyError
        session.commit()
    assert pool.fetch_all(select(items.c.id)) == [(1,)]


def test_a_session_joined_to_an_outer_transaction_keeps_covering_it(engine, items):
    with engine.connect() as outer:
        outer.begin()
        with Session(outer, join_transaction_mode="create_savepoint") as session:
            connection = db.connection_of(session)
            session.commit()
            connection.execute(items.insert().values(id=1))
            session.rollback()
        assert (outer.execute(select(items))).all() == []


def test_a_block_whose_owner_rolled_back_raises(engine, items):
    with engine.connect() as owner:
        connection = db.connection_of(owner)
        with pytest.raises(exc.ResourceClosedError, match="Nothing was committed"):
            with connection.transaction():
                connection.execute(items.insert().values(id=1))
                owner.rollback()


def test_run_transaction_raises_if_the_server_aborted(pg_url, make_engine):
    def swallow(session):
        with pytest.raises(exc.DBAPIError):
            session.execute(text("select 1 / 0"))

    with pytest.raises(exc.InternalError, match="rolled back, not committed"):
        db.run_transaction(sessionmaker(make_engine(pg_url)), swallow)


def test_run_transaction_needs_a_real_transaction_on_every_engine(pg_url, make_engine, make_items):
    items = make_items(pg_url)
    sessions = sessionmaker(binds={items: make_engine(pg_url, isolation_level="AUTOCOMMIT")})

    def level(session):
        show = text("show transaction_isolation")
        return session.scalar(show, bind_arguments={"clause": select(items)})

    assert db.run_transaction(sessions, level, isolation="SERIALIZABLE") == "serializable"
    with pytest.raises(exc.ArgumentError, match="AUTOCOMMIT"):
        db.run_transaction(sessions, level)


def test_an_engines_execution_options_are_its_pools_defaults(pg_url, make_engine):
    options = {"isolation_level": "REPEATABLE READ", "postgresql_readonly": True}
    pool = db.pool_of(make_engine(pg_url).execution_options(**options))
    ask = (
        "select current_setting('transaction_isolation'), current_setting('transaction_read_only')"
    )
    with pool.transaction() as connection:
        assert connection.fetch_one(ask) == ("repeatable read", "on")
    with pool.transaction(read_only=False) as connection:
        assert connection.fetch_one(ask) == ("repeatable read", "off")
