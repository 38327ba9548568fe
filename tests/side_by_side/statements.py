"""The statements that programs run, by name. Each is made from a key that no row has yet."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

import sqlalchemy as sa
from sqlalchemy import bindparam, delete, func, insert, orm, select, text, update


class Base(orm.DeclarativeBase):
    pass


class Item(Base):
    __tablename__ = "item"
    id = orm.mapped_column(sa.Integer, primary_key=True, autoincrement=False)
    n = orm.mapped_column(sa.Integer)


item = Item.__table__
thing = sa.Table(
    "thing", sa.MetaData(), *(sa.Column(name) for name in ("id", "amount", "due", "kind"))
)
counter = sa.Sequence("counter")


@dataclass(frozen=True)
class Statement:
    """`kind` is one of "plain read" (as `lazy_begin` means it), "read", "write" and "batch"."""

    kind: str
    clause: sa.Executable
    parameters: Callable = lambda key: None
    fails: bool = False
    # A query for what a batch stored, which would otherwise show only at a later step.
    afterwards: str | None = None
    on_oracle: bool = True
    on_postgresql: bool = True

    def fits(self, target):
        return self.on_oracle if target.is_oracle else self.on_postgresql


def _postgresql(*args, **kw):
    return Statement(*args, **kw, on_oracle=False)


def _row(key, n=1):
    return {"id": key, "n": n}


def _rows(*values):
    return lambda key: [_row(key + index, n) for index, n in enumerate(values)]


def _payments(*methods):
    return lambda key: [{"id": key + index, "how": how} for index, how in enumerate(methods)]


class _Unsendable:
    """No driver can send one."""


_ALL = select(item).order_by(item.c.id)
_BUMP = update(item).values(n=item.c.n + 1)
_TEXT_INSERT = text("insert into item (id, n) values (:id, :n)")
_RETURNING = insert(item).returning(item.c.id, item.c.n)
_PAY = text("call pay(:id, :how)")
_ADDED = insert(item).values(id=bindparam("key"), n=2).returning(item.c.id).cte()

STATEMENTS = {
    "read": Statement("plain read", _ALL),
    "read one": Statement("plain read", select(item.c.n).where(item.c.id == 1)),
    "read none": Statement("plain read", _ALL.where(item.c.id < 0)),
    "read a list": Statement("plain read", _ALL.where(item.c.id.in_([1, 2, 9]))),
    "count": Statement("plain read", select(func.count(), func.sum(item.c.n))),
    "read text": Statement(
        "read", text("select id, n from item where n >= :n order by id"), lambda key: {"n": 2}
    ),
    "read for update": Statement("read", _ALL.with_for_update()),
    "next value": Statement("read", select(counter.next_value())),
    "insert": Statement("write", insert(item), _row),
    "insert text": Statement("write", _TEXT_INSERT, _row),
    "insert returning": Statement("write", _RETURNING, _row),
    "insert next value": Statement(
        "write", insert(item).values(n=counter.next_value()), lambda key: {"id": key}
    ),
    "update": Statement("write", _BUMP.where(item.c.id == 1)),
    "update all": Statement("write", _BUMP),
    "update none": Statement("write", _BUMP.where(item.c.id < 0)),
    "delete": Statement("write", delete(item).where(item.c.id > 2)),
    "insert many": Statement("batch", insert(item), _rows(1, 2, 3)),
    "insert many text": Statement("batch", _TEXT_INSERT, _rows(1, 2)),
    "insert many returning": Statement("write", _RETURNING, _rows(1, 2, 3)),
    "update many": Statement(
        "batch",
        _BUMP.where(item.c.id == bindparam("key")),
        lambda key: [{"key": 1}, {"key": 2}, {"key": -1}],
    ),
    "read fails": Statement(
        "plain read", select(item.c.n // (item.c.id - 1)).order_by(item.c.id), fails=True
    ),
    "read a missing table": Statement(
        "plain read", select(sa.table("missing", sa.column("id"))), fails=True
    ),
    "insert a duplicate": Statement("write", insert(item), lambda key: _row(1), fails=True),
    "insert a refused value": Statement(
        "write", _TEXT_INSERT, lambda key: _row(key, _Unsendable()), fails=True
    ),
    "insert many, last fails": Statement("batch", _TEXT_INSERT, _rows(1, 2, -1), fails=True),
    "insert many, last refused": Statement(
        "batch", _TEXT_INSERT, _rows(1, 2, _Unsendable()), fails=True
    ),
    "block": Statement(
        "write", text("begin insert into item values (:id, :n); end;"), _row, on_postgresql=False
    ),
    "block that commits": Statement(
        "write",
        text("begin insert into item values (:id, :n); commit; end;"),
        _row,
        on_postgresql=False,
    ),
    "circumstances": _postgresql("read", select(func.circumstances())),
    "read a series": _postgresql("read", text("select generate_series(1, 130) as n")),
    "write in a query": _postgresql("write", select(_ADDED), lambda key: {"key": key}),
    "pay": _postgresql("write", _PAY, lambda key: {"id": key, "how": "card"}),
    "pay many": _postgresql("batch", _PAY, _payments("card", "card")),
    "pay many, last fails": _postgresql(
        "batch", _PAY, _payments("card", "card", "barter"), fails=True
    ),
    "fail as if stale": _postgresql("read", text("select count_then_fail('0A000')"), fails=True),
    "fail as if unprepared": _postgresql(
        "read", text("select count_then_fail('26000')"), fails=True
    ),
    "count, then fail": _postgresql(
        "read", text("select nextval('counter') / (id - 1) from item where id = 1"), fails=True
    ),
    "cancel on the server": _postgresql(
        "read",
        text("select pg_cancel_backend(pg_backend_pid()) from generate_series(1, 100000)"),
        fails=True,
    ),
}

# What these mean depends on the search path, the time zone, the clock or a column's type.
SENSITIVE = {
    "read things": _postgresql("plain read", select(thing).order_by(thing.c.id)),
    "read things text": _postgresql("read", text("select * from thing order by id")),
    "find a kind": _postgresql(
        "read", text("select count(*) from thing where kind = :kind"), lambda key: {"kind": "new"}
    ),
    "store an amount": _postgresql(
        "write",
        text("insert into thing (id, amount) values (:id, :amount) returning amount::text"),
        lambda key: {"id": key, "amount": Decimal("19.99")},
    ),
    "store amounts": _postgresql(
        "batch",
        text("insert into thing (id, amount) values (:id, :amount)"),
        lambda key: [{"id": key + index, "amount": Decimal("0.25")} for index in range(2)],
        afterwards="select amount::text from thing where id = {key}",
    ),
    "store a time": _postgresql(
        "write",
        text("insert into thing (id, due) values (:id, :due) returning due::text"),
        lambda key: {"id": key, "due": datetime(2025, 1, 1, 12, 30)},
    ),
    "store a time as text": _postgresql(
        "write",
        text("insert into thing (id, due) values (:id, :due) returning due::text"),
        lambda key: {"id": key, "due": "2025-01-01 12:30"},
    ),
    "read a local time": _postgresql(
        "read", text("select timestamptz '2024-12-31 20:00+00' >= '2025-01-01' as is_past")
    ),
    "read the clock": _postgresql("read", text("select timestamptz 'now' = now() as is_now")),
}
STATEMENTS |= SENSITIVE
