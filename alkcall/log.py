"""The package's loggers, whose keyword arguments become a record's `fields`."""

from __future__ import annotations

import logging
from typing import Any, Final, Literal, TypeAlias, get_args

LogName: TypeAlias = Literal[
    "call", "graph", "http", "link", "mcp", "models", "node", "openapi", "wasm"
]
LOG_NAMES: Final = get_args(LogName)


class Log(logging.LoggerAdapter[logging.Logger]):
    """Text from outside goes in a field, which the formatter quotes, and never in the message."""

    def __init__(self, name: LogName) -> None:
        super().__init__(logging.getLogger(f"alkcall.{name}"))

    def process(self, msg: Any, kwargs: Any) -> Any:
        exc_info = kwargs.pop("exc_info", None)
        fields = {name.removesuffix("_"): value for name, value in kwargs.items()}  # As `from_`
        return msg, {"exc_info": exc_info, "extra": {"fields": fields}}
