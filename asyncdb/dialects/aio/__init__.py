"""What the dialects of one kind, async or blocking, have in common."""
