"""The SQL, DDL and reflection that SQLAlchemy documents for PostgreSQL, run on a server."""

import pytest
import sqlalchemy as sa
from sqlalchemy import Column, Index, Integer, MetaData, Table, Text, exc, func, inspect, select
from sqlalchemy.dialects import postgresql as pg

from asyncdb import aio as db
from tests.aio.engine_kit import inside, unique
from tests.support.twins import async_run


@pytest.fixture
def run(pg_url, make_engine):
    """`await run(function)` calls it with a blocking connection, in a schema of its own."""

    def in_a_schema(connection, function):
        schema = unique("sql")
        connection.exec_driver_sql(f"create schema {schema}")
        connection.exec_driver_sql(f"set local search_path = {schema}")
        return function(connection)

    return lambda function: inside(make_engine(pg_url), in_a_schema, function)


def create(connection, name, *items, **options):
    table = Table(name, MetaData(), *items, **options)
    table.create(connection)
    return table


def notes(connection, *items, **options):
    columns = Column("id", Integer, primary_key=True), Column("body", Text)
    return create(connection, "notes", *columns, *items, **options)


def rows(connection, statement):
    return sorted(connection.execute(statement).all())


@pytest.mark.parametrize("returning", [True, False])
@pytest.mark.parametrize(("kind", "first"), [("serial", 1), ("sequence", 7), ("identity", 42)])
async def test_generated_keys(run, kind, first, returning):
    source = {
        "serial": [],
        "sequence": [sa.Sequence("numbers", start=7)],
        "identity": [sa.Identity(start=42, cycle=True)],
    }[kind]

    def check(connection):
        columns = Column("id", Integer, *source, primary_key=True), Column("body", Text)
        table = create(connection, "keyed", *columns, implicit_returning=returning)
        assert connection.execute(table.insert().values(body="a")).inserted_primary_key == (first,)
        many = table.insert().returning(table.c.id, sort_by_parameter_order=True)
        assert connection.scalars(many, [{"body": "b"}] * 2).all() == [first + 1, first + 2]

    await run(check)


async def test_returning(run):
    def check(connection):
        table = notes(connection)
        assert rows(connection, table.insert().values(body="a").returning(table)) == [(1, "a")]
        assert rows(connection, table.update().values(body="b").returning(table)) == [(1, "b")]
        assert rows(connection, table.delete().returning(table.c.body)) == [("b",)]

    await run(check)


async def test_on_conflict(run):
    def check(connection):
        table = notes(connection)
        connection.execute(table.insert().values(id=1, body="old"))
        new = pg.insert(table).values(id=1, body="new")
        joined = {"body": table.c.body + new.excluded.body}
        cases = [
            (new.on_conflict_do_nothing(), []),
            (new.on_conflict_do_nothing(index_elements=["id"]), []),
            (new.on_conflict_do_update(constraint="notes_pkey", set_={"body": "x"}), [("x",)]),
            (new.on_conflict_do_update(constraint=table.primary_key, set_=joined), [("xnew",)]),
            (
                new.on_conflict_do_update(index_elements=["id"], set_=joined, where=table.c.id > 1),
                [],
            ),
        ]
        for statement, expected in cases:
            assert rows(connection, statement.returning(table.c.body)) == expected

        batch = pg.insert(table)
        batch = batch.on_conflict_do_update(index_elements=["id"], set_=dict(batch.excluded))
        connection.execute(batch, [{"id": 1, "body": "p"}, {"id": 2, "body": "q"}])
        assert rows(connection, select(table)) == [(1, "p"), (2, "q")]

    await run(check)


async def test_on_conflict_with_a_partial_index_keeps_working_once_prepared(run):
    def check(connection):
        table = notes(connection)
        # With a bound value here the server's generic plan finds no index, on any dialect.
        mail = table.c.body.like(sa.literal("%@example.org", literal_execute=True))
        partial = table.c.body.like("%@example.org")
        Index("mail", table.c.body, unique=True, postgresql_where=partial).create(connection)
        statement = pg.insert(table).values(body="a@example.org")
        statement = statement.on_conflict_do_nothing(index_elements=["body"], index_where=mail)
        for _ in range(15):
            connection.execute(statement)
        assert rows(connection, select(table)) == [(1, "a@example.org")]

    await run(check)


