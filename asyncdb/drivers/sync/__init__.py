# Generated from asyncdb/drivers/aio/__init__.py by `make generate`. Do not edit.
"""The drivers that have both an async and a blocking API."""
