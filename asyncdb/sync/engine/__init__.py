# Generated from asyncdb/aio/engine/__init__.py by `make generate`. Do not edit.
"""SQLAlchemy's side: the dialect mixins, and the connection, cursor and pool that it drives."""
