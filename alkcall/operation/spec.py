"""What an operation is, apart from the code that serves it."""

from __future__ import annotations

import enum
from collections.abc import Iterable
from typing import Any, Final

import attrs
import msgspec

from alkcall.operation import hints
from alkcall.operation.access import AccessControl
from alkcall.wire.errors import PROTOCOL_CODES, clip

BUILT_IN_NAMESPACE: Final = "services"
MAX_NAME_LENGTH: Final = 256
DEFAULT_QUEUE: Final = 128
_MOST_CALLS: Final = 1_000_000


class OperationType(enum.StrEnum):
    QUERY = "query"
    MUTATION = "mutation"
    SUBSCRIPTION = "subscription"


class Visibility(enum.StrEnum):
    EXTERNAL = "external"
    INTERNAL = "internal"  # Reached only by composition


def operation_name(name: str) -> str:
    """Return the name without its optional leading slash.

    Raises `ValueError` if it is not valid.
    """
    if not isinstance(name, str):
        raise TypeError('an operation needs a name, as in @ops.query("math/add")')
    name = name.removeprefix("/")
    if len(name) > MAX_NAME_LENGTH or not name.isprintable() or not all(name.split("/")):
        raise ValueError(
            f"{clip(name)!r} is not an operation name: write namespace/name, "
            f"in at most {MAX_NAME_LENGTH} printable characters"
        )
    return name


def _schema_or_hint(schema: Any) -> Any:
    if schema is None or isinstance(schema, dict | bool):
        return schema
    return hints.schema_of(hints.supported(schema), output=True)


@attrs.frozen
class ErrorSpec:
    """An error code that an operation declares, with the schema or type of its `details`."""

    code: str = attrs.field()
    description: str = ""
    schema: Any = attrs.field(factory=dict, converter=_schema_or_hint, hash=False)
    http_status: int | None = attrs.field(default=None)

    @code.validator
    def _check_code(self, _: object, code: str) -> None:
        if code in PROTOCOL_CODES:
            raise ValueError(f"{code} is a protocol code; declare a code of your own")

    @http_status.validator
    def _check_status(self, _: object, status: int | None) -> None:
        if status is not None and not 400 <= status <= 599:
            raise ValueError(f"the http_status of {self.code} must be from 400 to 599")


def _error_specs(errors: Iterable[ErrorSpec]) -> tuple[ErrorSpec, ...]:
    errors = tuple(errors)
    if not all(isinstance(error, ErrorSpec) for error in errors):
        raise TypeError('declare each error as ErrorSpec("CODE", "what it means")')
    return errors


def check_capacity(concurrency: int | None, queue: int | None) -> None:
    """Raise `ValueError` unless these are valid values of `concurrency` and `queue`."""
    for key, value, least in (("concurrency", concurrency, 1), ("queue", queue, 0)):
        if value is not None and (type(value) is not int or not least <= value <= _MOST_CALLS):
            raise ValueError(f"{key} must be a whole number from {least} to {_MOST_CALLS}")
    if queue is not None and concurrency is None:
        raise ValueError("queue needs concurrency: without one, no call waits")


