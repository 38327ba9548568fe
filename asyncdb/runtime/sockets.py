"""What can be done to a driver's socket behind its back: look at it, cut it, or leave it."""

import ctypes
import os
import select
import socket
import weakref
from contextlib import suppress
from typing import Any


def is_readable(fd: int) -> bool:
    """Whether the peer has sent something, or hung up. Costs no round trip."""
    if not hasattr(select, "poll"):
        return bool(select.select([fd], [], [], 0)[0])
    poller = select.poll()
    poller.register(fd, select.POLLIN)
    return bool(poller.poll(0))


# Linux has this flag.
_HUNG_UP: int = getattr(select, "POLLRDHUP", 0)
CAN_TELL_HANG_UP = bool(_HUNG_UP)


def has_hung_up(fd: int) -> bool:
    """Whether the peer has closed the socket, whatever it sent before. Needs CAN_TELL_HANG_UP."""
    poller = select.poll()
    poller.register(fd, _HUNG_UP)
    return bool(poller.poll(0))


def shut_down(fd: int) -> None:
    """Wake whoever waits on the socket. Closing it would not, and its number could be reused."""
    with suppress(OSError), socket.socket(fileno=socket.dup(fd)) as duplicate:
        duplicate.shutdown(socket.SHUT_RDWR)


# Every open driver. Each has `native`, `fileno()` and a flag `inherited`.
open_drivers: weakref.WeakSet[Any] = weakref.WeakSet()


def _leave_to_parent() -> None:
    """Keep a forked child from ever touching its parent's connections."""
    for driver in list(open_drivers):
        fd = driver.fileno()
        driver.inherited = True
        # The drivers' finalisers say goodbye to the server, so they must not run, even at exit.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(driver.native))
        if fd is not None:
            # A copy held open here would keep the server from noticing the parent's end.
            null = os.open(os.devnull, os.O_RDWR)
            os.dup2(null, fd, inheritable=False)
            os.close(null)
    open_drivers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_to_parent)
