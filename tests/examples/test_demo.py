import re
import signal
from pathlib import Path

import psutil
import pytest

TABLES = "select tablename from pg_tables where schemaname = 'public' order by 1"
ALEMBIC = ("alembic", "-c", "examples/fastapi_service/alembic.ini")


def read_until(child, text):
    lines = []
    while not lines or text not in lines[-1]:
        lines.append(child.stdout.readline())
        assert lines[-1], child.stderr.read()
    return "".join(lines)


@pytest.mark.parametrize("interrupt", [False, True])
def test_the_demo_leaves_nothing_of_its_own_server(start, interrupt):
    demo = start("examples.demo")
    read_until(demo, "Migrated")
    children = psutil.Process(demo.pid).children()
    (folder,) = [Path(child.cmdline()[2]) for child in children if child.name() == "postgres"]
    if interrupt:
        read_until(demo, "An insert")
        demo.send_signal(signal.SIGINT)
    output, complaints = demo.stdout.read(), demo.stderr.read()

    if interrupt:
        assert (demo.wait(), complaints.strip()) == (130, "Interrupted.")
    else:
        assert (demo.wait(), complaints) == (0, "")
        assert re.findall(r"-> (\d+)", output) == ["201", "409", "200", "200"]
        assert "200 of 200 answered 200" in output
        assert re.search(r"max_size +10\n", output)
    assert [child for child in children if child.is_running()] == []
    assert not folder.parent.exists()


def test_the_demo_leaves_a_users_database_as_it_was(run, database_url, sql):
    sql("create table alembic_version as select 'theirs' version_num", "create table products ()")
    output = run("examples.demo", DATABASE_URL=database_url.replace("@", ":hunter2@"))
    assert "hunter2" not in output
    assert sql(TABLES) == [("alembic_version",), ("products",)]
    assert sql("table alembic_version") == [("theirs",)]

    # Someone who has run the service there keeps its tables and rows.
    run(*ALEMBIC, "upgrade", "head", DATABASE_URL=database_url)
    sql("insert into asyncdb_example_products (sku, name, cents) values ('mine', 'Mine', 1)")
    run("examples.demo", DATABASE_URL=database_url)
    assert sql("select sku from asyncdb_example_products") == [("mine",)]
    assert "No new upgrade operations" in run(*ALEMBIC, "check", DATABASE_URL=database_url)


def test_the_demo_says_why_it_cannot_connect(start, postgres_url):
    demo = start("examples.demo", DATABASE_URL=f"{postgres_url}_missing")
    complaints = demo.communicate()[1]
    assert demo.returncode == 1
    assert 'database "postgres_missing" does not exist' in complaints
    assert "Traceback" not in complaints
