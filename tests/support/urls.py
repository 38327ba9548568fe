"""URL helpers."""


def with_driver(url: str, name: str) -> str:
    """``url`` with ``name`` as its driver, in place of the one it had, if any."""
    scheme, rest = url.split("://", 1)
    return f"{scheme.partition('+')[0]}+{name}://{rest}"
