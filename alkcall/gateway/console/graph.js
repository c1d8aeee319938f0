// The peer graph: this node at the top, and every other in the row of its distance.

import { shape } from "./dom.js";

const BOX = { width: 140, height: 60 };
const STEP = { x: 152, y: 88 };
const LEAST_WIDTH = 310;
const PER_ROW = 2;

const own = (peer) => peer.operations.filter((operation) => operation.namespace !== "services");
const total = (operations, key) => operations.reduce((sum, operation) => sum + (operation[key] ?? 0), 0);

export class Graph {
  #svg;
  #samples = new Map(); // By node: its calls so far, when they were counted, and their rate

  constructor(svg) {
    this.#svg = svg;
  }

  draw(peers, queued = {}, chosen = "") {
    const now = performance.now();
    const sample = (peer) => {
      const calls = total(own(peer), "calls");
      const last = this.#samples.get(peer.node);
      if (last && now - last.when < 500) return last;
      return { calls, when: now, rate: last ? Math.max((1000 * (calls - last.calls)) / (now - last.when), 0) : 0 };
    };
    this.#samples = new Map(peers.map((peer) => [peer.node, sample(peer)]));
    const waiting = Object.values(queued).reduce((sum, count) => sum + count, 0);
    const loaded = peers.map((peer, index) => {
      return { ...peer, rate: this.#samples.get(peer.node).rate, queued: total(own(peer), "queued") + (index ? 0 : waiting) };
    });
    drawGraph(this.#svg, loaded, chosen);
  }
}

function loadOf(peer) {
  const operations = own(peer);
  const limited = operations.filter(({ concurrency }) => concurrency);
  const [slots, running] = [total(limited, "concurrency"), total(limited.length ? limited : operations, "running")];
  return [
    operations.length && `${peer.rate && peer.rate < 10 ? peer.rate.toFixed(1) : Math.round(peer.rate)}/s`,
    slots ? `${running} of ${slots} slots` : running && `${running} running`,
    peer.queued && `${peer.queued} queued`,
  ].filter(Boolean);
}

function drawGraph(svg, peers, chosen) {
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
  const isSick = operations.some((operation) => operation.set_aside);
  const role = node.distance === 0 ? "this node" : isSick ? "set aside" : operations.length ? count : "forwards";
  const load = node.peer ? loadOf(node.peer) : [];
  const serves = operations.some((operation) => operation.name === chosen);
  return shape(
    "g",
    { class: `${node.distance === 0 ? "here" : ""} ${serves ? "serves" : ""} ${isSick ? "sick" : ""}`, transform: `translate(${node.x} ${node.y})` },
    shape("title", {}, name),
    shape("rect", { x: -BOX.width / 2, y: -BOX.height / 2, ...BOX, rx: 8 }),
    shape("text", { y: load.length ? -11 : -2 }, name.length > 15 ? `${name.slice(0, 7)}…${name.slice(-7)}` : name),
    shape("text", { y: load.length ? 4 : 13 }, load.length > 2 ? load.pop() : role),
    shape("text", { y: 20, class: "load" }, load.join(" · ")),
  );
}
