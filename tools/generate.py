"""Write the blocking twins of `asyncdb/aio` and `tests/aio`, or with --check find stale ones."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import unasync  # type: ignore[import-untyped]

ROOT = Path(__file__).resolve().parent.parent
SOURCES = ("asyncdb/aio", "tests/aio")
# What has no blocking twin: asyncpg has no blocking API, and the others are about asyncio itself.
ASYNC_ONLY = ("asyncpg/*", "asyncpg/private/*", "async_engine.py", "test_async_*.py")
# Besides these, unasync drops `async` and `await` and renames the protocol methods.
RENAMES = {
    "aio": "sync",
    "on_asyncio": "on_threads",
    "sqlalchemy_on_asyncio": "sqlalchemy_on_threads",
    "create_async_engine": "create_engine",
    "connect_async": "connect",
    "async_sessionmaker": "sessionmaker",
    "AsyncConnection": "Connection",
    "AsyncCursor": "Cursor",
    "AsyncSession": "Session",
    "AsyncExitStack": "ExitStack",
    "AbstractAsyncContextManager": "AbstractContextManager",
    "asynccontextmanager": "contextmanager",
    "enter_async_context": "enter_context",
    "push_async_callback": "callback",
    "aiter": "iter",
    "anext": "next",
    # tests/support/twins.py
    "async_until": "sync_until",
    "async_inner": "sync_inner",
    "async_run": "sync_run",
}
IMPORTS = {
    "from sqlalchemy.ext.asyncio import": "from sqlalchemy.orm import",
    "asyncdb.sync.engine.async_engine": "asyncdb.runtime.sqlalchemy_on_threads",
}
HEADER = "# Generated from {} by `make generate`. Do not edit.\n"


def generate(into: Path) -> dict[Path, str]:
    """The text of each generated file, by its place in the project."""
    places = []
    for source in SOURCES:
        target = Path(source).with_name("sync")
        files = sorted(
            file for file in (ROOT / source).rglob("*.py") if not any(map(file.match, ASYNC_ONLY))
        )
        rule = unasync.Rule(str(ROOT / source), str(into / target), RENAMES)
        unasync.unasync_files(list(map(str, files)), [rule])
        for file in files:
            place = target / file.relative_to(ROOT / source)
            text = (into / place).read_text(encoding="utf-8")
            for old, new in IMPORTS.items():
                text = text.replace(old, new)
            header = HEADER.format(file.relative_to(ROOT).as_posix())
            (into / place).write_text(header + text, encoding="utf-8")
            places.append(place)
    ruff = [sys.executable, "-m", "ruff"]
    common = ["--quiet", "--no-cache", "--config", str(ROOT / "pyproject.toml"), "."]
    tidying = ["--select", "I,RUF022", "--fix-only"]
    subprocess.run([*ruff, "check", *tidying, *common], cwd=into, check=True)
    subprocess.run([*ruff, "format", *common], cwd=into, check=True)
    return {place: (into / place).read_text(encoding="utf-8") for place in places}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="write nothing; fail if stale")
    check = parser.parse_args().check
    with tempfile.TemporaryDirectory() as folder:
        wanted = generate(Path(folder))
    present = {
        file.relative_to(ROOT): file.read_text(encoding="utf-8")
        for source in SOURCES
        for file in (ROOT / source).with_name("sync").rglob("*.py")
    }
    stale = sorted(
        place for place in {*wanted, *present} if wanted.get(place) != present.get(place)
    )
    for place in stale:
        if check:
            print(f"{place} is stale: run `make generate`")
        elif place in wanted:
            (ROOT / place).parent.mkdir(parents=True, exist_ok=True)
            (ROOT / place).write_text(wanted[place], encoding="utf-8")
        else:
            (ROOT / place).unlink()
    return int(check and bool(stale))


if __name__ == "__main__":
    sys.exit(main())
