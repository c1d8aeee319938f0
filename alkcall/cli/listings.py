"""`alkcall ls`, `schema` and `graph`."""

from __future__ import annotations

import itertools
import json
import shutil
import sys
from typing import Any

import click
import msgspec

from alkcall.calling.connection import CallConnection
from alkcall.cli.client import (
    Client,
    client_options,
    complete_operation,
    split_address,
    write,
    write_json,
)
from alkcall.operation.spec import BUILT_IN_NAMESPACE, OperationSpec
from alkcall.wire.text import printable


class _Operation(msgspec.Struct):
    name: str
    op_type: str
    description: str = ""
    concurrency: int | None = None
    running: int = 0
    queued: int = 0
    set_aside: bool = False

    def __str__(self) -> str:
        notes = [f"{self.running}/{self.concurrency} slots"] if self.concurrency else []
        notes += [f"{self.queued} queued"] * bool(self.queued) + ["set aside"] * self.set_aside
        return f"{self.name} ({', '.join(notes)})" if notes else self.name


class _Listing(msgspec.Struct):
    operations: list[_Operation]


class _Peer(msgspec.Struct):
    peer_id: str
    operations: list[_Operation]
    name: str = ""
    node: str = ""
    paths: list[list[str]] = []


class _Conflict(msgspec.Struct):
    name: str
    types: dict[str, list[str]]
    schemas: list[list[str]] = []


class _Peers(msgspec.Struct):
    peers: list[_Peer]
    conflicts: list[_Conflict] = []
    queued: dict[str, int] = {}


async def _show(*renderables: Any) -> None:
    from rich.console import Console

    terminal = sys.stdout.isatty()
    width = shutil.get_terminal_size().columns if terminal else 1000
    console = Console(width=width, markup=False, highlight=False, emoji=False)
    with console.capture() as capture:
        for renderable in renderables:
            console.print(renderable)
    await write("".join(line.rstrip() + "\n" for line in capture.get().splitlines()).encode())


def _table(*headings: str) -> Any:
    from rich.table import Table

    table = Table(*headings, box=None, pad_edge=False, header_style="bold")
    table.columns[0].no_wrap = True
    return table


@click.command()
@click.argument("address", required=False, metavar="[ADDR]")
@client_options
def ls(address: str | None, **options: Any) -> None:
    """List the operations that you may call."""

    async def work(connection: CallConnection) -> None:
        listing = await connection.call("services/list", {"descriptions": True})
        if options["as_json"]:
            return await write_json(listing)
        table = _table("OPERATION", "TYPE", "DESCRIPTION")
        operations = msgspec.convert(listing, _Listing).operations
        for op in sorted(operations, key=lambda op: op.name.startswith(f"{BUILT_IN_NAMESPACE}/")):
            summary = op.description.partition("\n")[0]
            style = "dim" if op.name.startswith(f"{BUILT_IN_NAMESPACE}/") else None
            table.add_row(*map(printable, (op.name, op.op_type, summary)), style=style)
        await _show(table)

    Client(address=address or split_address(())[0], **options).run(work)


@click.command()
@click.argument("words", nargs=-1, metavar="[ADDR] [OPERATION]", shell_complete=complete_operation)
@client_options
def schema(words: tuple[str, ...], **options: Any) -> None:
    """Describe an operation, or all of them: input, output, errors and access."""
    address, names = split_address(words)
    if len(names) > 1:
        raise click.UsageError("name one OPERATION, or none for all")

    async def work(connection: CallConnection) -> None:
        wanted = list(names)
        if not names:
            listing = msgspec.convert(await connection.call("services/list", {}), _Listing)
            wanted = [op.name for op in listing.operations]
        specs = [await connection.call("services/schema", {"name": name}) for name in wanted]
        if options["as_json"]:
            return await write_json(specs[0] if names else specs)
        await _show(*(part for spec in specs for part in _described(OperationSpec.from_wire(spec))))

    Client(address=address, **options).run(work, names[0] if names else "")


def _described(spec: OperationSpec) -> list[Any]:
    from rich.text import Text

    kind = f"{spec.op_type}, resumable" if spec.resumable else spec.op_type
    parts: list[Any] = [Text.assemble((spec.name, "bold"), f" ({kind})")]
    parts += map(printable, spec.description.splitlines())
    rows = _table("", "", "")
    rows.show_header = False
    inputs = spec.input_schema if isinstance(spec.input_schema, dict) else {}
    for name, member in inputs.get("properties", {}).items():
        note = "required" if name in inputs.get("required", ()) else "optional"
        if isinstance(member, dict) and "default" in member:
            note = f"default {json.dumps(member['default'])}"
        rows.add_row("  input", printable(f"{name}: {_type_name(member)}"), note)
    rows.add_row(
        "  item" if spec.streams else "  output", printable(_type_name(spec.output_schema))
    )
    for error in spec.error_schemas:
        rows.add_row("  error", printable(error.code), printable(error.description))
    access = spec.access_control
    needs = [*access.required_scopes, " or ".join(access.required_scopes_any or ())]
    needs += [f"{access.resource_action} on {access.resource_type}"] if access.resource_type else []
    if any(needs):
        rows.add_row("  needs", printable(", ".join(filter(None, needs))))
    return [*parts, rows, ""]


