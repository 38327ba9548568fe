"""SQLAlchemy's side: the dialect mixins, and the connection, cursor and pool that it drives."""
