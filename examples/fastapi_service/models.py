"""The service's tables. They share a prefix, so they can live beside others."""

from sqlalchemy import Identity, MetaData, String
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

PREFIX = "asyncdb_example_"
VERSION_TABLE = f"{PREFIX}version"


class Base(DeclarativeBase):
    metadata = MetaData(naming_convention={"uq": "%(table_name)s_%(column_0_name)s_key"})


class Product(Base):
    __tablename__ = f"{PREFIX}products"

    id: Mapped[int] = mapped_column(Identity(), primary_key=True)
    sku: Mapped[str] = mapped_column(String(40), unique=True)
    name: Mapped[str] = mapped_column(String(200))
    cents: Mapped[int]
