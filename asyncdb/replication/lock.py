"""The one lock for the few changes here that threads could interleave."""

import os
import threading


class _Lock:
    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *exc_info: object) -> None:
        self._lock.release()


lock = _Lock()

if hasattr(os, "register_at_fork"):
    # The thread that holds it may not exist in the child.
    os.register_at_fork(after_in_child=lock.renew)
