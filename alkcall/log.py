"""The package's loggers, whose keyword arguments become a record's `fields`."""

from __future__ import annotations

import logging
from functools import partial
from typing import Any, Final, Literal, TypeAlias, get_args

LogName: TypeAlias = Literal[
    "call", "graph", "http", "jobs", "link", "mcp", "models", "node", "openapi", "wasm"
]
LOG_NAMES: Final = get_args(LogName)


class Log:
    """Text from outside goes in a field, which the formatter quotes, and never in the message."""

    def __init__(self, name: LogName) -> None:
        self.logger = logging.getLogger(f"alkcall.{name}")
        self.debug = partial(self.log, logging.DEBUG)
        self.info = partial(self.log, logging.INFO)
        self.warning = partial(self.log, logging.WARNING)
        self.error = partial(self.log, logging.ERROR)
        self.exception = partial(self.error, exc_info=True)

    def log(self, level: int, message: str, /, *arguments: object, **fields: Any) -> None:
        """`exc_info` is logging's own. A field loses a last underscore, as in `from_`."""
        if self.logger.isEnabledFor(level):
            exc_info = fields.pop("exc_info", None)
            extra = {"fields": {name.removesuffix("_"): value for name, value in fields.items()}}
            self.logger.log(
                level, message, *arguments, exc_info=exc_info, extra=extra, stacklevel=2
            )
