"""Hooks for SQLAlchemy's compliance suite, which imports this module by its name.

SQLAlchemy's own hooks are registered by database, so they serve these dialects as they are.
"""

import sqlalchemy.dialects.oracle.provision
import sqlalchemy.dialects.postgresql.provision  # noqa: F401
