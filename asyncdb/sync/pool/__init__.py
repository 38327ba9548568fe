# Generated from asyncdb/aio/pool/__init__.py by `make generate`. Do not edit.
"""The pool, and the physical connections that it lends to engines and to the direct API."""
