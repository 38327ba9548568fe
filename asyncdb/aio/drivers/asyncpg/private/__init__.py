"""Every use of asyncpg's private names, and a slower wire that does without them.

tests/test_private_names.py fails clearly when an upgrade changes one of them.
"""
