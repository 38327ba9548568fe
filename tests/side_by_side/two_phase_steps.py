"""Steps of two-phase commit, which only PostgreSQL runs here."""

from tests.side_by_side.statements import STATEMENTS
from tests.side_by_side.steps import Step


class TwoPhase(Step):
    """A whole two-phase transaction. `end` is "commit" or "rollback"."""

    name: str
    end: str
    prepare: bool = True

    async def run(self, side):
        statement = STATEMENTS[self.name]

        def work(connection):
            transaction = connection.begin_twophase(f"branch {side.key}")
            try:
                connection.execute(statement.clause, statement.parameters(side.key)).close()
                if self.prepare:
                    transaction.prepare()
            except Exception:
                transaction.rollback()
                raise
            seen = side.database.visible()
            getattr(transaction, self.end)()
            return seen

        return await side.blocking(work)


class Recover(Step):
    """Commit or roll back a transaction that another connection has prepared."""

    end: str
    recover: bool = True

    async def run(self, side):
        name = f"branch {side.key}"
        side.database.interfere(
            f"begin; insert into item values ({side.key}, 6); prepare transaction '{name}'", True
        )

        def work(connection):
            try:
                getattr(connection, f"{self.end}_prepared")(name, self.recover)
            finally:
                connection.rollback()  # Stock's statement may have begun a transaction.

        await side.blocking(work)
