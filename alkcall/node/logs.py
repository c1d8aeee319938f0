"""The daemon's log: lines for people, or JSON for programs."""

from __future__ import annotations

import datetime
import json
import logging
import sys
import time
from typing import Any, Final

from alkcall.wire.text import printable

_BURST: Final = 100  # Lines of one kind in a second


def _fields(record: logging.LogRecord, formatter: logging.Formatter) -> dict[str, Any]:
    fields = dict(getattr(record, "fields", {}))
    if record.exc_info:
        fields["traceback"] = formatter.formatException(record.exc_info)
    return fields


class TextFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = _fields(record, self)
        trace = fields.pop("traceback", "")
        words = [time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(record.created))]
        words += [f"{record.levelname:<7}", printable(record.getMessage())]
        words += [f"{key}={_quoted(str(value))}" for key, value in fields.items()]
        return "\n    ".join([" ".join(words), *map(printable, trace.splitlines())])


def _quoted(text: str) -> str:
    plain = text and text.isprintable() and not any(c in text for c in ' "=')
    return text if plain else printable(json.dumps(text, ensure_ascii=False))


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.datetime.fromtimestamp(record.created, datetime.UTC)
        entry = {
            "time": moment.isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        return json.dumps(entry | _fields(record, self), default=str)


class FloodFilter(logging.Filter):
    """A client must not be able to fill the disk, or slow the node, by being refused."""

    def __init__(self) -> None:
        super().__init__()
        self._counts: dict[tuple[str, int], tuple[int, int]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if not record.name.startswith("alkcall."):
            return True
        kind, now = (record.pathname, record.lineno), int(record.created)
        second, count = self._counts.get(kind, (now, 0))
        if second != now:
            if count > _BURST:
                record.fields = {**getattr(record, "fields", {}), "skipped_before": count - _BURST}
            count = 0
        self._counts[kind] = (now, count + 1)
        return count < _BURST


def set_up_logging(format: str, level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter() if format == "json" else TextFormatter())
    handler.addFilter(FloodFilter())
    logging.basicConfig(handlers=[handler], level=level.upper(), force=True)
    # These log URLs, headers and message bodies, any of which may hold a secret.
    for talkative in (
        "trio-websocket",
        "httpx",
        "httpx2",
        "httpcore",
        "httpcore2",
        "hpack",
        "mcp",
        "nats",
    ):
        logging.getLogger(talkative).setLevel(logging.CRITICAL)
