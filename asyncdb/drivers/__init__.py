"""One small protocol over the database drivers. Only this package imports a driver."""
