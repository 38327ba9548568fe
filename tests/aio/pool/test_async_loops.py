"""One engine in several event loops, threads and processes."""

import asyncio
import gc
import re
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import uvloop
from sqlalchemy import StaticPool, exc, select, text

import asyncdb
from tests.support import with_driver
from tests.support.twins import async_until, sync_until
from tests.support.watch import backends, named, nothing_logged


async def ask(engine):
    async with engine.connect() as connection:
        through_engine = await connection.scalar(select(1))
    return through_engine + await asyncdb.pool_of(engine).fetch_value(select(1))


def by_hand(coroutine):
    loop = asyncio.new_event_loop()
    try:
        return loop.run_until_complete(coroutine)
    finally:
        loop.close()


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run, by_hand])
def test_one_engine_serves_successive_loops(url, run):
    engine = asyncdb.create_async_engine(url, pool_size=1, max_overflow=0)
    with nothing_logged():
        assert [run(ask(engine)) for _ in range(3)] == [2, 2, 2]
        asyncio.run(engine.dispose())
    assert asyncdb.pool_of(engine).stats().closed == {"loop ended": 3}


def test_a_connection_that_is_dropped_after_its_loop_closes(pg_url, postgres):
    url, name = named(pg_url)
    pool = asyncdb.Pool(url)
    held = []

    async def main():
        held.append(await pool.acquire())
        await held[0].execute("begin")

    asyncio.run(main())
    held.clear()
    asyncio.run(pool.execute("select 1"))
    gc.collect()
    sync_until(lambda: not backends(postgres, name))


def test_a_loops_connections_close_with_it(pg_url, postgres):
    url, name = named(pg_url)
    engine = asyncdb.create_async_engine(url, pool_min_size=2)

    async def main():
        await ask(engine)
        left_running = asyncio.create_task(asyncdb.pool_of(engine).execute("select pg_sleep(60)"))
        while not backends(postgres, name, "wait_event = 'PgSleep'"):
            await asyncio.sleep(0.005)
        return left_running

    assert asyncio.run(main()).cancelled()
    sync_until(lambda: not backends(postgres, name))


def test_one_that_is_still_opening_closes_without_the_collector(pg_url, proxy_to):
    proxy = proxy_to(pg_url)
    url, name = named(proxy.url(pg_url))
    is_stalled = proxy.stall_after(name.encode())
    pool = asyncdb.Pool(url)

    async def main():
        left_running = asyncio.create_task(pool.execute("select 1"))
        await async_until(is_stalled.is_set)
        return left_running

    gc.disable()
    try:
        assert asyncio.run(main()).cancelled()
        proxy.resume()
        sync_until(lambda: not proxy.open_connections)
    finally:
        gc.enable()


def test_a_static_pool_serves_the_next_loop(pg_url):
    engine = asyncdb.create_async_engine(pg_url, poolclass=StaticPool)

    async def main(last):
        async with engine.connect() as connection:
            pid = await connection.scalar(text("select pg_backend_pid()"))
        if last:
            await engine.dispose()
        return pid

    is_same_connection = asyncio.run(main(False)) == asyncio.run(main(True))
    assert is_same_connection == (engine.dialect.driver == "psycopg")


def test_two_live_loops_each_get_connections_of_their_own(url):
    engine = asyncdb.create_async_engine(url, pool_size=2, max_overflow=0)
    together = threading.Barrier(2)

    async def main():
        together.wait()
        answers = await asyncio.gather(*(ask(engine) for _ in range(30)))
        together.wait()
        return answers

    with ThreadPoolExecutor(2) as threads:
        jobs = [threads.submit(asyncio.run, main()) for _ in range(2)]
    assert [job.result() for job in jobs] == [[2] * 30] * 2


async def test_a_borrowed_connection_is_refused_in_another_loop(postgres_url, make_pool):
    async with make_pool(with_driver(postgres_url, "asyncpg")).acquire() as connection:
        with pytest.raises(exc.InvalidRequestError, match="another event loop"):
            await asyncio.to_thread(asyncio.run, connection.fetch_value("select 1"))
        assert await connection.fetch_value("select 1") == 1


def test_many_threads_share_a_blocking_pool(url):
    engine = asyncdb.create_engine(url, pool_size=2, max_overflow=2)
    pool = asyncdb.sync.pool_of(engine)
    in_use = set()

    def work(number):
        for turn in range(10):
            with engine.connect() as connection:
                native = connection.connection.driver_connection
                assert native not in in_use
                in_use.add(native)
                assert connection.scalar(select(text(str(number)))) == number
                in_use.remove(native)
            assert pool.fetch_value(select(text(str(turn)))) == turn

    with ThreadPoolExecutor(32) as threads:
        list(threads.map(work, range(32)))
    stats = pool.stats()
    assert (stats.acquired, stats.in_use, stats.waiting) == (640, 0, 0)
    assert sum(stats.opened.values()) <= 4
    pool.close()


def run_script(source, url):
    command = [sys.executable, "-X", "dev", "-c", textwrap.dedent(source), url]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    # In this mode asyncio also reports slow callbacks, which tell only how busy the machine is.
    complaints = re.sub(r"(?m)^Executing <.*> took [\d.]+ seconds\n", "", done.stderr)
    assert (done.returncode, complaints) == (0, "")
    return done.stdout.split()


def test_a_script_that_never_closes_its_engines_exits_quietly(url):
    source = """
        import asyncio, sys, asyncdb
        from sqlalchemy import select

        engine = asyncdb.create_async_engine(sys.argv[1], pool_min_size=2)

        async def main():
            async with engine.connect() as connection:
                print(await connection.scalar(select(1)))

        asyncio.run(main())
        pool = asyncdb.sync.Pool(sys.argv[1])
        print(pool.fetch_value(select(2)))
    """
    assert run_script(source, url) == ["1", "2"]


def test_a_forked_child_leaves_its_parents_connections_alone(pg_url):
    source = """
        import asyncio, gc, os, sys, warnings, asyncdb

        warnings.filterwarnings("ignore", ".*fork", DeprecationWarning)
        pool, blocking = asyncdb.Pool(sys.argv[1]), asyncdb.sync.Pool(sys.argv[1])
        PID = "select pg_backend_pid()"

        def pids(runner):
            return {runner.run(pool.fetch_value(PID)), blocking.fetch_value(PID)}

        parent = asyncio.Runner()
        with blocking.transaction() as held:
            held.execute("create temp table kept as select 7")
            before = pids(parent)
            if (child := os.fork()) == 0:
                with asyncio.Runner() as own:
                    print(pids(own).isdisjoint(before), flush=True)
                    own.run(pool.close())
                blocking.close()
                gc.collect()
                sys.exit(0)  # unwinds through the parent's transaction
            print(os.waitpid(child, 0)[1], pids(parent) == before)
            print(held.fetch_value("select * from kept"))
        parent.close()
    """
    assert run_script(source, pg_url) == ["True", "0", "True", "7"]


def test_ctrl_c_stops_a_blocking_statement_and_keeps_the_connection(postgres_url):
    source = """
        import signal, sys, asyncdb
        from sqlalchemy import text

        engine = asyncdb.create_engine(sys.argv[1])
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        with engine.connect() as connection:
            pid = connection.scalar(text("select pg_backend_pid()"))
            signal.setitimer(signal.ITIMER_REAL, 0.5)
            try:
                connection.execute(text("select pg_sleep(100)"))
            except KeyboardInterrupt:
                connection.rollback()
            print(connection.scalar(text("select pg_backend_pid()")) == pid)
    """
    assert run_script(source, postgres_url) == ["True"]
