"""The text of a token: a position for each cluster, and a checksum.

A token that was cut or damaged could stand for an earlier position, and so allow a stale read. The
checksum makes it unreadable instead. It is no signature: a forger can only get older data.
"""

import base64
import binascii
import hashlib
import re
import struct
from collections.abc import Mapping

from asyncdb.replication.positions import Position

# Stands for commits whose position nobody has learnt yet. Like any unreadable token, it is safe.
UNKNOWN = "0"

_VERSION = "1"
_ENTRY = struct.Struct("!6sIQ")
_CHECK_SIZE = 3
_MOST_ENTRIES = 4
_FORM = re.compile(rf"{_VERSION}(?:[A-Za-z0-9_-]{{24}}){{0,{_MOST_ENTRIES}}}[A-Za-z0-9_-]{{4}}")


def cluster_key(system: int) -> bytes:
    """Tokens reach browsers, which need not learn the identifier itself."""
    return hashlib.blake2s(b"%d" % system, digest_size=6).digest()


def write(positions: Mapping[bytes, Position]) -> str:
    """Of too many clusters the first are left out, which sends their reads to the primary."""
    entries = list(positions.items())[-_MOST_ENTRIES:]
    data = b"".join(_ENTRY.pack(key, *position) for key, position in entries)
    return _VERSION + base64.urlsafe_b64encode(data + _checksum(data)).decode()


def read(token: object) -> dict[bytes, Position] | None:
    """None for anything that `write` did not make."""
    if not isinstance(token, str) or _FORM.fullmatch(token) is None:
        return None
    # Every request of a service comes here, so the base64 module's own checks are passed by.
    decoded = binascii.a2b_base64(token[1:].replace("-", "+").replace("_", "/"))
    data = decoded[:-_CHECK_SIZE]
    if decoded[-_CHECK_SIZE:] != _checksum(data):
        return None
    positions = {}
    for key, timeline, lsn in _ENTRY.iter_unpack(data):
        positions[key] = Position(timeline, lsn)
    return positions


def _checksum(data: bytes) -> bytes:
    return binascii.crc32(data).to_bytes(4)[:_CHECK_SIZE]


# Stands for no commits at all.
NOTHING = write({})
