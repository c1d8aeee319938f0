"""Reading TOML tables key by key, so that every fault is reported with its place and a fix."""

from __future__ import annotations

import difflib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final, TypeVar

from alkcall.node.config import ConfigError
from alkcall.operation.spec import check_capacity
from alkcall.wire.text import decode_text

T = TypeVar("T")

_KINDS: Final = {
    str: 'a string, in "quotes"',
    bool: "true or false, without quotes",
    int: "a whole number",
    float: "a number",
    list: 'a list, such as ["a", "b"]',
    dict: "a table",
}


class ConfigTable:
    """Values are never quoted in a message: a secret may have been pasted anywhere."""

    def __init__(self, values: dict[str, Any], file: Path, place: str = "") -> None:
        self.values = values
        self.file = file
        self._place = place

    def error(self, key: str, problem: str) -> ConfigError:
        return ConfigError(f"{self.file}: {self._place}{key}: {problem}")

    def allow(self, *known: str, elsewhere: dict[str, str] | None = None) -> None:
        """Refuse any other key. `elsewhere` has advice for keys that belong in another place."""
        for key in self.values:
            if key not in known:
                close = difflib.get_close_matches(key.lower().replace("-", "_"), known, 1)
                fix = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
                fix = fix if known else "this table takes none"
                raise self.error(key, f"unknown key; {(elsewhere or {}).get(key, fix)}")

    @contextmanager
    def blame(self, key: str) -> Iterator[None]:
        try:
            yield
        except ConfigError:
            raise
        except ConnectionError as exc:
            raise self.error(key, str(exc)) from None
        except OSError as exc:
            raise self.error(key, f"cannot read {exc.filename}: {exc.strerror}") from None
        except (ValueError, TypeError) as exc:
            raise self.error(key, str(exc)) from None

    def get(self, key: str, kind: type[T], default: Any = None) -> Any:
        value = self.values.get(key)
        if value is None:
            return default
        if type(value) is not kind and not (kind is float and type(value) is int):
            raise self.error(key, f"must be {_KINDS[kind]}")
        return value

    def require(self, key: str, example: str) -> str:
        value: str | None = self.get(key, str)
        if not value:
            raise self.error(key, f'is missing; add {key} = "{example}"')
        return value

    def parsed(self, key: str, parse: Callable[[str], T]) -> T | None:
        text = self.get(key, str)
        with self.blame(key):
            return None if text is None else parse(text)

    def choice(self, key: str, *choices: str) -> str:
        """The first choice is the default."""
        value: str = self.get(key, str, choices[0])
        if value not in choices:
            raise self.error(key, f"must be one of {', '.join(choices)}")
        return value

    def each(self, key: str, parse: Callable[[str], T]) -> tuple[T, ...]:
        texts = self.get(key, list, [])
        if not all(type(text) is str for text in texts):
            raise self.error(key, 'must be a list of strings, such as ["a", "b"]')
        with self.blame(key):
            return tuple(map(parse, texts))

    def resolve(self, text: str) -> Path:
        """A path, which is relative to the file."""
        return self.file.absolute().parent / os.path.expanduser(text)

    def existing_file(self, key: str, *, quote: bool = True) -> Path | None:
        path = self.parsed(key, self.resolve)
        if path is not None and not os.path.isfile(path):
            raise self.error(key, f"there is no file {path}" if quote else "it names no file")
        return path

    def secret(self, prefix: str) -> str | None:
        """From `<prefix>_file` or `<prefix>_env`. A secret is never in the configuration itself."""
        from_file, from_env = f"{prefix}_file", f"{prefix}_env"
        path, variable = self.existing_file(from_file, quote=False), self.get(from_env, str)
        if path is not None and variable is not None:
            raise self.error(from_env, f"give either this or {from_file}")
        if path is not None:
            with self.blame(from_file):
                secret = decode_text(path.read_bytes()).strip()
            if not secret:
                raise self.error(from_file, f"{path} is empty")
            return secret
        if variable is not None and not os.environ.get(variable, "").strip():
            raise self.error(from_env, "the environment variable that it names is not set")
        return None if variable is None else os.environ[variable].strip()

    def capacity(self) -> dict[str, Any]:
        values = {key: self.get(key, int) for key in ("concurrency", "queue")}
        try:
            check_capacity(**values)
        except ValueError as exc:
            raise self.error(*str(exc).split(" ", 1)) from None
        return values

    def table(self, key: str) -> ConfigTable:
        if isinstance(self.values.get(key), list):
            raise self.error(key, f"write [{self._place}{key}], with single brackets")
        return ConfigTable(self.get(key, dict, {}), self.file, f"{self._place}{key}.")

    def tables(self, key: str) -> list[ConfigTable]:
        values = self.values.get(key, [])
        if not isinstance(values, list) or not all(isinstance(value, dict) for value in values):
            raise self.error(
                key, f"write each one as a table under [[{key}]], with double brackets"
            )
        return [ConfigTable(value, self.file, f"{key}[{n}].") for n, value in enumerate(values, 1)]
