"""Runs SQLAlchemy's dialect compliance suite on asyncdb's dialects: ``make compliance``."""
