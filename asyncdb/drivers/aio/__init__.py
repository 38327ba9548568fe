"""The drivers that have both an async and a blocking API."""
