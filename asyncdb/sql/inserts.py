"""Two forms of INSERT that a bulk load needs, and that SQLAlchemy has no option for."""

from sqlalchemy import Insert
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler

from asyncdb.sql.text import unquoted


class InsertOverIdentity(Insert):
    """Takes values for a PostgreSQL column that is GENERATED ALWAYS AS IDENTITY, as COPY does."""

    inherit_cache = True


class InsertByPosition(Insert):
    """Names no columns, for a table whose columns are not known.

    SQL text would do, except that SQLAlchemy tells python-oracledb no types for text.
    """

    inherit_cache = True


@compiles(InsertOverIdentity)
def _over_identity(insert: Insert, compiler: SQLCompiler, **kw: object) -> str:
    table, columns, values = _parts(insert, compiler, kw)
    return f"{table}{columns} OVERRIDING SYSTEM VALUE{values}"


@compiles(InsertByPosition)
def _by_position(insert: Insert, compiler: SQLCompiler, **kw: object) -> str:
    table, _, values = _parts(insert, compiler, kw)
    return table + values


def _parts(insert: Insert, compiler: SQLCompiler, kw: dict[str, object]) -> tuple[str, str, str]:
    """SQLAlchemy's statement, cut before its list of columns and before VALUES."""
    sql: str = compiler.visit_insert(insert, **kw)  # type: ignore[no-untyped-call]

    def find(mark: str) -> int:
        found = (sql.find(mark, *span) for span in unquoted(sql, compiler.dialect.name))
        return next(at for at in found if at >= 0)

    columns, values = find(" ("), find(" VALUES (")
    return sql[:columns], sql[columns:values], sql[values:]
