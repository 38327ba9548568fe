import os

import pytest


@pytest.fixture(autouse=True)
def home(monkeypatch, tmp_path):
    """An empty home folder and no PG* variables, so the developer's own settings play no part."""
    for name in [name for name in os.environ if name.startswith("PG")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PGSYSCONFDIR", str(tmp_path))
    return tmp_path


@pytest.fixture(params=["asyncpg", "psycopg"])
def driver(request):
    return request.param
