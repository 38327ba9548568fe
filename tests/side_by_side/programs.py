"""Random programs for a target.

A program is a row of scenes. A scene is a few steps that reach a state which single random steps
would seldom reach, with random steps in between.
"""

from hypothesis import strategies as st

from tests.side_by_side.listeners import LISTENERS
from tests.side_by_side.raw_steps import (
    Cursor,
    CursorMany,
    Dbapi,
    DbapiSet,
    Driver,
    DriverBegin,
    DriverCall,
    DriverEnd,
    DriverState,
)
from tests.side_by_side.statements import SENSITIVE, STATEMENTS
from tests.side_by_side.steps import (
    AskLevel,
    AsTenant,
    Begin,
    Block,
    Borrow,
    Cancel,
    Commit,
    EndSavepoint,
    Execute,
    GiveBack,
    Invalidate,
    Options,
    Outside,
    Repeat,
    Rollback,
    Savepoint,
    Session,
    Setup,
    Sql,
    Stream,
)
from tests.side_by_side.two_phase_steps import Recover, TwoPhase

INSERT = "insert into item (id, n) values ({key}, 8)"
READ = "select id, n from item order by id"
AUTOCOMMIT = {"isolation_level": "AUTOCOMMIT"}

_LEVELS = ["READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]
_STREAMING = [
    {"stream_results": True},
    {"yield_per": 2},
    {"stream_results": True, "max_row_buffer": 3},
]
_HARMLESS = [
    {"compiled_cache": None},
    {"compiled_cache": {}},
    {"no_parameters": True},
    {"insertmanyvalues_page_size": 2},
    {"preserve_rowcount": True},
    {"stream_results": False},
]
_TRAITS = [
    *({"isolation_level": level} for level in (*_LEVELS, "READ UNCOMMITTED")),
    {"postgresql_readonly": True},
    {"postgresql_readonly": False},
    {"postgresql_deferrable": True},
    {"isolation_level": "SERIALIZABLE", "postgresql_readonly": True, "postgresql_deferrable": True},
]
_CONTROL = ["commit", "rollback", "savepoint mine", "rollback to savepoint mine"]
_POSTGRESQL_CONTROL = [
    "begin",
    "begin isolation level repeatable read",
    "commit and chain",
    "release savepoint mine",
    "set transaction isolation level serializable",
    "set transaction read only",
    "/* done */ end",
]
_DEFAULTS = [
    "set default_transaction_isolation = 'repeatable read'",
    "set session characteristics as transaction isolation level serializable",
    "select set_config('default_transaction_isolation', 'serializable', false)",
]
_SURROUNDINGS = [
    *(
        form.format(f"tenant_{name}, public")
        for name in "ab"
        for form in (
            "set search_path = {}",
            "set local search_path = {}",
            "select set_config('search_path', '{}', true)",
        )
    ),
    "set time zone 'Asia/Tokyo'",
    "set local time zone 'Asia/Tokyo'",
    "select set_config('timezone', 'Asia/Tokyo', false)",
    "set role clerk",
    "set local role clerk",
]
_OTHER_SETTINGS = [
    "set app.tenant = 'mine'",
    "set default_transaction_read_only = on",
    "reset role",
    "reset all",
    "discard all",
    "deallocate all",
]
_MIGRATIONS = [
    "alter table public.thing alter amount type numeric, alter due type timestamp",
    "alter table public.thing alter kind type varchar(9)",
    "alter table public.thing add column extra_{key} int",
]
_ORM = ["add", "add many", "get", "change all", "delete last", "update", "stream", "savepoint"]
_ORM += ["get several", "read an expired one"]
_TENANTS = [{"app.tenant": "t"}, {"search_path": "tenant_b, public", "timezone": "Asia/Tokyo"}]


def weighted(*choices):
    """Pairs of a weight and a strategy. Shrinking favours the first."""
    return st.sampled_from([each for weight, each in choices for _ in range(weight)]).flatmap(
        lambda chosen: chosen
    )


def one(*values):
    return st.sampled_from(values)


def scene(*parts):
    """Each part is a step, or a strategy for a step or a list of them."""
    strategies = [part if isinstance(part, st.SearchStrategy) else st.just(part) for part in parts]
    return st.tuples(*strategies).map(_flat)


def _flat(parts):
    return [step for part in parts for step in (part if isinstance(part, list) else [part])]


class Choices:
    """The strategies for one target."""

    def __init__(self, target):
        self.target = target
        # As a factor, this takes the weight from what only PostgreSQL has.
        self.postgresql = int(not target.is_oracle)
        self.statement_options = weighted(
            (2, one(*_HARMLESS)),
            (2, one(*_STREAMING)),
            (self.postgresql, one({"schema_translate_map": {None: "public"}})),
        )
        self.options = weighted(
            (3, self.statement_options), (2, one(AUTOCOMMIT)), (3 * self.postgresql, one(*_TRAITS))
        )
        self.read = self.execute(self.names("plain read", "read"))
        self.plain_read = st.builds(Execute, self.names("plain read"))
        self.write = self.execute(self.names("write", "batch"))
        self.failure = self.execute(self.names("plain read", "read", "write", "batch", fails=True))
        self.end = one(Commit(), Commit(), Rollback(), GiveBack(), GiveBack(by_close=True))
        self.step = self.any_step()
        self.few = st.lists(self.step, max_size=2)

    def names(self, *kinds, fails=False):
        return st.sampled_from(
            [
                name
                for name, each in STATEMENTS.items()
                if each.kind in kinds and each.fails == fails and each.fits(self.target)
            ]
        )

    def execute(self, names):
        return weighted(
            (4, st.builds(Execute, names)),
            (1, st.builds(Execute, names, self.statement_options, st.booleans())),
        )

    def sql(self, *texts):
        """Any of the texts, by any way to the server."""
        texts = one(*texts)
        return weighted(
            (3, st.builds(Sql, texts, st.booleans())),
            (1, st.builds(Cursor, texts)),
            (1, st.builds(Driver, texts)),
        )

    def setter(self):
        flag = st.booleans()
        setters = [st.builds(DbapiSet, one("autocommit"), flag)]
        if self.target.driver == "asyncpg":
            setters += [
                st.builds(DbapiSet, one("readonly", "deferrable"), flag),
                st.builds(Dbapi, one("set_isolation_level"), one(("serializable",))),
            ]
        elif self.target.driver == "psycopg":
            methods = one("set_autocommit", "set_read_only", "set_deferrable")
            for kind in (Dbapi, DriverCall):
                setters += [
                    st.builds(kind, methods, st.tuples(flag)),
                    st.builds(kind, one("set_isolation_level"), one((3,), (4,))),
                ]
        return st.one_of(setters)

    def raw(self):
        probes = [INSERT, READ] + ["select circumstances()"] * self.postgresql
        ends = one("commit", "rollback")
        return weighted(
            (2, st.builds(Cursor, one(*probes))),
            (3, st.builds(Driver, one(*probes))),
            (2, one(DriverState())),
            (1, one(CursorMany())),
            (1, st.builds(Dbapi, ends)),
            (self.target.driver != "asyncpg", st.builds(DriverCall, ends)),
            (1, self.setter()),
        )

    def session(self):
        actions = st.lists(one(*_ORM, "flush", "rollback", "add a bad one"), min_size=1, max_size=3)
        return st.builds(
            Session,
            st.tuples(actions, one("commit", "commit", "flush", "get")).map(_flat),
            st.one_of(st.none(), one({}), self.options),
            st.booleans(),
        )

    def stream(self):
        return st.builds(
            Stream,
            st.one_of(self.names("plain read", "read"), self.names("read", "write")),
            one({}, *_STREAMING),
            one(None, None, 1, 60),
            one(None, None, Execute("insert"), Execute("read one")),
        )

    def outside_write(self):
        changes = [INSERT] + ["update item set n = n + 5 where id = 1"] * self.postgresql
        return st.builds(Outside, one(*changes))

    def any_step(self):
        postgresql = self.postgresql
        settings = [*_SURROUNDINGS, *_DEFAULTS, *_OTHER_SETTINGS]
        return weighted(
            (6, self.read),
            (9, self.write),
            (6, self.end),
            (2, self.failure),
            (5, self.raw()),
            (3, self.session()),
            (2, self.stream()),
            (2, st.builds(Options, self.options)),
            (2, self.sql(*_CONTROL, *_POSTGRESQL_CONTROL * postgresql)),
            (2, one(Savepoint(), EndSavepoint("commit"), EndSavepoint("rollback"), Begin())),
            (1, self.outside_write()),
            (2 * postgresql, self.sql(*settings)),
            (2 * postgresql, one(Execute("circumstances"), AskLevel())),
        )

    def under_options(self):
        start = st.one_of(
            scene(self.end, st.builds(Options, self.options)),
            scene(GiveBack(), st.builds(Borrow, self.options)),
        )
        return scene(start, self.few, self.write, self.few, self.end)

    def in_savepoint(self):
        end = st.builds(EndSavepoint, one("commit", "rollback"))
        return scene(self.few, Savepoint(), self.write, self.few | self.failure, end, self.end)

    def in_driver_block(self):
        end = st.builds(DriverEnd, st.booleans())
        inside = scene(self.write, one([], Commit(), Rollback()), self.few)
        return scene(self.end, self.few, DriverBegin(), inside, end, self.end)

    def changed_midway(self):
        change = st.builds(Options, self.options) | self.setter()
        first = st.one_of(self.plain_read, self.write, self.sql(INSERT))
        return scene(self.end, first, change, self.write, self.end)

    def repeated_failure(self):
        """A retry would show, since the statement is prepared by the time that it fails."""
        pair = one(
            ["pay", "pay many, last fails"],
            ["fail as if stale"] * 2,
            ["fail as if unprepared"] * 2,
            ["insert text", "insert many, last fails"],
            ["insert text", "insert many, last refused"],
        )
        steps = st.builds(
            lambda names, times: [Repeat(times, [Execute(names[0]), Commit()]), Execute(names[1])],
            pair,
            one(1, 7),
        )
        return scene(GiveBack(), one(Borrow(AUTOCOMMIT), []), steps, self.few, self.end)

    def lost_update(self):
        """Shows the isolation level that plain reads really have."""
        level = st.one_of(
            st.just([]),
            scene(self.sql(*_DEFAULTS), Commit()),
            st.builds(Options, one(*_TRAITS)),
            self.setter(),
        )
        again = one(Execute("read"), Execute("update"), Driver("select circumstances()"))
        return scene(self.end, level, self.plain_read, self.outside_write(), again, self.end)

    @st.composite
    def gone_stale(draw, self):
        """Run a statement until it is prepared, change what it means, and run it again."""
        step = Execute(draw(one(*SENSITIVE)))
        request = [step, draw(self.end)]
        change = weighted(
            (4, self.sql(*_SURROUNDINGS)),
            (3, st.builds(Outside, one(*_MIGRATIONS))),
            (1, scene(self.sql(*_MIGRATIONS, "deallocate all"), Commit())),
            (1, st.builds(Options, one({"schema_translate_map": {None: "tenant_b"}}))),
        )
        warm = Repeat(draw(one(1, 7, 7)), draw(one(request, request, [step])))
        before = one([], [], Execute("insert"))
        return draw(scene(self.end, warm, change, before, Repeat(2, request), GiveBack()))

    def as_tenant(self):
        """The same statements with and without settings, often enough to be prepared."""
        step = st.builds(Execute, one("circumstances", "insert", "read things", "read things text"))
        return st.builds(
            lambda settings, step, times: [Repeat(times, [AsTenant(settings, [step]), step])],
            one(*_TENANTS),
            step,
            one(1, 7),
        )

    def two_phase(self):
        end = one("commit", "commit", "rollback")
        work = st.builds(
            TwoPhase, one("insert", "update", "read", "insert a duplicate"), end, one(True, False)
        )
        recovery = scene(one([], Execute("insert")), st.builds(Recover, end, one(True, False)))
        return scene(self.end, work | recovery, self.few, self.end)

    def cancelled(self):
        setting = self.sql(*_SURROUNDINGS, "select pg_advisory_lock(2) is null")
        locks = Sql("select count(*) from pg_locks where locktype = 'advisory'")
        return scene(
            setting, one(Commit(), []), self.few, Cancel(), Execute("circumstances"), locks
        )

    def any_scene(self):
        postgresql = self.postgresql
        statements = st.lists(self.read | self.write, min_size=1, max_size=2)
        return weighted(
            (8, st.lists(self.step, min_size=1, max_size=5)),
            (4, self.under_options()),
            (2, self.in_savepoint()),
            (2, self.changed_midway()),
            (2, scene(self.end, self.plain_read, self.raw(), self.few)),
            (3, scene(self.end, self.plain_read, one(Rollback(), GiveBack()), self.step, self.few)),
            (1, scene(st.builds(Block, statements, st.booleans()))),
            (1, scene(st.builds(Repeat, one(7), statements))),
            (1, scene(self.write, one(Invalidate()))),
            (3 * postgresql, self.in_driver_block()),
            (4 * postgresql, self.gone_stale()),
            (3 * postgresql, self.lost_update()),
            (2 * postgresql, self.repeated_failure()),
            (2 * postgresql, self.two_phase()),
            (2 * postgresql, self.as_tenant()),
            (postgresql * self.target.is_async, self.cancelled()),
        )

    def setup(self):
        names = [name for name, each in LISTENERS.items() if each.on_oracle or self.postgresql]
        levels = ["AUTOCOMMIT"] + _LEVELS * self.postgresql
        options = weighted(
            (6, one({})),
            (2, one(*({"isolation_level": level} for level in levels))),
            (2, self.options.map(lambda options: {"execution_options": options})),
            (1, one({"pool_pre_ping": True}, {"pool_reset_on_return": "commit"})),
        )
        listeners = weighted(
            (1, one(())), (1, st.lists(one(*names), min_size=1, max_size=2, unique=True).map(tuple))
        )
        pool = weighted((5, st.none()), (1, one("StaticPool", "NullPool", "AssertionPool")))
        return st.builds(Setup, options, listeners, pool)
