import { on, once } from "node:events";
import net from "node:net";

import { conformanceOperations } from "../conformance/operations.js";
import { encode } from "../src/events.js";
import { frame, FrameReader } from "../src/frames.js";
import { dial, listen } from "../src/tcp.js";
import { sleep } from "../src/timers.js";

export async function collect(items) {
  const all = [];
  for await (const item of items) all.push(item);
  return all;
}

export async function until(condition) {
  for (let tries = 0; !(await condition()); tries++) {
    if (tries === 1000) throw new Error(`still false: ${condition}`);
    await sleep(5);
  }
}

/** A server, and a link to it. Both are closed when the test ends. */
export async function pair(t, serving = {}, dialling = {}) {
  const server = await listen("127.0.0.1:0", { registry: conformanceOperations(), ...serving });
  const link = await dial(server.address, dialling);
  t.after(() => (link.close(), server.close(0)));
  return { server, link };
}

/** An end that says only what the test tells it to. */
function scripted(socket) {
  const reader = new FrameReader();
  const events = on(socket, "event");
  socket.on("error", () => {});
  socket.on("data", (chunk) => {
    for (const body of reader.feed(chunk)) socket.emit("event", JSON.parse(Buffer.from(body)));
  });
  return {
    socket,
    send: (type, id, payload = {}) => socket.write(frame(encode(type, id, payload))),
    next: async () => (await events.next()).value[0],
  };
}

/** A link to a scripted listener, which has read the hello and answered with `hello`, if any. */
export async function linkToScript(t, hello, options) {
  const server = net.createServer();
  await once(server.listen(0, "127.0.0.1"), "listening");
  const accepted = once(server, "connection");
  const link = await dial(`127.0.0.1:${server.address().port}`, options);
  const peer = scripted((await accepted)[0]);
  t.after(() => (link.close(), peer.socket.destroy(), server.close()));
  await peer.next();
  if (hello) {
    peer.send("link.hello", "", { version: 1, ...hello });
    await link.greeted;
  }
  return { link, peer };
}
