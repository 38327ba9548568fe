"""The event listeners that a program's engine can have, by name."""

from dataclasses import dataclass
from itertools import count

from sqlalchemy import event

_LOGGED = ("checkout", "reset", "checkin", "begin", "commit", "rollback", "savepoint")


@dataclass(frozen=True)
class OnPool:
    """Runs `sql` on the DB-API connection and commits. `{turn}` counts the calls."""

    event: str
    sql: str
    on_oracle: bool = False

    def attach(self, engine, log):
        turns = count(1)

        @event.listens_for(engine, self.event)
        def run(connection, *details):
            if self.event == "reset":
                if not details[1].asyncio_safe:
                    return
                connection.rollback()
            cursor = connection.cursor()
            cursor.execute(self.sql.format(turn=next(turns)))
            cursor.close()
            connection.commit()


@dataclass(frozen=True)
class OnBegin:
    sql: str
    on_oracle: bool = False

    def attach(self, engine, log):
        @event.listens_for(engine, "begin")
        def run(connection):
            # A statement on the Connection itself would begin again.
            cursor = connection.connection.cursor()
            cursor.execute(self.sql)
            cursor.close()


@dataclass(frozen=True)
class BeforeStatement:
    """Runs `sql` ahead of each statement."""

    sql: str
    on_oracle: bool = False

    def attach(self, engine, log):
        @event.listens_for(engine, "before_cursor_execute")
        def run(connection, cursor, statement, parameters, context, many):
            other = connection.connection.cursor()
            other.execute(self.sql)
            other.close()


@dataclass(frozen=True)
class Rewrite:
    """Puts each statement that starts with `start` into `template`."""

    start: str
    template: str
    on_oracle: bool = False

    def attach(self, engine, log):
        @event.listens_for(engine, "before_cursor_execute", retval=True)
        def rewrite(connection, cursor, statement, parameters, context, many):
            if statement.startswith(self.start):
                statement = self.template.format(statement)
            return statement, parameters


class Log:
    """Makes the order of events a part of each step's outcome."""

    on_oracle = True

    def attach(self, engine, log):
        for name in _LOGGED:
            event.listen(engine, name, lambda *details, name=name: log.append(name))


LISTENERS = {
    "log": Log(),
    "connect: serializable": OnPool(
        "connect", "set session characteristics as transaction isolation level serializable"
    ),
    "connect: repeatable read": OnPool(
        "connect", "select set_config('default_transaction_isolation', 'repeatable read', false)"
    ),
    "connect: search path": OnPool("connect", "set search_path = tenant_a, public"),
    "connect: write": OnPool("connect", "update item set n = n + 100 where id = 3", True),
    "checkout: tenant": OnPool("checkout", "set app.tenant = 'tenant {turn}'"),
    "checkout: repeatable read": OnPool(
        "checkout", "set default_transaction_isolation = 'repeatable read'"
    ),
    "reset: settings": OnPool("reset", "reset search_path"),
    "begin: search path": OnBegin("set local search_path = tenant_b, public"),
    "begin: repeatable read": OnBegin("set transaction isolation level repeatable read"),
    "statement: tenant": BeforeStatement("select set_config('app.tenant', 'local', true)"),
    "statement: comment": Rewrite("", "/* traced */ {}", True),
    "statement: lock": Rewrite("SELECT item.n \nFROM", "{} FOR UPDATE", True),
}
