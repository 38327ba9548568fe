"""Servers, a fault-injecting proxy and small helpers for the tests."""

from tests.support.proxy import Proxy
from tests.support.urls import with_driver

__all__ = ["Proxy", "with_driver"]