async def test_full_text_search(run):
    def check(connection):
        table = notes(connection)
        connection.execute(table.insert(), [{"body": "fat cats ran"}, {"body": "a thin dog"}])
        vector = func.to_tsvector("english", table.c.body)
        for condition in (
            table.c.body.match("fat ran"),
            vector.match("cat", postgresql_regconfig="english"),
            vector.bool_op("@@")(func.to_tsquery("english", "cat & !dog")),
            vector.bool_op("@@")(func.websearch_to_tsquery("english", '"fat cat"')),
            vector.bool_op("@@")(func.phraseto_tsquery("english", "fat cat")),
        ):
            assert rows(connection, select(table.c.id).where(condition)) == [(1,)]
        headline = func.ts_headline("english", "fat cats", func.plainto_tsquery("english", "cat"))
        assert connection.scalar(select(headline)) == "fat <b>cats</b>"

    await run(check)


async def test_only_leaves_out_inheriting_tables(run):
    def check(connection):
        parent = notes(connection)
        child = create(connection, "drafts", Column("body", Text), postgresql_inherits="notes")
        connection.execute(parent.insert().values(body="parent"))
        connection.execute(child.insert().values(body="child"))
        bodies = select(parent.c.body)
        assert rows(connection, bodies.with_hint(parent, "ONLY", "postgresql")) == [("parent",)]
        for change in (parent.update().values(body="x"), parent.delete()):
            only = change.with_hint("ONLY", dialect_name="postgresql")
            assert connection.execute(only).rowcount == 1
        assert rows(connection, bodies) == [("child",)]

    await run(check)


async def test_index_options(run):
    def check(connection):
        table = notes(connection, Column("tags", pg.JSONB))
        body, lower = table.c.body, func.lower(table.c.body).label("low")
        indexes = {
            "(id) INCLUDE (body)": Index("a", table.c.id, postgresql_include=["body"]),
            "WHERE (id > 10)": Index("b", body, postgresql_where=table.c.id > 10),
            "(lower(body) text_pattern_ops)": Index(
                "c", lower, postgresql_ops={"low": "text_pattern_ops"}
            ),
            "USING gin (tags)": Index("d", table.c.tags, postgresql_using="gin"),
            "WITH (fillfactor='50')": Index(
                "e", body, postgresql_with={"fillfactor": 50}, postgresql_tablespace="pg_default"
            ),
            "NULLS NOT DISTINCT": Index("f", body, unique=True, postgresql_nulls_not_distinct=True),
        }
        for ending, index in indexes.items():
            index.create(connection)
            definition = sa.text(f"select pg_get_indexdef('{index.name}'::regclass)")
            assert connection.scalar(definition).endswith(ending)
        found = {i["name"]: i["dialect_options"] for i in inspect(connection).get_indexes("notes")}
        assert found["a"]["postgresql_include"] == ["body"]
        assert found["b"]["postgresql_where"] == "(id > 10)"
        assert found["d"]["postgresql_using"] == "gin"
        assert found["e"]["postgresql_with"] == {"fillfactor": "50"}

    await run(check)


async def test_an_index_is_built_concurrently_under_autocommit(postgres, pg_url, make_engine):
    def names(connection):
        return [found["name"] for found in inspect(connection).get_indexes("notes")]

    # In a database of its own, as the build waits for every older transaction there.
    name = unique("concurrently")
    postgres.sql(f"create database {name}")
    engine = make_engine(sa.make_url(pg_url).set(database=name))
    async with engine.connect() as connection:
        table = await async_run(connection, notes)
        await connection.commit()
        index = Index("by_body", table.c.body, postgresql_concurrently=True)
        with pytest.raises(exc.DBAPIError, match="cannot run inside a transaction block"):
            await async_run(connection, index.create)
        await connection.rollback()
        await connection.execution_options(isolation_level="AUTOCOMMIT")
        await async_run(connection, index.create)
        assert await async_run(connection, names) == ["by_body"]
        await async_run(connection, index.drop)
        assert await async_run(connection, names) == []
    await engine.dispose()
    postgres.sql(f"drop database {name} with (force)")


async def test_table_options(run):
    def check(connection):
        notes(connection, postgresql_using="heap", postgresql_tablespace="pg_default")
        create(connection, "plain", Column("id", Integer), postgresql_with_oids=False)
        parts = create(
            connection, "parts", Column("kind", Text), postgresql_partition_by="LIST (kind)"
        )
        connection.exec_driver_sql("create table part_a partition of parts for values in ('a')")
        connection.execute(parts.insert().values(kind="a"))
        assert rows(connection, sa.text("select * from part_a")) == [("a",)]

        options = {"prefixes": ["TEMPORARY"], "postgresql_on_commit": "DELETE ROWS"}
        connection.rollback()
        scratch = create(connection, "scratch", Column("id", Integer), **options)
        connection.execute(scratch.insert().values(id=1))
        assert rows(connection, select(scratch)) == [(1,)]
        connection.commit()
        assert rows(connection, select(scratch)) == []

    await run(check)


