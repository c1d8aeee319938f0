"""The exit statuses of the commands, which `docs/cli.md` lists."""

from __future__ import annotations

import json
import sys
from typing import Any, Final, NoReturn

from alkcall.wire.text import printable

CALL_FAILED: Final = 1
BAD_USAGE: Final = 2  # click's own code for the same
UNREACHABLE: Final = 3
SIGNALLED: Final = 128  # Plus the signal's number


def fail(status: int, message: str, as_json: dict[str, Any] | None = None) -> NoReturn:
    line = f"error: {printable(message)}" if as_json is None else json.dumps(as_json)
    print(line, file=sys.stderr)
    sys.exit(status)
