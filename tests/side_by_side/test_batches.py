"""A batch gives and leaves what its statements do in turn, in one transaction on stock."""

from contextlib import AsyncExitStack, nullcontext

import pytest
import sqlalchemy as sa
from hypothesis import given
from hypothesis import strategies as st

from tests.side_by_side.values import PATIENCE, WAYS, Sides, own_database, seeded

pytestmark = pytest.mark.timeout(PATIENCE)

T = sa.Table(
    "beside_batches",
    sa.MetaData(),
    sa.Column("id", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("n", sa.Numeric(6, 2), sa.CheckConstraint("n < 50"), default=1),
)
COUNTING = {"preserve_rowcount": True}
EVERYTHING = T.select().order_by(T.c.id)
# Each gives a method's name, a statement and its parameters, for two small numbers.
CALLS = [
    lambda a, b: ("execute", T.insert(), {"id": a}),
    lambda a, b: ("execute_many", T.insert(), [{"id": a, "n": b}, {"id": a + 9 * b, "n": None}]),
    lambda a, b: ("execute", T.update().where(T.c.id >= a).values(n=T.c.n * b), None),
    lambda a, b: ("execute", sa.text("delete from beside_batches where id = :a"), {"a": a}),
    lambda a, b: ("fetch_one", T.insert().values(id=a, n=b).returning(T.c.id, T.c.n), None),
    lambda a, b: ("fetch_all", EVERYTHING, None),
    lambda a, b: ("fetch_all", EVERYTHING.where(T.c.id.in_(list(range(a, b)))), None),
    lambda a, b: ("fetch_one", T.select().where(T.c.id == a).with_for_update(), None),
    lambda a, b: ("fetch_value", sa.select(sa.func.sum(T.c.n)).where(T.c.id > a), None),
]
NUMBERS = st.integers(0, 9)
BATCHES = st.lists(
    st.builds(lambda call, a, b: call(a, b), st.sampled_from(CALLS), NUMBERS, NUMBERS),
    min_size=1,
    max_size=6,
)


@pytest.fixture(scope="module")
def database(postgres):
    with own_database(postgres) as (url, _):
        yield url


@pytest.fixture(scope="module", params=[*WAYS, "oracledb", "oracledb-blocking"])
def sides(request):
    url = request.getfixturevalue("oracle_url" if "oracle" in request.param else "database")
    stock = sa.create_engine(
        sa.make_url(url).set(
            drivername="oracle+oracledb" if "oracle" in request.param else "postgresql+psycopg"
        )
    )
    T.create(stock)
    with Sides(url, request.param) as sides:
        yield stock, sides
    T.drop(stock)
    stock.dispose()


def start_again(stock):
    """Gives what the table held."""
    with stock.begin() as connection:
        found = connection.execute(EVERYTHING).all()
        connection.execute(T.delete())
        connection.execute(T.insert(), [{"id": 3, "n": 20}, {"id": 8, "n": None}])
    return found


def in_turn(stock, calls):
    """The results, or the number of the statement that failed."""
    results = []
    try:
        with stock.begin() as connection:
            for method, statement, parameters in calls:
                result = connection.execute(statement, parameters, execution_options=COUNTING)
                read = {"fetch_all": "all", "fetch_one": "first", "fetch_value": "scalar"}
                results.append(
                    getattr(result, read[method])() if method in read else result.rowcount
                )
    except sa.exc.IntegrityError:
        return len(results) + 1
    return results


async def batched(pool, calls, nested):
    """The same, on a pool of either kind."""

    async def enter(stack, block):
        is_async = hasattr(block, "__aenter__")
        return await stack.enter_async_context(block) if is_async else stack.enter_context(block)

    async with AsyncExitStack() as outer:
        source = await enter(outer, pool.transaction() if nested else nullcontext(pool))
        try:
            async with AsyncExitStack() as inner:
                batch = await enter(inner, source.batch())
                handles = [getattr(batch, method)(*rest) for method, *rest in calls]
        except sa.exc.IntegrityError as error:
            return int(error.detail[-1].split("statement ")[1].split()[0])
    return [handle.result() for handle in handles]


@seeded(30)
@given(calls=BATCHES, nested=st.booleans())
def test_it_gives_and_leaves_the_same(sides, calls, nested):
    stock, ours = sides
    start_again(stock)
    expected = in_turn(stock, calls), start_again(stock)
    actual = ours.wait(batched, ours.direct, calls, nested), start_again(stock)
    assert repr(actual) == repr(expected)
