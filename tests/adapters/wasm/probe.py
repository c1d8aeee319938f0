"""A guest like probe.c. It is also the example words.py, so that one build tests both."""

import json
import os
import socket
import sys
import time

import words
from wit_world.imports import call, host


def works(action):
    try:
        action()
    except OSError:
        return 0
    return 1


class WitWorld(words.WitWorld):
    def run(self):
        if json.loads(sys.stdin.read()) is not None:
            return super().run()
        file, network = works(lambda: os.listdir("/")), works(socket.socket)
        environment = int("XDG_CACHE_HOME" in os.environ)
        clock, random = int(time.time() > 1.7e9), int(any(os.urandom(8)))
        print(f"guest {file=} socket={network} {environment=} {clock=} {random=}", flush=True)
        print(host.emit_chunk(b"\0"), host.emit_chunk(bytes(65537)), file=sys.stderr, flush=True)
        while (code := host.emit_chunk(bytes(65536))) == 0:
            pass
        call.set_error(f"GOT_{-code}", "", "")
