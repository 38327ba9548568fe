# Generated from asyncdb/aio/drivers/oracledb/__init__.py by `make generate`. Do not edit.
"""The python-oracledb driver."""
