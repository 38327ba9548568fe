# Generated from asyncdb/aio/direct/__init__.py by `make generate`. Do not edit.
"""The direct API: pools, connections, transactions, streams, COPY and LISTEN."""
