"""How a dialler proves who it is, and checks whom it reaches."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import attrs

if TYPE_CHECKING:  # cryptography is loaded only for those who use it.
    from alkcall.transport.keys import Key


@attrs.frozen
class DialOptions:
    key: Key | None = None
    ca: Path | None = None
    allow_plaintext: bool = False
