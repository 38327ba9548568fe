"""Read a Markdown page. As a program, run its Python blocks: pages.py PAGE PATIENCE"""

import ast
import asyncio
import gc
import inspect
import os
import re
import sys
import textwrap
import threading
import time
import types
import warnings
from pathlib import Path

import psycopg

_FENCE = re.compile(r"^( *)(`{3,})(\S*)[^\n]*\n(.*?)^\1\2 *$", re.MULTILINE | re.DOTALL)
_OTHER_SESSIONS = """
    select query from pg_stat_activity
    where datname = current_database() and pid <> pg_backend_pid()
    and backend_type = 'client backend'
"""


def blocks(page, language):
    """Each block's source, padded so that its line numbers are the page's."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, match.start(4)) + textwrap.dedent(match[4])
        for match in _FENCE.finditer(text)
        if match[3] == language
    ]


def compiled(source, page):
    return compile(source, str(page), "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)


def _prose(page):
    return _FENCE.sub("", page.read_text(encoding="utf-8"))


def _anchors(page):
    """The names that GitHub gives to the page's headings."""
    found = set()
    for heading in re.findall(r"^#+ (.*)", _prose(page), re.MULTILINE):
        name = stem = re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-")
        repeats = 0
        while name in found:
            repeats += 1
            name = f"{stem}-{repeats}"
        found.add(name)
    return found


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", _prose(page))
    links = re.findall(r'(?:\]\(|^\[[^\]]+\]: +|\b(?:src|href)=")([^\s)"]+)', prose, re.MULTILINE)

    def resolves(link):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not (anchor and target.suffix == ".md" and target.exists()):
            return target.exists()
        return anchor in _anchors(target)

    return [link for link in links if not (re.match(r"\w+:", link) or resolves(link))]


async def _evaluate(code, namespace):
    if inspect.iscoroutine(outcome := eval(code, namespace)):
        await outcome


async def _leftovers(url, patience):
    """Closing may finish in the background, so this waits for it."""
    deadline = time.monotonic() + patience
    with psycopg.connect(url, autocommit=True) as connection:
        while True:
            tasks = asyncio.all_tasks() - {asyncio.current_task()}
            sessions = connection.execute(_OTHER_SESSIONS).fetchall()
            if not (tasks or sessions) or time.monotonic() > deadline:
                return [f"a task is left: {task}" for task in tasks] + [
                    f"a connection is left open, after: {query}" for (query,) in sessions
                ]
            await asyncio.sleep(0.02)


def run(page, url, patience):
    """Returns what went wrong in the background. A block's own error is raised."""
    problems = []
    warnings.simplefilter("error")
    sys.unraisablehook = lambda report: problems.append(f"unraisable: {report.exc_value!r}")
    threading.excepthook = lambda report: problems.append(f"in a thread: {report.exc_value!r}")
    # A real module, because SQLAlchemy and pydantic look up annotations in one.
    module = sys.modules["__main__"] = types.ModuleType("__main__")
    module.DATABASE_URL = url
    with asyncio.Runner() as runner:
        runner.get_loop().set_exception_handler(lambda _, context: problems.append(str(context)))
        for source in blocks(page, "python"):
            code = compiled(source, page)
            if "asyncio.run(" in source and not code.co_flags & inspect.CO_COROUTINE:
                exec(code, vars(module))
            else:
                runner.run(_evaluate(code, vars(module)))
        problems += runner.run(_leftovers(url, patience))
        vars(module).clear()  # Whatever was not closed or awaited warns now.
        gc.collect()
    return problems


if __name__ == "__main__":
    found = run(Path(sys.argv[1]), os.environ["DATABASE_URL"], float(sys.argv[2]))
    sys.exit("\n".join(found) or None)
