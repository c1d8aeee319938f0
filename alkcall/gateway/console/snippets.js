// The call that is on the page, as text for a shell or for Python. All of it is quoted.

import { kindOf, parse } from "./json.js";

const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

export function curl(spec, input, hasToken) {
  const streams = spec.op_type === "subscription";
  const path = spec.name.split("/").map(encodeURIComponent).join("/");
  const url = `${new URL(".", location.href)}${streams ? "subscribe" : "call"}/${path}`;
  const token = hasToken ? ['-H "Authorization: Bearer $ALKCALL_TOKEN"'] : [];
  const body = ["-H 'Content-Type: application/json'", `-d ${quoted(JSON.stringify(parse(input)))}`];
  return [`curl ${streams ? "-N " : ""}${quoted(url)}`, ...token, ...body].join(" \\\n  ");
}

export function python(spec, input, hasToken) {
  const url = new URL("alknet/call", location.href);
  url.protocol = url.protocol.replace("http", "ws");
  const port = url.port || (url.protocol === "wss:" ? 443 : 80);
  const address = literal(`${url.protocol}//${url.hostname}:${port}${url.pathname.replace(/^\/alknet\/call$/, "")}`);
  const call = `${literal(spec.name)}, ${literal(parse(input))}`;
  const lines = spec.op_type === "subscription"
    ? [`with conn.subscribe(${call}) as items:`, "    for item in items:", "        print(item)"]
    : [`print(conn.call(${call}))`];
  const opening = `with alkcall.sync.connect(${address}${hasToken ? ', token=os.environ["ALKCALL_TOKEN"]' : ""}) as conn:`;
  return [...(hasToken ? ["import os"] : []), "import alkcall", "", opening, ...lines.map((line) => `    ${line}`)].join("\n");
}

function literal(value) {
  const kind = kindOf(value);
  if (kind === "array") return `[${value.map(literal).join(", ")}]`;
  if (kind === "object") return `{${Object.entries(value).map((pair) => pair.map(literal).join(": ")).join(", ")}}`;
  return kind === "null" ? "None" : kind === "boolean" ? (value ? "True" : "False") : JSON.stringify(value);
}
