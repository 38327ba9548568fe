"""Money moves between accounts while everything goes wrong: ``python -m tests.chaos``."""
