# Generated from asyncdb/aio/drivers/postgres/__init__.py by `make generate`. Do not edit.
"""What the two PostgreSQL drivers have in common."""
