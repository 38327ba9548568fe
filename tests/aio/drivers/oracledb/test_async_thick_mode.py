"""Thick mode needs Oracle's client library, which is not here: only the call is checked."""

import oracledb
import pytest
from sqlalchemy import exc
from sqlalchemy.ext.asyncio import create_async_engine

import asyncdb


@pytest.fixture
def calls(monkeypatch):
    calls = []
    monkeypatch.setattr(oracledb, "init_oracle_client", lambda **options: calls.append(options))
    return calls


@pytest.mark.parametrize(
    ("thick_mode", "expected"),
    [(True, [{}]), ({}, [{}]), ({"lib_dir": "/lib"}, [{"lib_dir": "/lib"}]), (False, [])],
)
def test_a_blocking_engine_starts_the_client_library(calls, thick_mode, expected):
    asyncdb.create_engine("oracle://", thick_mode=thick_mode)
    assert calls == expected


@pytest.mark.parametrize("thick_mode", [True, {}, {"lib_dir": "/lib"}])
@pytest.mark.parametrize("create", [asyncdb.create_async_engine, create_async_engine])
def test_an_async_engine_refuses(calls, create, thick_mode):
    with pytest.raises(exc.NotSupportedError, match="no asyncio API in thick mode"):
        create("oracle+asyncdb://", thick_mode=thick_mode)
    assert calls == []
