"""Describes each operation as a path of `/openapi.json`."""

from __future__ import annotations

import re
from typing import Any, Final
from urllib.parse import quote

import msgspec

from alkcall.gateway.document import (
    error_answer,
    failures,
    job_paths,
    job_schema,
    job_start,
    reference_to,
)
from alkcall.gateway.forms import MULTIPART
from alkcall.operation.forms import takes_files
from alkcall.operation.outline import REFERENCE, Definitions, Outline, text_of
from alkcall.operation.spec import OperationSpec

_FILE: Final = {"type": "string", "format": "binary"}


class OperationPaths:
    """Adds operations to an OpenAPI document.

    A schema definition becomes one component, however many operations use it.
    """

    def __init__(self, document: dict[str, Any]) -> None:
        self._paths: dict[str, Any] = document["paths"]
        self._components: dict[str, Any] = document["components"]["schemas"]
        self._names: dict[tuple[str, bytes], str] = {}
        self._operations: dict[str, dict[str, Any]] = {}
        self._ids = {o["operationId"]: None for item in self._paths.values() for o in item.values()}

    def add(self, spec: OperationSpec) -> None:
        whole = Outline.of(spec.input_schema)
        shape = whole.first("object")
        members = shape.members if shape else {}
        schema = self._placed(spec.input_schema)
        content: dict[str, Any] = {"application/json": {"schema": schema}}
        if any(takes_files(member.outline) for member in members.values()):
            form = {name: _field(member.outline) for name, member in members.items()}
            required = [name for name, member in members.items() if member.required]
            form_schema = {"type": "object", "properties": form, "required": required}
            content[MULTIPART] = {"schema": form_schema}
        needs_input = any(m.required for m in members.values()) or not (
            shape or whole.kinds == {"any"} or whole.first("null")
        )
        output = {"schema": self._placed(spec.output_schema)}
        if spec.streams:
            text = "Each event's data is one item, as JSON. An `error` event ends a failed stream."
            answers = {"200": {"description": text, "content": {"text/event-stream": output}}}
        else:
            success = {"description": "The output", "content": {"application/json": output}}
            answers = {"200": success, **failures(422)}
            for error in spec.error_schemas:
                text = f"{error.code}: {error.description}"
                answers[str(error.http_status or 500)] = error_answer(text)
        summary, _, description = spec.description.partition("\n")
        self._operations[spec.name] = {
            "operationId": self._new_id(re.sub(r"\W", "_", spec.name, flags=re.ASCII)),
            "tags": [spec.namespace],
            "summary": summary or spec.name,
            "description": description.strip(),
            "requestBody": {"required": needs_input, "content": content},
            "responses": answers | {"default": error_answer("Any other failure")},
        }
        route = "subscribe" if spec.streams else "call"
        self._paths[f"/{route}/{quote(spec.name)}"] = {"post": self._operations[spec.name]}

    def add_jobs(self) -> None:
        """Adds the job routes. Call it last, so that it takes no name from an operation."""
        self._components[name := _unused("Job", self._components)] = job_schema()
        for path, methods in job_paths(reference_to(name)).items():
            self._paths[path] = methods
            for route in methods.values():
                route["operationId"] = self._new_id(route["operationId"])
        shared = job_start(reference_to(name))
        for operation, call in self._operations.items():
            own = {
                "operationId": self._new_id(f"start_{call['operationId']}"),
                "summary": f"As a job: {call['summary']}",
            }
            self._paths[f"/start/{quote(operation)}"] = {"post": call | shared | own}

    def _new_id(self, wanted: str) -> str:
        self._ids[id_ := _unused(wanted, self._ids)] = None
        return id_

    def _placed(self, schema: Any) -> msgspec.Raw:
        """Returns a schema whose definitions have been moved to the document's components.

        A reference that leads out of the schema is dropped, or tools would follow it.
        """
        definitions = Definitions(schema)
        waiting: list[tuple[str, Any]] = []

        def moved(match: re.Match[bytes]) -> bytes:
            reference = msgspec.json.decode(match[1])
            if not isinstance(target := definitions.find(reference), dict):
                return b'"$comment":"unresolved"'
            wanted = re.sub(r"[^\w.-]", "_", reference.rpartition("/")[2], flags=re.ASCII)
            if (key := (wanted, definitions.digest([target]))) not in self._names:
                self._names[key] = name = _unused(wanted or "_", self._components)
                self._components[name] = None
                waiting.append((name, target))
            return msgspec.json.encode(reference_to(self._names[key]))[1:-1]

        placed = msgspec.Raw(REFERENCE.sub(moved, text_of(schema)))
        for name, target in waiting:
            self._components[name] = msgspec.Raw(REFERENCE.sub(moved, text_of(target)))
        return placed


def _unused(name: str, taken: dict[str, Any]) -> str:
    return name if name not in taken else _unused(f"{name}_{len(taken)}", taken)


def _field(outline: Outline, *, is_item: bool = False) -> dict[str, Any]:
    """Returns a form field's schema. What is not a file, a list or a scalar is written as JSON."""
    notes = {"description": outline.description} if outline.description else {}
    if "bytes" in outline.kinds:
        return _FILE | notes
    if (array := outline.first("array")) and not is_item:
        return {"type": "array", "items": _field(array.item, is_item=True)} | notes
    if outline.kinds == {"literal"}:
        return {"enum": [value for each in outline.alternatives for value in each.values]} | notes
    kind = min(outline.kinds) if len(outline.kinds) == 1 else "string"
    return {"type": "string" if kind in ("any", "array") else kind} | notes
