# Generated from asyncdb/aio/drivers/__init__.py by `make generate`. Do not edit.
"""One interface over the database drivers. Only this package imports a driver."""
