# Generated from tests/aio/drivers/oracledb/conftest.py by `make generate`. Do not edit.
"""In this folder `url` is Oracle's alone."""

import pytest


@pytest.fixture
def url(oracle_url):
    return oracle_url


@pytest.fixture
def proxy(oracle_url, proxy_to):
    return proxy_to(oracle_url)
