"""The commands `alkcall ls` and `alkcall graph`."""

from __future__ import annotations

import itertools
import shutil
import sys
from typing import Any

import click
import msgspec

from alkcall.calling.connection import CallConnection
from alkcall.cli.client import CommandClient, client_options, split_address, write, write_json
from alkcall.operation.spec import BUILT_IN_NAMESPACE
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
    """An operation whose type or schema differs between the nodes that serve it."""

    name: str
    types: dict[str, list[str]]
    schemas: list[list[str]] = []


class _Peers(msgspec.Struct):
    """The output of `services/list-peers`."""

    peers: list[_Peer]
    conflicts: list[_Conflict] = []
    queued: dict[str, int] = {}


async def show(*renderables: Any) -> None:
    from rich.console import Console

    terminal = sys.stdout.isatty()
    width = shutil.get_terminal_size().columns if terminal else 1000
    console = Console(width=width, markup=False, highlight=False, emoji=False)
    with console.capture() as capture:
        for renderable in renderables:
            console.print(renderable)
    await write("".join(line.rstrip() + "\n" for line in capture.get().splitlines()).encode())


def plain_table(*headings: str) -> Any:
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
        table = plain_table("OPERATION", "TYPE", "DESCRIPTION")
        operations = msgspec.convert(listing, _Listing).operations
        for op in sorted(operations, key=lambda op: op.name.startswith(f"{BUILT_IN_NAMESPACE}/")):
            summary = op.description.partition("\n")[0]
            style = "dim" if op.name.startswith(f"{BUILT_IN_NAMESPACE}/") else None
            table.add_row(*map(printable, (op.name, op.op_type, summary)), style=style)
        await show(table)

    CommandClient(address=address or split_address(())[0], **options).run(work)


async def operations_at(connection: CallConnection) -> list[str]:
    listing = msgspec.convert(await connection.call("services/list", {}), _Listing)
    return [operation.name for operation in listing.operations]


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
        await show(_tree(peers), *queues, *map(_conflict_line, peers.conflicts))

    CommandClient(address=address or split_address(())[0], **options).run(work)


def _labels(peers: _Peers) -> dict[str, tuple[str, list[str]]]:
    """Returns each node's name and own operations, by its id. A relay is named after its id."""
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
