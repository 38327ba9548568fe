"""Fixed programs for faults that asyncdb has had. Paste a failure's program here to keep it."""

from dataclasses import dataclass

from tests.side_by_side.programs import AUTOCOMMIT, INSERT
from tests.side_by_side.raw_steps import (
    Cursor,
    Dbapi,
    DbapiSet,
    Driver,
    DriverBegin,
    DriverEnd,
    DriverState,
)
from tests.side_by_side.steps import (
    Borrow,
    Cancel,
    Commit,
    EndSavepoint,
    Execute,
    GiveBack,
    Options,
    Outside,
    Program,
    Repeat,
    Rollback,
    Session,
    Setup,
    Sql,
    Stream,
)
from tests.side_by_side.two_phase_steps import Recover


@dataclass(frozen=True)
class Example:
    program: Program
    on_oracle: bool = False
    needs_tasks: bool = False

    def fits(self, target):
        return (self.on_oracle or not target.is_oracle) and (
            target.is_async or not self.needs_tasks
        )


def _warm(name, end):
    """Enough runs for either driver to prepare the statement."""
    return Repeat(7, [Execute(name), end])


_OUTSIDE_UPDATE = Outside("update item set n = n + 5 where id = 1")

EXAMPLES = {
    "writes under streaming options": Example(
        Program(
            Session(["add", "commit"], engine={"stream_results": True}),
            Options({"yield_per": 2}),
            Stream("read", meanwhile=Execute("update")),
            Execute("insert many"),
            Stream("update"),
            Commit(),
        ),
        on_oracle=True,
    ),
    "a commit inside the driver's transaction": Example(
        Program(DriverBegin(), Driver(INSERT), Execute("insert"), Commit(), DriverEnd(fails=True))
    ),
    "the driver's connection after a read": Example(
        Program(Execute("read"), DriverState(), Driver(INSERT), Rollback()), on_oracle=True
    ),
    "the driver's connection after a failed read": Example(
        Program(Execute("read"), Execute("read a missing table"), Driver(INSERT), Rollback())
    ),
    "the driver's connection under options": Example(
        Program(
            Options({"isolation_level": "SERIALIZABLE", "postgresql_readonly": True}),
            DriverState(),
            Driver("select circumstances()"),
        )
    ),
    "the driver's connection under AUTOCOMMIT": Example(
        Program(Options(AUTOCOMMIT), DriverState(), Driver(INSERT), Rollback()), on_oracle=True
    ),
    "autocommit set in an open transaction": Example(
        Program(Execute("insert"), DbapiSet("autocommit", True), Execute("insert"), Rollback()),
        on_oracle=True,
    ),
    "an option changed over a cursor's work": Example(
        Program(
            Cursor(INSERT),
            Options({"isolation_level": "SERIALIZABLE"}),
            Execute("circumstances"),
            Commit(),
        )
    ),
    "a level that a listener set": Example(
        Program(
            Execute("read one"),
            _OUTSIDE_UPDATE,
            Execute("update"),
            Commit(),
            setup=Setup(listeners=("connect: serializable",)),
        )
    ),
    "a level that the borrower set": Example(
        Program(
            Sql("select set_config('default_transaction_isolation', 'serializable', false)"),
            Commit(),
            Execute("read one"),
            _OUTSIDE_UPDATE,
            Execute("read one"),
        )
    ),
    "a schema for each tenant": Example(
        Program(
            Repeat(
                6,
                [
                    step
                    for name in "ab"
                    for step in (
                        Sql(f"set local search_path = tenant_{name}, public"),
                        Execute("read things"),
                        GiveBack(),
                    )
                ],
            )
        )
    ),
    "a literal read in another time zone": Example(
        Program(
            _warm("read a local time", GiveBack()),
            Sql("set local time zone 'Asia/Tokyo'"),
            Execute("read a local time"),
        )
    ),
    "a literal for the present time": Example(Program(_warm("read the clock", GiveBack()))),
    "a column that was widened": Example(
        Program(
            _warm("store a time as text", Commit()),
            Outside("alter table thing alter amount type numeric, alter due type timestamp"),
            Execute("read"),
            Rollback(),
            Execute("store a time as text"),
        )
    ),
    "a batch of calls that commit": Example(
        Program(Borrow(AUTOCOMMIT), _warm("pay", Commit()), Execute("pay many, last fails"))
    ),
    "an error that only looks stale": Example(
        Program(_warm("fail as if stale", Rollback()), _warm("fail as if unprepared", Rollback()))
    ),
    "a reset after a listener's write": Example(
        Program(
            Sql("set default_transaction_isolation = 'repeatable read'"),
            Commit(),
            GiveBack(),
            Execute("circumstances"),
            setup=Setup(listeners=("connect: write", "connect: serializable")),
        )
    ),
    "session state after a cancellation": Example(
        Program(
            Sql("select pg_advisory_lock(2) is null"),
            Sql("set role clerk"),
            Commit(),
            Cancel(),
            Execute("circumstances"),
            Sql("select count(*) from pg_locks where locktype = 'advisory'"),
        ),
        needs_tasks=True,
    ),
    "a stream after a COMMIT in SQL": Example(
        Program(Sql("commit"), Stream("read"), Options({"stream_results": True}), Execute("insert"))
    ),
    "a session's UPDATE under a streaming option": Example(
        Program(Session(["update", "commit"], engine={"stream_results": True})), on_oracle=True
    ),
    "autocommit set after a read": Example(
        Program(Execute("count"), DbapiSet("autocommit", True), Execute("insert"), Rollback())
    ),
    "a cancellation in another pool": Example(
        Program(
            DbapiSet("autocommit", True),
            Cancel(),
            Execute("insert"),
            setup=Setup(pool="StaticPool"),
        ),
        needs_tasks=True,
    ),
    "DDL on the driver's connection after a stream": Example(
        Program(
            Execute("read things text", options={"stream_results": True}),
            Driver("alter table public.thing alter kind type varchar(9)"),
        )
    ),
    "a new statement after DEALLOCATE ALL": Example(
        Program(
            DriverBegin(),
            Execute("store an amount"),
            Dbapi("set_isolation_level", args=("serializable",)),
            GiveBack(),
            Execute("read the clock"),
            Driver("deallocate all"),
            Execute("circumstances"),
        )
    ),
    "a session that the driver made read-only": Example(
        Program(
            Driver("set default_transaction_read_only = on"),
            Dbapi("commit"),
            Execute("insert"),
            GiveBack(),
            Execute("insert"),
        )
    ),
    "a prepared transaction beside other work": Example(
        Program(Execute("insert"), Recover("commit", recover=False), Commit())
    ),
    "a prepared transaction after a failed commit": Example(
        Program(DriverBegin(), Execute("insert"), DriverEnd(), Commit(), Recover("commit"))
    ),
    "a savepoint with no parameters under a streaming option": Example(
        Program(
            Options({"no_parameters": True, "stream_results": True}),
            Session(["savepoint", "add", "commit"]),
        ),
        on_oracle=True,
    ),
    "a failed batch after work from before AUTOCOMMIT": Example(
        Program(Cursor(INSERT), Options(AUTOCOMMIT), Execute("insert many, last fails")),
        on_oracle=True,
    ),
    "a write after a failed read and an idle session": Example(
        Program(
            Execute("read fails"), Session(["savepoint", "commit"]), Execute("insert"), Commit()
        )
    ),
    "the driver's block after a failed read": Example(
        Program(Execute("read fails"), DriverBegin(), Execute("insert"), DriverEnd(), Commit())
    ),
    "a migration between reads and a write": Example(
        Program(
            Repeat(7, [Execute("read things")]),
            Outside("alter table public.thing alter amount type numeric"),
            Execute("insert"),
            Repeat(2, [Execute("read things"), Commit()]),
        )
    ),
    "a BEGIN in SQL after a read and a refused option": Example(
        Program(Execute("read"), Options(AUTOCOMMIT), Sql("begin isolation level repeatable read"))
    ),
    "SET TRANSACTION after a read and steps that send nothing": Example(
        Program(
            Execute("read one"),
            EndSavepoint("commit"),
            DriverEnd(),
            Sql("set transaction isolation level serializable"),
        )
    ),
    "the driver's own transaction after another borrower's read": Example(
        Program(
            Execute("read things"),
            GiveBack(),
            DriverBegin(),
            Execute("insert"),
            Rollback(),
            DriverEnd(),
        )
    ),
    "a get of an object that was loaded lazily and dropped": Example(
        Program(
            Options(AUTOCOMMIT),
            Execute("insert"),
            Session(["read an expired one", "add", "get"], shared=True),
        )
    ),
    "a reset listener after DISCARD ALL": Example(
        Program(
            Repeat(2, [Execute("read"), GiveBack()]),
            Cursor("discard all"),
            GiveBack(),
            Execute("read"),
            setup=Setup(
                {"execution_options": AUTOCOMMIT}, listeners=("reset: settings", "connect: write")
            ),
        )
    ),
}
