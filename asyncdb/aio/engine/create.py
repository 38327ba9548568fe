"""The function that users import in place of SQLAlchemy's."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, overload

from sqlalchemy import URL, Pool
from sqlalchemy.pool.base import ResetStyle

from asyncdb.aio.direct.backing import new_engine
from asyncdb.aio.direct.connection import Connection
from asyncdb.aio.engine.async_engine import with_shortcuts
from asyncdb.runtime import sqlalchemy_on_asyncio as sqlalchemy_side
from asyncdb.settings import other_databases
from asyncdb.settings.option_types import EngineIsolation, Password

if TYPE_CHECKING:

    @overload
    def create_async_engine(
        url: str | URL,
        *,
        # asyncdb's
        password: Password | None = ...,
        lazy_begin: bool = ...,
        replicas: Iterable[str | URL] | None = ...,
        pool_min_size: int = ...,
        pool_max_waiting: int | None = ...,
        pool_max_idle: float | None = ...,
        pool_max_lifetime: float | None = ...,
        pool_hold_warning: float | None = ...,
        pool_on_connect: Callable[[Connection], object] | None = ...,
        # SQLAlchemy's
        async_creator: Callable[[], Awaitable[object]] | None = ...,
        connect_args: Mapping[Any, object] | None = ...,
        creator: Callable[..., object] | None = ...,
        echo: bool | str | None = ...,
        echo_pool: bool | str | None = ...,
        enable_from_linting: bool = ...,
        execution_options: Mapping[str, object] | None = ...,
        future: bool = ...,
        hide_parameters: bool = ...,
        insertmanyvalues_page_size: int = ...,
        isolation_level: EngineIsolation | None = ...,
        json_deserializer: Callable[..., object] | None = ...,
        json_serializer: Callable[..., object] | None = ...,
        label_length: int | None = ...,
        logging_name: str | None = ...,
        max_identifier_length: int | None = ...,
        max_overflow: int = ...,
        module: object = ...,
        paramstyle: str | None = ...,
        plugins: Iterable[str] = ...,
        pool: Pool | None = ...,
        poolclass: type[Pool] | None = ...,
        pool_logging_name: str | None = ...,
        pool_pre_ping: bool = ...,
        pool_recycle: float | None = ...,
        pool_reset_on_return: ResetStyle | str | bool | None = ...,
        pool_size: int = ...,
        pool_timeout: float | None = ...,
        pool_use_lifo: bool = ...,
        query_cache_size: int = ...,
        skip_autocommit_rollback: bool = ...,
        use_insertmanyvalues: bool | None = ...,
        # The PostgreSQL dialects'
        client_encoding: str | None = ...,
        executemany_batch_page_size: int = ...,
        executemany_mode: str = ...,
        native_inet_types: bool | None = ...,
        use_native_hstore: bool = ...,
        # The Oracle dialect's
        arraysize: int | None = ...,
        auto_convert_lobs: bool = ...,
        coerce_to_decimal: bool = ...,
        enable_offset_fetch: bool = ...,
        encoding_errors: str | None = ...,
        exclude_tablespaces: Iterable[str] | None = ...,
        optimize_limits: bool = ...,
        thick_mode: bool | Mapping[str, object] | None = ...,
        use_ansi: bool = ...,
        use_nchar_for_unicode: bool = ...,
        # Any dialect, pool class or plugin may have more. An unknown name is refused at run time.
        **others: object,
    ) -> sqlalchemy_side.Engine: ...

    # For `**options`. A checker holds a dict's value type against every option above, so that even
    # a dict[str, int] fails there. It also assumes that a dict may supply a required argument, so
    # such a call fits here, and a call that spells out all its options does not.
    @overload
    def create_async_engine(
        url: str | URL, *, _options_from_a_dict: object, **options: object
    ) -> sqlalchemy_side.Engine: ...


def create_async_engine(url: str | URL, **kw: Any) -> sqlalchemy_side.Engine:
    """SQLAlchemy's function of this name, on asyncdb's dialects and pool.

    It also takes `password`, `lazy_begin`, `replicas`, and Pool's options as `pool_<option>`. For a
    database other than PostgreSQL and Oracle it gives SQLAlchemy's own engine.
    """
    create = sqlalchemy_side.engine_maker()
    if (scheme := other_databases.scheme_of_other(url)) is not None:
        return other_databases.stock_engine(create, url, scheme, kw)
    return with_shortcuts(new_engine(create, url, kw))