async def test_constraint_options(run):
    def check(connection):
        parent = notes(connection, sa.UniqueConstraint("body", "id", postgresql_include=["id"]))
        link = sa.ForeignKeyConstraint(
            ["body", "note"], [parent.c.body, parent.c.id], ondelete="SET NULL (note)"
        )
        child = create(connection, "tags", Column("body", Text), Column("note", Integer), link)
        connection.execute(parent.insert().values(body="a"))
        connection.execute(child.insert().values(body="a", note=1))
        [found] = inspect(connection).get_unique_constraints("notes")
        assert found["dialect_options"]["postgresql_include"] == ["id"]
        connection.execute(parent.delete())
        assert rows(connection, select(child)) == [("a", None)]

        late = sa.CheckConstraint("note IS NOT NULL", name="late", postgresql_not_valid=True)
        child.append_constraint(late)
        connection.execute(sa.schema.AddConstraint(late))
        [found] = inspect(connection).get_check_constraints("tags")
        assert list(found["dialect_options"].values()) == [True]
        with pytest.raises(db.CheckViolation, match="late"):
            connection.execute(child.insert().values(body="b"))

    await run(check)


async def test_an_exclusion_constraint(run):
    def check(connection):
        apart = pg.ExcludeConstraint(("during", "&&"), name="apart")
        table = create(connection, "stays", Column("during", pg.INT4RANGE), apart)
        connection.execute(table.insert(), [{"during": pg.Range(n, n + 2)} for n in (0, 2)])
        with pytest.raises(exc.IntegrityError, match="apart"):
            connection.execute(table.insert().values(during=pg.Range(1, 3)))

    await run(check)


async def test_functions_as_tables_columns_and_rows(run):
    def check(connection):
        pairs = func.json_each_text(sa.cast({"a": "x"}, pg.JSON)).table_valued("key", "value")
        assert rows(connection, select(pairs)) == [("a", "x")]
        series = func.generate_series(4, 3, -1).table_valued("n", with_ordinality="place")
        assert rows(connection, select(series.render_derived())) == [(3, 2), (4, 1)]
        record = func.json_to_recordset(sa.cast([{"a": 1}], pg.JSON))
        record = record.table_valued(sa.column("a", Integer)).render_derived(with_types=True)
        assert rows(connection, select(record)) == [(1,)]
        unnested = func.unnest(pg.array([1, 2])).column_valued()
        assert rows(connection, select(unnested)) == [(1,), (2,)]

        table = notes(connection)
        connection.execute(table.insert(), [{"body": "a"}, {"body": "b"}])
        whole = select(func.row_to_json(table.table_valued()))
        later = sa.tuple_(table.c.id, table.c.body) > (1, "a")
        assert connection.scalar(whole.where(later)) == {"id": 2, "body": "b"}
        ordered = pg.aggregate_order_by(table.c.body, table.c.id.desc())
        assert connection.scalar(select(func.array_agg(ordered))) == ["b", "a"]

    await run(check)


async def test_reflection_of_another_schema_and_of_named_types(run):
    def check(connection):
        far = unique("far")
        for sql in (
            f"create schema {far}",
            f"create type {far}.mood as enum ('sad', 'glad')",
            f"create domain {far}.positive as int check (value > 0)",
            f"create table {far}.referred (id serial primary key, moods {far}.mood[])",
            f"create materialized view {far}.summary as select 1 as n",
            f"create table referring (id int references {far}.referred)",
        ):
            connection.exec_driver_sql(sql)
        inspector = inspect(connection)
        assert [found["labels"] for found in inspector.get_enums(far)] == [["sad", "glad"]]
        assert [found["name"] for found in inspector.get_domains(far)] == ["positive"]
        assert inspector.get_materialized_view_names(far) == ["summary"]
        assert inspector.get_sequence_names(far) == ["referred_id_seq"]
        assert inspector.get_foreign_table_names(far) == []
        assert inspector.has_type("mood", far)
        oid = connection.scalar(sa.text("select 'referring'::regclass::oid"))
        assert inspector.get_table_oid("referring") == oid

        def referred(**options):
            table = Table("referring", MetaData(), autoload_with=connection, **options)
            return next(iter(table.foreign_keys)).column.table

        assert referred().schema == far
        assert referred().c.moods.type.item_type.enums == ["sad", "glad"]
        path = connection.scalar(sa.text("show search_path"))
        connection.exec_driver_sql(f"set local search_path = {path}, {far}")
        assert referred().schema is None
        assert referred(postgresql_ignore_search_path=True).schema == far

    await run(check)
