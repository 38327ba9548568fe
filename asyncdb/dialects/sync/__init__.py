# Generated from asyncdb/dialects/aio/__init__.py by `make generate`. Do not edit.
"""What the dialects of one kind, async or blocking, have in common."""
