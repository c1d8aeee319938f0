"""`[dialects.*]`. A dialect is on if its table is there, even an empty one."""

from __future__ import annotations

import re

from alkcall.gateway.dialects.common import Dialect
from alkcall.gateway.dialects.generate import Generate
from alkcall.gateway.dialects.inquir import Inquir
from alkcall.gateway.dialects.openai.routes import OpenAi
from alkcall.gateway.dialects.tensorwasm import TensorWasm
from alkcall.gateway.dialects.xumi import Xumi
from alkcall.gateway.routes import RESERVED_PATHS
from alkcall.node.tables import ConfigTable
from alkcall.operation.spec import operation_name


def read_dialects(tables: ConfigTable) -> tuple[Dialect, ...]:
    readers = {
        "tensorwasm": _tensorwasm,
        "xumi": _xumi,
        "generate": _generate,
        "inquir": _inquir,
        "openai": _openai,
    }
    tables.allow(*readers)
    return tuple(
        read(tables.table(name)) for name, read in readers.items() if name in tables.values
    )


def _openai(table: ConfigTable) -> Dialect:
    table.allow()
    return OpenAi()


def _tensorwasm(table: ConfigTable) -> Dialect:
    table.allow("last_event")
    return TensorWasm(table.choice("last_event", "done", "end"))


def _inquir(table: ConfigTable) -> Dialect:
    table.allow("paths", "raw_strings", "api_key_header", "timeout")
    paths, timeout = table.table("paths"), table.get("timeout", float)
    for path in paths.values:
        if not re.fullmatch(r"(/[\w.~\-]+)+", path) or path in RESERVED_PATHS:
            problem = 'must be a path such as "/chat", and none of the gateway\'s own'
            raise paths.error(path, problem)
    if timeout is not None and not timeout > 0:
        raise table.error("timeout", "must be more than 0 seconds")
    return Inquir(
        {path: paths.require_name(path, "llm/generate") for path in paths.values},
        table.get("raw_strings", bool, False),
        table.get("api_key_header", str, "x-api-key"),
        timeout,
    )


def _xumi(table: ConfigTable) -> Dialect:
    table.allow("namespace", "predict", "workflows")
    listed = table.table("workflows")
    workflows = {name: listed.each(name, operation_name) for name in listed.values}
    for name, commands in workflows.items():
        if not commands:
            raise listed.error(name, 'needs at least one command, as in ["predict"]')
    namespace = table.require_name("namespace", "llm")
    return Xumi(namespace, table.get("predict", str, "predict"), workflows)


def _generate(table: ConfigTable) -> Dialect:
    table.allow("operation", "model")
    return Generate(table.require_name("operation", "llm/generate"), table.get("model", str))
