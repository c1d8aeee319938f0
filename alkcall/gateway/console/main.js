// The page: the link and its token, the chosen operation, and the node's calls in flight.

import { drawCatalogue, linkedName } from "./catalogue.js";
import { byId, element } from "./dom.js";
import { Graph } from "./graph.js";
import { Link } from "./link.js";
import { Runner } from "./runner.js";

const SILENCE = 5000;

let token = sessionStorage.getItem("token") ?? "";
let link;
let refused = false;
let mayAskStatus = true;
let operations = [];
let chosen = linkedName();
let shown = "";
const graph = new Graph(byId("graph"));
const runner = new Runner(() => link);

function connect() {
  const mine = new Link(token, {
    onOpen() {
      refused = false;
      showLink("connected");
      mine.start("services/watch", '{"brief": true}', "stream", { onItem: refresh, onEnd: (error) => link === mine && failed(error) });
    },
    onClose() {
      if (link !== mine || refused) return;
      showLink("reconnecting");
      show([]);
      setTimeout(() => link === mine && connect(), 1000);
    },
  });
  link = mine;
}

function showLink(state, problem = "") {
  byId("link").textContent = state;
  byId("link").classList.toggle("bad", state !== "connected");
  byId("problem").textContent = problem;
  byId("problem").hidden = !problem;
}

function failed(error) {
  if (error?.code !== "FORBIDDEN") return;
  refused = true;
  showLink("refused", `The node says: ${error.message}. Enter a token above.`);
  show([]);
}

async function refresh() {
  const asked = link;
  try {
    const listing = await asked.call("services/list", { descriptions: true });
    if (asked === link) show(listing.operations);
    await showGraph();
  } catch (error) {
    if (asked === link) failed(error);
  }
}

function show(newOperations) {
  const builtIn = (operation) => operation.namespace === "services";
  operations = newOperations.toSorted((a, b) => builtIn(a) - builtIn(b));
  drawCatalogue(operations, chosen);
  if (!operations.length) graph.draw([]);
  else if (shown !== chosen) choose();
}

async function showGraph() {
  const asked = link;
  const { peers, queued } = await asked.call("services/list-peers", { counts: true });
  if (asked !== link) return;
  byId("node").textContent = peers[0].name;
  document.title = `${peers[0].name} · alkcall`;
  graph.draw(peers, queued, chosen);
}

async function choose() {
  const name = (chosen = linkedName());
  drawCatalogue(operations, chosen);
  if (!name) return;
  try {
    const spec = await link.call("services/schema", { name });
    if (chosen !== name || shown === name) return;
    shown = name;
    runner.show(spec);
  } catch (error) {
    if (chosen !== name) return;
    failed(error);
    runner.stop();
    shown = undefined;
    byId("chosen").hidden = true;
    Object.assign(byId("welcome"), { hidden: false, textContent: error.message });
  }
}

// A large graph takes long to list, and is then asked less often.
async function keepLooking() {
  const began = performance.now();
  const silence = setTimeout(() => showLink("not answering"), SILENCE);
  if (!document.hidden) await Promise.allSettled([showCalls(), operations.length && showGraph()]);
  clearTimeout(silence);
  if (byId("link").textContent === "not answering") showLink(operations.length ? "connected" : "reconnecting");
  setTimeout(keepLooking, Math.min(Math.max(1000, 10 * (performance.now() - began)), SILENCE));
}

async function showCalls() {
  if (!mayAskStatus) return;
  let calls = [];
  let remark = "None.";
  try {
    const response = await fetch("status", { headers: token ? { authorization: `Bearer ${token}` } : {} });
    mayAskStatus = ![401, 403].includes(response.status);
    if (response.ok) ({ calls } = await response.json());
    else remark = "These need a token with the scope admin.";
  } catch {
    remark = "The node cannot be reached.";
  }
  const rows = calls.map(({ operation, caller, seconds }) => {
    const age = element("td", { className: "number" }, `${Math.round(seconds)} s`);
    return element("tr", {}, element("td", {}, operation), element("td", {}, caller ?? "anonymous"), age);
  });
  byId("calls").tBodies[0].replaceChildren(...rows);
  byId("calls").hidden = !calls.length;
  byId("no-calls").textContent = calls.length ? "" : remark;
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  token = byId("token").value.trim();
  sessionStorage.setItem("token", token);
  mayAskStatus = true;
  link.close();
  connect();
};
byId("theme").onclick = () => {
  const root = document.documentElement.dataset;
  const dark = root.theme ? root.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  localStorage.setItem("theme", (root.theme = dark ? "light" : "dark"));
};
byId("search").oninput = () => drawCatalogue(operations, chosen);
window.onhashchange = choose;
byId("search").onkeydown = (event) => {
  if (event.key === "Enter") byId("catalogue").querySelector("a")?.click();
};
document.onkeydown = (event) => {
  if (event.key === "Escape") runner.stop();
  if (event.key === "/" && !event.target.matches("input, textarea, select")) {
    event.preventDefault();
    byId("search").focus();
  }
};

document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "";
byId("token").value = token;
connect();
keepLooking();
