"""`from_wasm`, which makes the registration of an operation from a WebAssembly file."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from alkcall.adapters.wasm.limits import DEFAULTS, GuestLimits
from alkcall.operation.access import AccessControl
from alkcall.operation.handlers import HandlerRegistration, Once, Provenance, Stream
from alkcall.operation.spec import OperationSpec, OperationType, Visibility


def from_wasm(
    name: str,
    module: str | os.PathLike[str],
    *,
    op_type: OperationType | str = "subscription",
    description: str = "",
    input_schema: Any = None,
    output_schema: Any = None,
    scopes: Iterable[str] = (),
    visibility: Visibility | str = "external",
    concurrency: int | None = None,
    queue: int | None = None,
    chunk_bytes: int = DEFAULTS.chunk_bytes,
    total_bytes: int = DEFAULTS.total_bytes,
    memory_bytes: int = DEFAULTS.memory_bytes,
    time_limit: float = DEFAULTS.time_limit,
    instances: int = DEFAULTS.instances,
) -> HandlerRegistration:
    """Serve the `.wasm` or `.wat` file at `module`, in a new sandbox for each call.

    This compiles, unless the cache has the result, and so may block for seconds. It raises
    `ValueError`, with the file's name, if the module cannot be read or could never run.
    """
    # Imported here, because wasmtime is slow to import and most nodes have no use for it.
    from alkcall.adapters.wasm.loading import load
    from alkcall.adapters.wasm.operation import GuestOperation

    spec = OperationSpec(
        name,
        op_type,
        {} if input_schema is None else input_schema,
        {} if output_schema is None else output_schema,
        description=description,
        visibility=Visibility(visibility),
        access_control=AccessControl(scopes),
        concurrency=concurrency,
        queue=queue,
    )
    limits = GuestLimits(
        chunk_bytes=chunk_bytes,
        total_bytes=total_bytes,
        memory_bytes=memory_bytes,
        time_limit=time_limit,
        instances=instances,
    )
    operation = GuestOperation(spec, load(Path(module), limits), limits)
    handler = Stream(operation.stream) if spec.streams else Once(operation.answer)
    return HandlerRegistration(spec, handler, provenance=Provenance.WASM)
