"""Imports real OpenAPI documents, and calls every operation against a mock on loopback.

    python interop/openapi_documents.py              # fetches @readme/oas-examples with npm
    python interop/openapi_documents.py FILE...      # these instead
    python interop/openapi_documents.py --growth     # time and memory as a document grows

The documents name real servers. None is contacted: `base_url` is always the mock.
"""

import argparse
import json
import logging
import logging.handlers
import subprocess
import sys
import tarfile
import tempfile
import threading
import time
import tracemalloc
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import trio

from alkcall import HandlerRegistration, OperationRegistry, from_openapi

PACKAGE = "@readme/oas-examples@8.2.2"
BY_TYPE = {"string": "aaaa", "integer": 1, "number": 1, "boolean": True, "null": None}


class Mock(BaseHTTPRequestHandler):
    def __getattr__(self, name: str) -> Any:
        if not name.startswith("do_"):
            raise AttributeError(name)
        return self.answer

    def answer(self) -> None:
        self.rfile.read(int(self.headers.get("content-length", 0)))
        self.send_response(400 if "{" in self.path or "%7B" in self.path.partition("?")[0] else 204)
        self.end_headers()

    def log_message(self, *_: Any) -> None:
        pass


def example(schema: Any, root: dict[str, Any], depth: int = 0) -> Any:
    """A small value that fits, if the schema asks for nothing as subtle as a pattern."""
    if not isinstance(schema, dict) or depth > 12:
        return "aaaa"
    if "$ref" in schema:
        return example(root["$defs"][schema["$ref"].rpartition("/")[2]], root, depth + 1)
    if "const" in schema or schema.get("enum"):
        return schema.get("const", schema.get("enum", [None])[0])
    parts = [*schema.get("allOf", []), *(schema.get("anyOf") or schema.get("oneOf") or [])[:1]]
    values = [example(part, root, depth + 1) for part in parts]
    kind = schema.get("type", "object" if "properties" in schema else None)
    kind = kind[0] if isinstance(kind, list) else kind
    if kind == "object" or (values and all(isinstance(value, dict) for value in values)):
        members = schema.get("properties", {})
        wanted = [
            *schema.get("required", []),
            *(key for key in members if key == "body" and not depth),
        ]
        wanted = wanted or (list(members)[:1] if depth == 1 else [])
        merged = {k: v for value in values if isinstance(value, dict) for k, v in value.items()}
        return merged | {key: example(members.get(key), root, depth + 1) for key in wanted}
    if kind == "array":
        return [example(schema.get("items"), root, depth + 1)] * max(1, schema.get("minItems", 1))
    return (
        values[0]
        if values
        else schema.get("default", schema.get("minimum") or BY_TYPE.get(kind, "aaaa"))
    )


async def call_each(registrations: list[HandlerRegistration]) -> Counter[str]:
    ops, outcomes = OperationRegistry(), Counter[str]()
    for registration in registrations:
        ops.register(registration)
    async with ops.open():
        for spec in (registration.spec for registration in registrations):
            input = example(spec.input_schema, spec.input_schema)
            if spec.streams:
                async with ops.invoke_streaming(spec.name, input) as stream:
                    error = next(iter([envelope.error async for envelope in stream]), None)
            else:
                error = (await ops.invoke(spec.name, input)).error
            if error is not None and error.code != "INVALID_INPUT":
                print(f"  {spec.name}: {error}")
            outcomes[
                "sent"
                if error is None
                else "no example fits"
                if error.code == "INVALID_INPUT"
                else "failed"
            ] += 1
    return outcomes


def check(files: list[Path]) -> bool:
    warnings = logging.handlers.BufferingHandler(sys.maxsize)
    logging.getLogger("alkcall.openapi").addHandler(warnings)
    total = Counter[str]()
    with ThreadingHTTPServer(("127.0.0.1", 0), Mock) as mock:
        threading.Thread(target=mock.serve_forever, daemon=True).start()
        for file in files:
            registrations = from_openapi(
                file, namespace="api", base_url=f"http://127.0.0.1:{mock.server_port}", export=True
            )
            outcomes = trio.run(call_each, registrations)
            print(f"{'/'.join(file.parts[-3:])}: {len(registrations)} operations, {dict(outcomes)}")
            total += outcomes
        mock.shutdown()
    skipped = [
        record.getMessage() for record in warnings.buffer if "not imported" in record.getMessage()
    ]
    print(*skipped, f"{len(files)} documents: {dict(total)}, {len(skipped)} not imported", sep="\n")
    return not skipped and not total["failed"]


def tangled(operations: int) -> dict[str, Any]:
    """As in a large real API, every schema reaches every other."""

    def link(number: int) -> dict[str, str]:
        return {"$ref": f"#/components/schemas/S{number % (4 * operations)}"}

    def content(number: int) -> dict[str, Any]:
        return {"content": {"application/json": {"schema": link(number)}}}

    plain = {
        f"field{n}": {"type": "string", "nullable": True, "description": "Some words. " * 5}
        for n in range(18)
    }
    schemas = {
        f"S{n}": {
            "type": "object",
            "properties": plain | {f"link{k}": link(n * 7 + k) for k in range(3)},
        }
        for n in range(4 * operations)
    }
    paths = {
        f"/p{n}/{{id}}": {
            "post": {"requestBody": content(4 * n), "responses": {"200": content(4 * n + 1)}}
        }
        for n in range(operations)
    }
    return {"openapi": "3.0.3", "paths": paths, "components": {"schemas": schemas}}


def growth(folder: Path) -> None:
    for operations in (75, 150, 300, 600):
        file = folder / "api.json"
        file.write_text(json.dumps(tangled(operations)))
        began, ops = time.perf_counter(), OperationRegistry()
        for registration in from_openapi(file, namespace="api", base_url="http://127.0.0.1:9"):
            ops.register(registration)
        seconds = time.perf_counter() - began
        tracemalloc.start()
        from_openapi(file, namespace="api", base_url="http://127.0.0.1:9")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(
            f"{operations} operations, {file.stat().st_size / 1e6:.1f} MB: "
            f"{seconds:.2f} s, {peak / 1e6:.0f} MB at most"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--growth", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        if options.growth:
            return growth(Path(name))
        if not options.files:
            packed = subprocess.check_output(
                ["npm", "pack", "--silent", PACKAGE], cwd=name, text=True
            )
            with tarfile.open(Path(name) / packed.strip()) as archive:
                archive.extractall(name, filter="data")
        found = [
            *Path(name).glob("package/3.*/json/*.json"),
            *Path(name).glob("package/3.*/yaml/*.yaml"),
        ]
        sys.exit(not check(options.files or sorted(found)))


if __name__ == "__main__":
    main()
