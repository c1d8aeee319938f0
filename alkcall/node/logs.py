"""The daemon's log: lines for people, or JSON for programs."""

from __future__ import annotations

import atexit
import datetime
import json
import logging
import os
import select
import sys
import threading
import time
from collections import deque
from typing import Any, Final

from alkcall.log import LOG_NAMES
from alkcall.wire.text import printable

_BURST: Final = 100  # Lines of one kind in a second
_MOST_UNWRITTEN: Final = 4 * 1024 * 1024
_FLUSH_TIME: Final = 1.0


def _fields(record: logging.LogRecord, formatter: logging.Formatter) -> dict[str, Any]:
    fields = dict(getattr(record, "fields", {}))
    if record.exc_info and "traceback" not in fields:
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
    """Limits how many records each of alkcall's log statements may write in a second.

    A client must not be able to fill the disk, or slow the node, by being refused.
    """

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


class BackgroundHandler(logging.Handler):
    """Writes from a thread, so that a log which nobody reads stalls nothing else.

    Past a bound, lines are counted in place of being kept, and a later one says how many.
    """

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._descriptor = descriptor
        self._pid = os.getpid()
        self._changed = threading.Condition()
        self._lines: deque[bytes] = deque()  # The first is being written.
        self._size = self._dropped = 0
        threading.Thread(target=self._write_lines, name="alkcall log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            line = self._line(record)
        except Exception as exc:  # `handleError` would print it, and so could block.
            line = self._line(_warning(f"a log line could not be made: {type(exc).__name__}"))
        if os.getpid() != self._pid:  # A forked child has no writer.
            return self._write(line)
        with self._changed:
            if self._size >= _MOST_UNWRITTEN:
                self._dropped += 1
            else:
                self._keep(line)

    def _line(self, record: logging.LogRecord) -> bytes:
        return f"{self.format(record)}\n".encode(errors="backslashreplace")

    def _keep(self, line: bytes) -> None:
        self._lines.append(line)
        self._size += len(line)
        self._changed.notify_all()

    def _write_lines(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._lines)
            self._write(self._lines[0])
            with self._changed:
                self._size -= len(self._lines.popleft())
                if self._dropped and not self._lines:
                    message = f"{self._dropped} log lines were dropped, since the log was not read"
                    self._dropped = 0
                    self._keep(self._line(_warning(message)))
                self._changed.notify_all()

    def _write(self, line: bytes) -> None:
        """Write straight to the descriptor.

        A blocked thread would hold `sys.stderr`'s lock at exit.
        """
        while line:
            try:
                line = line[os.write(self._descriptor, line) :]
            except BlockingIOError:  # Another program left the descriptor non-blocking.
                select.select([], [self._descriptor], [])
            except OSError:  # Closed, or a full disk. There is nowhere to say so.
                return

    def flush(self) -> None:
        if os.getpid() == self._pid:
            with self._changed:
                self._changed.wait_for(lambda: not self._lines, _FLUSH_TIME)


def _warning(message: str) -> logging.LogRecord:
    return logging.LogRecord("alkcall.node", logging.WARNING, __file__, 0, message, None, None)


class _NodeLogger(logging.Logger):
    """A logger of alkcall's own, which a served module's logging set-up cannot silence.

    `dictConfig` disables the loggers that exist and replaces the root's handlers. The module's
    handlers get these records too, except one that would repeat them on standard error.
    """

    handler: logging.Handler
    disabled = property(lambda _: False, lambda *_: None)

    def isEnabledFor(self, level: int) -> bool:
        return level >= logging.ERROR or super().isEnabledFor(level)

    def callHandlers(self, record: logging.LogRecord) -> None:
        self.handler.handle(record)
        logger: logging.Logger | None = self
        while logger is not None:
            for other in logger.handlers:
                repeats = other is self.handler or getattr(other, "stream", None) is sys.stderr
                if record.levelno >= other.level and not repeats:
                    other.handle(record)
            logger = logger.parent if logger.propagate else None


def set_up_logging(format: str, level: str) -> None:
    if sys.stderr is None:  # The process was started with it closed.
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    handler = BackgroundHandler(sys.stderr.fileno())
    handler.setFormatter(JsonFormatter() if format == "json" else TextFormatter())
    handler.addFilter(FloodFilter())
    logging.basicConfig(handlers=[handler], level=level.upper(), force=True)
    logging.getLogger("alkcall").setLevel(level.upper())
    _NodeLogger.handler = handler
    for name in LOG_NAMES:
        logging.getLogger(f"alkcall.{name}").__class__ = _NodeLogger
    atexit.register(flush_log)
    # These log URLs, headers and message bodies, any of which may hold a secret.
    noisy = ("trio-websocket", "httpx", "httpx2", "httpcore", "httpcore2", "hpack", "mcp", "nats")
    for library in noisy:
        logging.getLogger(library).setLevel(logging.CRITICAL)


def flush_log() -> None:
    if hasattr(_NodeLogger, "handler"):
        _NodeLogger.handler.flush()
