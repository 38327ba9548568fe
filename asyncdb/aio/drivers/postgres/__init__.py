"""What the two PostgreSQL drivers have in common."""
