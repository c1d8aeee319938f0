// The page: the link and its token, the catalogue, and the node's calls in flight.

import { byId, element } from "./dom.js";
import { drawGraph } from "./graph.js";
import { Link } from "./link.js";
import { Runner } from "./runner.js";

const MOST_LISTED = 300;

let token = sessionStorage.getItem("token") ?? "";
let link;
let refused = false;
let mayAskStatus = true;
let operations = [];
let peers = [];
let chosen;
const runner = new Runner(() => link);

function connect() {
  const mine = new Link(token, {
    onOpen() {
      refused = false;
      showLink("connected");
      mine.start("services/watch", { brief: true }, "stream", { onItem: refresh, onEnd: (error) => link === mine && failed(error) });
    },
    onClose() {
      if (link !== mine || refused) return;
      showLink("reconnecting");
      show([], []);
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
  show([], []);
}

async function refresh() {
  const asked = link;
  try {
    const [listing, graph] = await Promise.all([
      asked.call("services/list", { descriptions: true }),
      asked.call("services/list-peers", {}),
    ]);
    if (asked === link) show(listing.operations, graph.peers);
  } catch (error) {
    if (asked === link) failed(error);
  }
}

function show(newOperations, newPeers) {
  const builtIn = (operation) => operation.namespace === "services";
  operations = newOperations.toSorted((a, b) => builtIn(a) - builtIn(b));
  peers = newPeers;
  byId("node").textContent = peers[0]?.name ?? "";
  document.title = peers[0] ? `${peers[0].name} · alkcall` : "alkcall";
  list();
}

function list() {
  const words = byId("search").value.toLowerCase().split(/\s+/);
  const found = operations.filter(({ name, description }) => {
    return words.every((word) => `${name} ${description}`.toLowerCase().includes(word));
  });
  const focused = document.activeElement.closest("#catalogue button")?.value;
  const buttons = found.slice(0, MOST_LISTED).map(({ name, op_type, description }) => {
    const properties = { value: name, title: description, ariaCurrent: name === chosen, onclick: () => choose(name) };
    return element("button", properties, element("span", {}, name), element("small", {}, op_type));
  });
  const more = found.length > MOST_LISTED ? `and ${found.length - MOST_LISTED} more` : found.length ? "" : "Nothing to show.";
  byId("catalogue").replaceChildren(...buttons.map((button) => element("li", {}, button)), element("li", { className: "quiet" }, more));
  buttons.find((button) => button.value === focused)?.focus();
  drawGraph(byId("graph"), peers, chosen);
}

async function choose(name) {
  chosen = name;
  list();
  try {
    const spec = await link.call("services/schema", { name });
    if (chosen !== name) return;
    runner.show(spec);
    byId("form").elements[0].focus();
  } catch (error) {
    failed(error);
  }
}

async function showCalls() {
  if (document.hidden || !mayAskStatus) return;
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
byId("search").oninput = list;
byId("search").onkeydown = (event) => {
  if (event.key === "Enter") byId("catalogue").querySelector("button")?.click();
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
showCalls();
setInterval(showCalls, 1000);
