"""Watching what a test leaves on the server and in the log."""

import logging
import uuid
from contextlib import contextmanager

from sqlalchemy import make_url


def named(url):
    """A URL with an application_name of its own, and that name."""
    name = f"test_{uuid.uuid4().hex[:12]}"
    return f"{url}{'&' if make_url(url).query else '?'}application_name={name}", name


def backends(server, name, where="true"):
    """The process ids of the server's sessions with this application_name."""
    sql = f"select pid from pg_stat_activity where application_name = '{name}' and ({where})"
    return {pid for (pid,) in server.sql(sql)}


def kill(server, name):
    """End those sessions, and return once they are gone."""
    server.sql(
        "select pg_terminate_backend(pid, 5000) from pg_stat_activity"
        f" where application_name = '{name}'"
    )


@contextmanager
def nothing_logged(level=logging.ERROR):
    records = []
    handler = logging.Handler(level)
    handler.emit = records.append
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)
    assert not records, [logging.Formatter().format(record) for record in records]
