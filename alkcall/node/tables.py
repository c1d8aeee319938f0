"""Reads TOML tables key by key, so that every fault is reported with its key and a fix."""

from __future__ import annotations

import difflib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final, TypeVar

from alkcall.node.config import ConfigError
from alkcall.operation.spec import check_capacity, operation_name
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
    """One table of the configuration file, whose methods read and check its keys.

    A message never quotes a value, since a secret may have been pasted anywhere.
    """

    def __init__(self, values: dict[str, Any], file: Path, prefix: str = "") -> None:
        self.values = values
        self.file = file
        self._prefix = prefix

    def error(self, key: str, problem: str) -> ConfigError:
        return ConfigError(f"{self.file}: {self._prefix}{key}: {problem}")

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
        """Report an error in the block as a `ConfigError` about this key."""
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

    def require_name(self, key: str, example: str) -> str:
        """Read a key that must hold the name of an operation or a namespace."""
        with self.blame(key):
            return operation_name(self.require(key, example))

    def parsed(self, key: str, parse: Callable[[str], T]) -> T | None:
        text = self.get(key, str)
        with self.blame(key):
            return None if text is None else parse(text)

    def choice(self, key: str, *choices: str) -> str:
        """Read a key that must be one of these strings. The first is the default."""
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
        """Resolve a path relative to the configuration file."""
        return self.file.absolute().parent / os.path.expanduser(text)

    def existing_file(self, key: str, *, quote: bool = True) -> Path | None:
        path = self.parsed(key, self.resolve)
        if path is not None and not os.path.isfile(path):
            raise self.error(key, f"there is no file {path}" if quote else "it names no file")
        return path

    def secret(self, prefix: str) -> str | None:
        """Read a secret by `<prefix>_file` or `<prefix>_env`. It is never in the table itself."""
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

    def secret_error(self, problem: str) -> ConfigError:
        return self.error("secret_env" if "secret_env" in self.values else "secret_file", problem)

    def limit(self, key: str, limits: Callable[..., object]) -> Any:
        """Read one field of a class of limits, which gives its default and checks its value."""
        default = getattr(limits(), key)
        value = self.get(key, type(default), default)
        try:
            limits(**{key: value})
        except ValueError as exc:
            raise self.error(key, str(exc).removeprefix(f"{key} ")) from None
        return value

    def capacity(self) -> dict[str, Any]:
        values = {key: self.get(key, int) for key in ("concurrency", "queue")}
        try:
            check_capacity(**values)
        except ValueError as exc:
            raise self.error(*str(exc).split(" ", 1)) from None
        return values

    def table(self, key: str) -> ConfigTable:
        if isinstance(self.values.get(key), list):
            raise self.error(key, f"write [{self._prefix}{key}], with single brackets")
        return ConfigTable(self.get(key, dict, {}), self.file, f"{self._prefix}{key}.")

    def tables(self, key: str) -> list[ConfigTable]:
        values = self.values.get(key, [])
        if not isinstance(values, list) or not all(isinstance(value, dict) for value in values):
            advice = f"write each one as a table under [[{key}]], with double brackets"
            raise self.error(key, advice)
        return [ConfigTable(value, self.file, f"{key}[{n}].") for n, value in enumerate(values, 1)]
