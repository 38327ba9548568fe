"""Every use of SQLAlchemy's private names, and every difference between 2.0 and 2.1.

tests/test_private_names.py fails clearly when an upgrade changes one of them.
"""
