"""The drivers that programs run on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Target:
    driver: str
    is_async: bool
    lazy_begin: bool

    @property
    def is_oracle(self):
        return self.driver == "oracledb"

    def __str__(self):
        kind = "async" if self.is_async else "blocking"
        return f"{self.driver}-{kind}" + "-lazy" * self.lazy_begin


TARGETS = [
    Target(driver, is_async, lazy_begin)
    for driver in ("asyncpg", "psycopg", "oracledb")
    for is_async in (True, False)
    for lazy_begin in (False, True)
    if is_async or driver != "asyncpg"
]
