"""The threads that a client starts."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable


class OwnThread(threading.Thread):
    """A thread that a client starts for itself. It never keeps the program from exiting."""

    def __init__(self, target: Callable[[], object]) -> None:
        super().__init__(target=target, name="alkcall", daemon=True)

    def run(self) -> None:
        pid = os.getpid()
        super().run()
        # Under gevent it lives on in a forked child, where `threading` has forgotten it and would
        # fail at its end.
        while os.getpid() != pid:
            time.sleep(3600)
