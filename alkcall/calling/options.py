"""The arguments of `connect`, which all three clients take."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

import attrs

from alkcall.transport.address import Address
from alkcall.transport.options import DialOptions
from alkcall.wire.limits import Limits

FilePath: TypeAlias = str | os.PathLike[str]


class ConnectOptions(TypedDict, total=False):
    """The keyword arguments of `connect`, as the user gave them."""

    token: str | None
    key: FilePath | None
    ca: FilePath | None
    allow_plaintext: bool
    reconnect: bool | None
    lazy: bool
    arrays: bool
    registry: Any  # An `OperationRegistry`, or None
    limits: Limits | None


@attrs.frozen
class ConnectSettings:
    """The arguments of `connect`, checked and with their defaults filled in."""

    addresses: tuple[Address, ...]
    dialling: DialOptions
    token: str | None = attrs.field(repr=False)
    reconnect: bool
    lazy: bool
    registry: Any
    limits: Limits

    @classmethod
    def of(cls, address: str | Sequence[str], options: ConnectOptions) -> ConnectSettings:
        for unknown in options.keys() - ConnectOptions.__annotations__.keys():
            raise TypeError(f"connect() got an unexpected keyword argument {unknown!r}")
        addresses = tuple(map(Address.parse, [address] if isinstance(address, str) else address))
        if not addresses:
            raise ValueError("connect needs at least one address")
        lazy, reconnect = options.get("lazy", False), options.get("reconnect")
        if reconnect is None:
            reconnect = lazy or len(addresses) > 1
        if lazy and not reconnect:
            raise ValueError("lazy=True keeps dialling, so it cannot go with reconnect=False")
        if options.get("arrays") and importlib.util.find_spec("numpy") is None:
            raise ValueError("arrays=True needs numpy, which is not installed")
        key, ca = None, options.get("ca")
        if (key_file := options.get("key")) is not None:
            from alkcall.transport.keys import Key

            key = Key(key_file)
        plaintext = options.get("allow_plaintext", False)
        return cls(
            addresses,
            DialOptions(key, None if ca is None else Path(ca), plaintext),
            options.get("token"),
            reconnect,
            lazy,
            options.get("registry"),
            options.get("limits") or Limits(),
        )
