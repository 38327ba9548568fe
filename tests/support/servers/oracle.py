"""The Mirror: an independent server that speaks Oracle's wire protocol over PostgreSQL."""

import shutil
import sysconfig

from asyncdb.testing._process import Folder, Process
from tests.support.servers.base import NotInstalled, Postgres, Service


class OracleMirror(Service):
    """Serves the users ``scott`` and ``test_schema``. Data survives ``kill()`` and ``start()``.

    It has a PostgreSQL server of its own, ``backend``, so that tests which disturb another
    server do not disturb this one. ``presents`` is the Oracle version that it announces.
    """

    database = "ora"

    def __init__(self, presents: str = "23ai") -> None:
        name = "seerdb-mirror"
        program = shutil.which(name, path=sysconfig.get_path("scripts")) or shutil.which(name)
        if program is None:
            raise NotInstalled("needs the Oracle Mirror: pip install '.[test]'")
        super().__init__()
        self._program = program
        self._presents = presents
        self.backend = Postgres()

    @property
    def url(self) -> str:
        return self.url_for("scott")

    def url_for(self, user: str) -> str:
        return f"oracle+oracledb://{user}:tiger@{self.host}:{self.port}/?service_name=ora"

    def close(self) -> None:
        try:
            super().close()
        finally:
            self.backend.close()

    def _launch(self, folder: Folder) -> Process:
        if not self.backend.port:
            self._create_backend()
        address = ["--host", self.host, "--port", str(self.port)]
        # Tests of wrong passwords must not lock the one account that all tests share.
        options = ["--failed-login-attempts", "0", "--log-level", "WARNING"]
        source = f"host={self.host} port={self.backend.port} user=postgres dbname={self.database}"
        return Process(
            [self._program, *address, *options, "postgres", "--presents", self._presents, source],
            folder,
            keep_account=True,
            env={"MIRROR_USERS": "scott:tiger,test_schema:tiger"},
        )

    def _create_backend(self) -> None:
        # The Mirror expects the orafce extension, which the embedded server lacks. Functions
        # that mention it load unchecked, and three objects stand in for what every session uses.
        self.backend.settings.update(check_function_bodies="off", jit="off")
        self.backend.start()
        self.backend.sql(f"create database {self.database}")
        self.backend.sql(
            "create schema oracle",
            "create domain oracle.date as timestamp(0)",
            "create view oracle.dual (dummy) as values (cast('X' as varchar))",
            database=self.database,
        )
