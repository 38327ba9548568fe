"""What a listener receives."""

from typing import NamedTuple


class Notification(NamedTuple):
    """A message from NOTIFY or, with `missed` set, word that some on this channel may be lost."""

    channel: str
    payload: str
    missed: bool = False
