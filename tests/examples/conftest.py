import os
import secrets
import subprocess
import sys

import pytest


@pytest.fixture
def database_url(postgres):
    """An empty database."""
    name = f"example_{secrets.token_hex(4)}"
    postgres.sql(f"create database {name}")
    yield f"{postgres.url.rpartition('/')[0]}/{name}"
    postgres.sql(f"drop database {name} with (force)")


@pytest.fixture
def sql(postgres, database_url):
    return lambda *statements: postgres.sql(*statements, database=database_url.rpartition("/")[2])


@pytest.fixture
def start(pytestconfig):
    """``start(module, *args, **variables)`` runs ``python -m`` from the repository's root."""
    children = []

    def start(*args, **variables):
        inherited = {name: value for name, value in os.environ.items() if name != "DATABASE_URL"}
        child = subprocess.Popen(
            [sys.executable, "-u", "-m", *args],
            cwd=pytestconfig.rootpath,
            env=inherited | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        children.append(child)
        return child

    yield start
    for child in children:
        with child:
            child.kill()


@pytest.fixture
def run(start):
    """Like ``start``, for a program that must succeed with no complaint. Returns its output."""

    def run(*args, **variables):
        child = start(*args, **variables)
        output, complaints = child.communicate()
        assert (child.returncode, complaints) == (0, ""), output
        return output

    return run
