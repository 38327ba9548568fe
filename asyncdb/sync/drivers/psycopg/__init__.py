# Generated from asyncdb/aio/drivers/psycopg/__init__.py by `make generate`. Do not edit.
"""The psycopg 3 driver."""