@attrs.frozen
class OperationSpec:
    """All that a caller may know of an operation: its name, type, schemas, rules and limits."""

    name: str = attrs.field(converter=operation_name)
    op_type: OperationType = attrs.field(converter=OperationType)
    input_schema: Any = attrs.field(factory=dict, hash=False)
    output_schema: Any = attrs.field(factory=dict, hash=False)
    description: str = attrs.field(default="", kw_only=True)
    visibility: Visibility = attrs.field(
        default=Visibility.EXTERNAL, converter=Visibility, kw_only=True
    )
    error_schemas: tuple[ErrorSpec, ...] = attrs.field(
        default=(), converter=_error_specs, kw_only=True
    )
    access_control: AccessControl = attrs.field(default=AccessControl(), kw_only=True)
    resumable: bool = attrs.field(default=False, kw_only=True)
    signal_schema: Any = attrs.field(default=None, hash=False, kw_only=True)
    concurrency: int | None = attrs.field(default=None, kw_only=True)
    queue: int | None = attrs.field(default=None, kw_only=True)

    # Derived from the fields above, and stored because every call reads them
    streams: bool = attrs.field(init=False, repr=False, eq=False)
    repeatable: bool = attrs.field(init=False, repr=False, eq=False)
    open_to_all: bool = attrs.field(init=False, repr=False, eq=False)

    @streams.default
    def _streams(self) -> bool:
        return self.op_type is OperationType.SUBSCRIPTION

    @repeatable.default
    def _repeatable(self) -> bool:
        return self.resumable or self.op_type is OperationType.QUERY

    @open_to_all.default
    def _open_to_all(self) -> bool:
        return self.visibility is Visibility.EXTERNAL and self.access_control.admits_all

    @queue.validator
    def _check_capacity(self, _: object, queue: int | None) -> None:
        try:
            check_capacity(self.concurrency, queue)
        except ValueError as exc:
            raise ValueError(f"{self.name}: {exc}") from None

    @resumable.validator
    def _check_resumable(self, _: object, resumable: bool) -> None:
        if resumable and not self.streams:
            raise ValueError(f"{self.name}: only a subscription can be resumable")
        if self.signal_schema is not None and not self.streams:
            raise ValueError(f"{self.name}: only a subscription takes signals")

    @property
    def namespace(self) -> str:
        return self.name.partition("/")[0]

    @property
    def queue_size(self) -> int:
        return DEFAULT_QUEUE if self.queue is None else self.queue

    def summary(self) -> dict[str, Any]:
        """The operation's entry in `services/list`."""
        return {"name": self.name, "namespace": self.namespace, "op_type": self.op_type.value}

    def to_wire(self) -> dict[str, Any]:
        """The output of `services/schema`."""
        capacity = {"concurrency": self.concurrency, "queue": self.queue_size}
        return {
            **self.summary(),
            "visibility": self.visibility.value,
            "input_schema": self.input_schema,
            "output_schema": self.output_schema,
            "error_schemas": [attrs.asdict(error, recurse=False) for error in self.error_schemas],
            "access_control": self.access_control.rules(),
            "description": self.description,
            "resumable": self.resumable,
            "signal_schema": self.signal_schema,
            **(capacity if self.concurrency else {}),
        }

    @classmethod
    def from_wire(cls, data: Any) -> OperationSpec:
        """Read a peer's `services/schema`. Raises `ValueError`, naming the field."""
        wire = msgspec.convert(data, _WireSpec)
        access = wire.access_control or _WireAccess()
        return cls(
            wire.name,
            wire.op_type,
            {} if wire.input_schema is None else wire.input_schema,
            {} if wire.output_schema is None else wire.output_schema,
            description=wire.description or "",
            visibility=wire.visibility,
            error_schemas=[
                ErrorSpec(error.code, error.description or "", error.schema, error.failure_status)
                for error in wire.error_schemas or ()
                if error.code not in PROTOCOL_CODES
            ],
            access_control=AccessControl(
                access.required_scopes or (),
                access.required_scopes_any,
                access.resource_type,
                access.resource_action,
            ),
            resumable=wire.resumable,
            signal_schema=wire.signal_schema,
            concurrency=wire.concurrency,
            queue=wire.queue,
        )


class _WireError(msgspec.Struct):
    code: str
    description: str | None = None
    schema: dict[str, Any] | bool | None = {}
    http_status: int | None = None

    @property
    def failure_status(self) -> int | None:
        return self.http_status if 400 <= (self.http_status or 0) <= 599 else None


class _WireAccess(msgspec.Struct):
    required_scopes: list[str] | None = None
    required_scopes_any: list[str] | None = None
    resource_type: str | None = None
    resource_action: str | None = None


class _WireSpec(msgspec.Struct):
    name: str
    op_type: OperationType
    visibility: Visibility = Visibility.EXTERNAL
    input_schema: dict[str, Any] | bool | None = None
    output_schema: dict[str, Any] | bool | None = None
    error_schemas: list[_WireError] | None = None
    access_control: _WireAccess | None = None
    description: str | None = None
    resumable: bool = False
    signal_schema: dict[str, Any] | bool | None = None
    concurrency: int | None = None
    queue: int | None = None
