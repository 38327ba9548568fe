"""Oracle connections across forks and event loops."""

import subprocess
import sys

import pytest

START = """
import asyncio, gc, os, sys
import asyncdb
URL, SESSION = sys.argv[1], "select sys_context('userenv', 'sid') from dual"
"""
BLOCKING_FORK = """
pool = asyncdb.sync.Pool(URL)
parents = pool.fetch_value(SESSION)
if os.fork() == 0:
    assert pool.fetch_value(SESSION) != parents
    pool.close()
    gc.collect()
    sys.exit(0)
assert os.wait()[1] == 0
assert pool.fetch_value(SESSION) == parents
"""
ASYNC_FORK = """
pool, loop = asyncdb.Pool(URL), asyncio.new_event_loop()
parents = loop.run_until_complete(pool.fetch_value(SESSION))
if os.fork() == 0:
    assert asyncio.run(pool.fetch_value(SESSION)) != parents
    gc.collect()
    sys.exit(0)
assert os.wait()[1] == 0
assert loop.run_until_complete(pool.fetch_value(SESSION)) == parents
"""
LOOPS = """
pool = asyncdb.Pool(URL, max_size=1)
assert asyncio.run(pool.fetch_value(SESSION)) != asyncio.run(pool.fetch_value(SESSION))
assert pool.stats().size == 0
"""


@pytest.mark.parametrize("script", [BLOCKING_FORK, ASYNC_FORK, LOOPS], ids=["sync", "async", "run"])
def test_each_process_and_loop_has_its_own_sessions_and_exits_quietly(oracle_url, script):
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", START + script, oracle_url]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, "")