def _type_name(schema: Any) -> str:
    if not isinstance(schema, dict):
        return "any"
    if "$ref" in schema:
        return str(schema["$ref"]).rpartition("/")[2]
    if "enum" in schema:
        return " | ".join(map(json.dumps, schema["enum"]))
    if options := schema.get("anyOf") or schema.get("oneOf"):
        return " | ".join(map(_type_name, options))
    if schema.get("type") == "array":
        return f"[{_type_name(schema.get('items'))}]"
    if schema.get("contentEncoding") == "base64":
        return "bytes"
    if schema.get("properties"):
        members = (f"{name}: {_type_name(member)}" for name, member in schema["properties"].items())
        return "{" + ", ".join(members) + "}"
    kind = schema.get("type", "any")
    return " | ".join(kind) if isinstance(kind, list) else str(kind)


@click.command()
@click.argument("address", required=False, metavar="[ADDR]")
@click.option("--dot", is_flag=True, help="Print Graphviz, with spare routes too.")
@client_options
def graph(address: str | None, dot: bool, **options: Any) -> None:
    """Show the nodes that serve what you may call, along the shortest routes to them."""

    async def work(connection: CallConnection) -> None:
        listed = await connection.call("services/list-peers", {})
        if options["as_json"]:
            return await write_json(listed)
        peers = msgspec.convert(listed, _Peers)
        if dot:
            return await write(_graphviz(peers).encode())
        queues = (printable(f"queued here: {n} for {name}") for name, n in peers.queued.items())
        await _show(_tree(peers), *queues, *map(_conflict_line, peers.conflicts))

    Client(address=address or split_address(())[0], **options).run(work)


def _labels(peers: _Peers) -> dict[str, tuple[str, list[str]]]:
    """Every node's name and own operations, by its id. A mere relay is known only by its id."""
    labels: dict[str, tuple[str, list[str]]] = {
        node: (node.rpartition("~")[0] or node, [])
        for peer in peers.peers
        for path in peer.paths
        for node in path
    }
    for peer in peers.peers:
        names = [
            str(op)
            for op in sorted(peer.operations, key=lambda op: (not op.set_aside, not op.concurrency))
            if not op.name.startswith(f"{BUILT_IN_NAMESPACE}/")
        ]
        name = peer.name if peer.peer_id == "local" else peer.peer_id
        labels[peer.node or peer.peer_id] = (name or peer.peer_id, names)
    return labels


def _root(peers: _Peers) -> str:
    return next((p.node or p.peer_id for p in peers.peers if p.peer_id == "local"), "local")


def _tree(peers: _Peers) -> Any:
    from rich.text import Text
    from rich.tree import Tree

    labels, root = _labels(peers), _root(peers)

    def label(node: str) -> Text:
        name, operations = labels.get(node, (node, []))
        more = [f"and {len(operations) - 6} more"] if len(operations) > 6 else []
        summary = printable(", ".join([*operations[:6], *more]))
        return Text.assemble((printable(name), "bold"), (f"  {summary}", "dim"))

    branches = {root: Tree(label(root))}
    for peer in peers.peers:
        parent = root
        for node in peer.paths[0] if peer.paths else [peer.node or peer.peer_id]:
            if node not in branches:
                branches[node] = branches[parent].add(label(node))
            parent = node
    return branches[root]


def _conflict_line(conflict: _Conflict) -> str:
    if conflict.schemas:
        groups = " and another on ".join(", ".join(nodes) for nodes in conflict.schemas)
        return printable(f"conflict: {conflict.name} has one schema on {groups}")
    sides = (f"a {kind} on {', '.join(nodes)}" for kind, nodes in conflict.types.items())
    return printable(f"conflict: {conflict.name} is {' and '.join(sides)}")


def _graphviz(peers: _Peers) -> str:
    def quoted(*lines: str) -> str:
        escaped = (printable(line).replace("\\", "\\\\").replace('"', '\\"') for line in lines)
        return '"' + "\\n".join(escaped) + '"'

    root = _root(peers)
    lines = ["digraph alkcall {", "  rankdir=LR;", "  node [shape=box];"]
    for node, (name, operations) in _labels(peers).items():
        count = [f"{len(operations)} operations"] if operations else []
        lines.append(f"  {quoted(node)} [label={quoted(name, *count)}];")
    paths = ([root, *path] for peer in peers.peers for path in peer.paths)
    edges = {edge for path in paths for edge in itertools.pairwise(path)}
    lines += [f"  {quoted(a)} -> {quoted(b)};" for a, b in sorted(edges)]
    return "\n".join([*lines, "}", ""])
