"""The psycopg 3 driver."""
