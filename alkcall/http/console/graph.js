// The peer graph: this node at the top, and every other in the row of its distance.

import { shape } from "./dom.js";

const BOX = { width: 112, height: 42 };
const STEP = { x: 124, y: 74 };
const LEAST_WIDTH = 310;
const PER_ROW = 4;

const own = (peer) => peer.operations.filter((operation) => operation.namespace !== "services");

export function drawGraph(svg, peers, chosen) {
  const [here] = peers;
  const nodes = new Map();
  const edges = new Map();
  if (here) nodes.set(here.node, { distance: 0 });
  for (const peer of peers) {
    peer.paths.forEach((path, rank) => {
      path.forEach((id, index) => {
        const distance = Math.min(index + 1, nodes.get(id)?.distance ?? Infinity);
        nodes.set(id, { distance });
        const ends = [path[index - 1] ?? here.node, id];
        const key = JSON.stringify([...ends].sort());
        edges.set(key, { ends, spare: rank > 0 && (edges.get(key)?.spare ?? true) });
      });
    });
  }
  for (const peer of peers) nodes.get(peer.node).peer = peer;

  const rows = [];
  for (const node of [...nodes.values()].sort((a, b) => a.distance - b.distance)) {
    const row = rows.at(-1);
    if (row?.[0].distance === node.distance && row.length < PER_ROW) row.push(node);
    else rows.push([node]);
  }
  const width = Math.max(LEAST_WIDTH, ...rows.map((row) => row.length * STEP.x));
  rows.forEach((row, level) => {
    row.forEach((node, place) => {
      node.x = width / 2 + (place - (row.length - 1) / 2) * STEP.x;
      node.y = 2 + BOX.height / 2 + level * STEP.y;
    });
  });

  const lines = [...edges.values()].map(({ ends, spare }) => {
    const [a, b] = ends.map((id) => nodes.get(id));
    const middle = (a.y + b.y) / 2;
    return shape("path", { class: spare ? "spare" : "", d: `M${a.x} ${a.y}C${a.x} ${middle} ${b.x} ${middle} ${b.x} ${b.y}` });
  });
  const boxes = [...nodes].map(([id, node]) => box(id, node, chosen));
  svg.setAttribute("viewBox", `0 0 ${width} ${Math.max(rows.length - 1, 0) * STEP.y + BOX.height + 4}`);
  svg.setAttribute("aria-label", `Nodes: ${[...nodes].map(([id, node]) => nameOf(id, node)).join(", ")}`);
  svg.replaceChildren(...lines, ...boxes);
}

const nameOf = (id, node) => node.peer?.name ?? id.replace(/~[^~]*$/, "");

function box(id, node, chosen) {
  const name = nameOf(id, node);
  const operations = node.peer ? own(node.peer) : [];
  const count = `${operations.length} operation${operations.length === 1 ? "" : "s"}`;
  const role = node.distance === 0 ? "this node" : operations.length ? count : "forwards";
  const serves = operations.some((operation) => operation.name === chosen);
  return shape(
    "g",
    { class: `${node.distance === 0 ? "here" : ""} ${serves ? "serves" : ""}`, transform: `translate(${node.x} ${node.y})` },
    shape("title", {}, name),
    shape("rect", { x: -BOX.width / 2, y: -BOX.height / 2, ...BOX, rx: 8 }),
    shape("text", { y: -2 }, name.length > 12 ? `${name.slice(0, 5)}…${name.slice(-6)}` : name),
    shape("text", { y: 13 }, role),
  );
}
