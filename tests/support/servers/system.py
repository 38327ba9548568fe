"""The operating system's PostgreSQL, which has TLS and the contrib extensions."""

import shutil
import subprocess
from collections.abc import Mapping
from pathlib import Path

from tests.support.certificates import Authority
from tests.support.servers.base import NotInstalled, Postgres

_ACCESS_RULES = """\
local     all         postgres     trust
local     all         all          scram-sha-256
host      all         postgres     127.0.0.1/32  trust
hostssl   all         {cert_user}  127.0.0.1/32  cert
host      all         {cert_user}  127.0.0.1/32  reject
host      all         all          127.0.0.1/32  scram-sha-256
"""


def system_bin_dir() -> Path:
    candidates = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
    if pg_config := shutil.which("pg_config"):
        answer = subprocess.run([pg_config, "--bindir"], capture_output=True, text=True)
        if answer.returncode == 0:
            candidates.insert(0, Path(answer.stdout.strip()))
    for candidate in candidates:
        # The client packages bring pg_config too, but no server.
        if (candidate / "postgres").exists():
            return candidate
    raise NotInstalled("needs a PostgreSQL with TLS and contrib: apt-get install postgresql")


class SystemPostgres(Postgres):
    """TLS is offered, with a certificate for ``localhost`` only, but not required.

    ``postgres`` (the role in ``url``) needs no password, ``cert_user`` needs its client
    certificate, and every other role needs its password, by SCRAM.
    """

    user = "app"
    password = "app-secret"
    cert_user = "certified"

    ca_file: Path
    other_ca_file: Path  # Has signed nothing that the server shows.
    client_cert_file: Path
    client_key_file: Path

    def __init__(self, settings: Mapping[str, object] | None = None) -> None:
        super().__init__(settings, bin_dir=system_bin_dir())

    @property
    def password_url(self) -> str:
        return f"postgresql://{self.user}:{self.password}@{self.host}:{self.port}/postgres"

    def start(self) -> None:
        is_new = not self.port
        super().start()
        if is_new:
            self.sql(
                f"create role {self.user} login password '{self.password}'",
                f"create role {self.cert_user} login",
                f"grant all on schema public to {self.user}, {self.cert_user}",
                "create extension hstore",
                "create extension citext",
                "create extension btree_gist",
            )

    def create_data(self) -> None:
        super().create_data()
        write, authority = self.folder.write, Authority()
        self.ca_file = write("ca.crt", authority.certificate)
        self.other_ca_file = write("other-ca.crt", Authority("another CA").certificate)
        certificate, key = authority.issue(self.cert_user)
        self.client_cert_file = write("client.crt", certificate)
        self.client_key_file = write("client.key", key)
        certificate, key = authority.issue("localhost")
        self.settings = {
            "ssl": "on",
            "ssl_ca_file": self.ca_file,
            "ssl_cert_file": write("server.crt", certificate),
            "ssl_key_file": write("server.key", key),
            "hba_file": write("hba.conf", _ACCESS_RULES.format(cert_user=self.cert_user)),
            "password_encryption": "scram-sha-256",
            **self.settings,
        }
