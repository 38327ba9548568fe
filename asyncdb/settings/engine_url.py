"""What `engine.url` shows. Other libraries inspect it, and connect with it by themselves."""

from importlib.util import find_spec

from sqlalchemy import URL, exc

from asyncdb.settings import values
from asyncdb.settings.url import parse_url
from asyncdb.sqlalchemy_private.connections import RedirectingURL


class EngineURL(RedirectingURL):
    """Also hides the secrets in its query, such as sslpassword, when it hides its password."""

    # The driver that really runs. A URL that is derived from this one does not inherit it.
    _driver: str | None = None

    def get_driver_name(self) -> str:
        return self._driver or super().get_driver_name()

    def __hash__(self) -> int:
        # SQLAlchemy hashes the printed form, and equal URLs must hash alike.
        return hash(URL(*self))

    def render_as_string(self, hide_password: bool = True) -> str:
        plain = URL(*self)
        secrets = {name: "***" for name in self.query if hide_password and values.is_secret(name)}
        shown = plain.update_query_dict(secrets).render_as_string(hide_password)
        return shown.replace("%2A%2A%2A", "***") if secrets else shown


def engine_url(given: URL, driver: str, *, is_async: bool) -> EngineURL:
    """The URL as it was given if SQLAlchemy alone could use that, and otherwise with `driver`."""
    # Whatever it shows, an entry point's URL must still make SQLAlchemy choose asyncdb's dialect.
    is_entry_point = "asyncdb" in given.drivername
    scheme = given.drivername if is_entry_point else getattr(given, "dialect_scheme", None)
    # On an entry point's URL, other clients' parameters are still there, and no driver takes them.
    given = parse_url(given)
    # A plain URL never means asyncpg to SQLAlchemy, and libraries read the driver from the scheme.
    if scheme or driver == "asyncpg" or not _works_on_stock(given, is_async):
        given = given.set(drivername=f"{given.get_backend_name()}+{driver}")
    url = EngineURL(*given)
    url._driver, url.dialect_scheme = driver, scheme
    return url


def _works_on_stock(url: URL, is_async: bool) -> bool:
    try:
        dialect = url.get_dialect(is_async)
    except exc.NoSuchModuleError:
        return False
    module = "cx_Oracle" if dialect.driver == "cx_oracle" else dialect.driver
    return dialect.is_async == is_async and find_spec(module) is not None
