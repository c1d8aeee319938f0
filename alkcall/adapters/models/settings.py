"""The settings of one model server, as in a `[[models]]` table of the configuration."""

from __future__ import annotations

import attrs


@attrs.frozen
class ModelServer:
    base_url: str
    export: bool = False
    scopes: tuple[str, ...] = ()
    secret: str | None = attrs.field(default=None, repr=False)
    concurrency: int | None = None  # By default, the number of slots that the server reports
    queue: int | None = None
    continues: bool = False
    idle_timeout: float = 600.0
