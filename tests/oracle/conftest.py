from tests.aio.conftest import make_engine, make_items, make_pool, make_tables, make_way

__all__ = ["make_engine", "make_items", "make_pool", "make_tables", "make_way"]
