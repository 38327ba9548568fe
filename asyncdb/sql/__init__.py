"""Statements to SQL and parameters, and a driver's rows to rows. Nothing here does I/O."""
