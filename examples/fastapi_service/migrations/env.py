"""Migrations block, so they use the blocking engine, with the service's own URL."""

import os

from alembic import context

import asyncdb
from examples.fastapi_service.models import PREFIX, VERSION_TABLE, Base


def is_ours(name: str | None, kind: str, parents: object) -> bool:
    """Keeps autogenerate from dropping the database's other tables."""
    return kind != "table" or str(name).startswith(PREFIX)


engine = asyncdb.create_engine(os.environ["DATABASE_URL"])
try:
    with engine.connect() as connection:
        context.configure(
            connection,
            target_metadata=Base.metadata,
            version_table=VERSION_TABLE,
            include_name=is_ours,
        )
        with context.begin_transaction():
            context.run_migrations()
finally:
    engine.dispose()
