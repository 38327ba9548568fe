"""One interface over the database drivers. Only this package imports a driver."""
