"""A pool's bookkeeping. Nothing here waits or knows a database."""
