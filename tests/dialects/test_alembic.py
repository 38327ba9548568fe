"""Alembic, from its own templates."""

import io
from pathlib import Path

import pytest
from alembic import command
from alembic.config import Config
from sqlalchemy import Column, Enum, ForeignKey, Index, Integer, MetaData, String, Table, inspect
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.exc import ProgrammingError

from tests.support import with_driver


def models(version):
    metadata = MetaData()
    users = Table(
        "users",
        metadata,
        Column("id", Integer, primary_key=True),
        Column("name", String(20 * version), server_default="100%"),
        Column("mood", Enum("sad", "glad", name="mood")),
    )
    if version == 2:
        Index("by_name", users.c.name, postgresql_where=users.c.id > 1)
        Table("notes", metadata, Column("owner", ForeignKey(users.c.id)), Column("body", JSONB))
    return metadata


@pytest.fixture(
    params=[("async", "asyncdb"), ("async", "asyncdb_psycopg"), ("generic", "asyncdb")],
    ids="-".join,
)
def config(request, tmp_path, empty_url):
    """A project whose env.py is the template's, with only its models filled in."""
    template, driver = request.param
    command.init(Config(tmp_path / "alembic.ini"), str(tmp_path / "migrations"), template)
    env = tmp_path / "migrations" / "env.py"
    given = 'target_metadata = config.attributes["models"]'
    env.write_text(env.read_text().replace("target_metadata = None", given))
    # With no file name, env.py leaves this process's logging alone.
    config = Config(output_buffer=io.StringIO())
    config.set_main_option("script_location", str(env.parent))
    config.set_main_option("sqlalchemy.url", with_driver(empty_url, driver))
    config.attributes["models"] = models(1)
    return config


def revise(config, body):
    path = Path(command.revision(config).path)
    path.write_text(path.read_text().replace("    pass", body, 1))


def test_autogenerate_upgrade_and_downgrade(config, blocking_engine):
    def schema():
        inspector = inspect(blocking_engine)
        length = inspector.get_columns("users")[1]["type"].length
        indexes = [index["name"] for index in inspector.get_indexes("users")]
        return length, indexes, inspector.has_table("notes")

    for version in (1, 2):
        config.attributes["models"] = models(version)
        command.revision(config, autogenerate=True)
        command.upgrade(config, "head")
        command.check(config)
    assert schema() == (40, ["by_name"], True)
    command.downgrade(config, "-1")
    assert schema() == (20, [], False)
    command.downgrade(config, "base")
    assert inspect(blocking_engine).get_table_names() == ["alembic_version"]

    command.upgrade(config, "head", sql=True)
    assert "CREATE TABLE notes" in config.output_buffer.getvalue()


def test_an_autocommit_block_and_a_failed_migration(config, blocking_engine):
    command.revision(config, autogenerate=True)
    revise(
        config,
        """\
    with op.get_context().autocommit_block():
        op.execute("alter type mood add value 'calm'")
        op.create_index("by_mood", "users", ["mood"], postgresql_concurrently=True)
    op.execute("insert into users (mood) values ('calm')")""",
    )
    command.upgrade(config, "head")
    revise(config, '    op.execute("delete from users")\n    op.drop_table("missing")')
    with pytest.raises(ProgrammingError, match="missing"):
        command.upgrade(config, "head")
    with blocking_engine.connect() as connection:
        assert connection.exec_driver_sql("select name, mood from users").all() == [
            ("100%", "calm")
        ]
        assert [index["name"] for index in inspect(connection).get_indexes("users")] == ["by_mood"]
