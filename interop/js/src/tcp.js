// Frames over plain TCP. Node only.

import { once } from "node:events";
import net from "node:net";

import { Bell } from "./credit.js";
import { frame, FrameReader } from "./frames.js";
import { Link, settings } from "./link.js";
import { after } from "./timers.js";

const FLUSH_MS = 2000;
const HELLO_MS = 1000;

function parse(address) {
  const found = /^(?:tcp:\/\/)?(?:\[(.+)\]|([^:/]+)):(\d+)$/.exec(address);
  if (!found) throw new TypeError(`not HOST:PORT: ${address}`);
  return { host: found[1] ?? found[2], port: Number(found[3]) };
}

function attach(socket, dialled, settings) {
  const drain = new Bell();
  const transport = {
    send(body) {
      if (!socket.writable) return;
      if (!socket.writableCorked) {
        // All that is sent in one turn goes in one write.
        socket.cork();
        process.nextTick(() => socket.uncork());
      }
      socket.write(frame(body));
    },
    get backlog() {
      return socket.writableLength;
    },
    drained: () => drain.wait(),
    pause: () => socket.pause(),
    resume: () => socket.resume(),
    close() {
      // Reading goes on meanwhile: closing over unread bytes would reset, and lose our last events.
      socket.end().resume();
      after(FLUSH_MS, () => socket.destroy()).unref();
      drain.ring();
    },
  };
  socket.setNoDelay(true);
  const link = new Link(transport, dialled, settings);
  const reader = new FrameReader();
  socket.on("data", (chunk) => link.receive(reader.feed(chunk)));
  socket.on("drain", () => drain.ring());
  socket.on("error", (error) => link.close(error));
  socket.on("end", () => link.close());
  socket.on("close", () => link.close());
  link.closed.then(() => socket.removeAllListeners("data"));
  return link;
}

export async function dial(address, options = {}) {
  const chosen = settings(options);
  const socket = net.connect(parse(address));
  try {
    await once(socket, "connect", { signal: options.signal });
  } catch (error) {
    socket.on("error", () => {}).destroy();
    throw error;
  }
  return attach(socket, true, chosen);
}

export async function listen(address, options = {}) {
  const chosen = settings(options);
  const links = new Set();

  async function accept(socket) {
    const link = attach(socket, false, chosen);
    links.add(link);
    link.closed.then(() => links.delete(link));
    // To call before the dialler's hello is to pass for a base end, but a base end may never speak.
    await new Promise((resolve) => {
      const timer = after(HELLO_MS, resolve);
      link.greeted.then(() => resolve(clearTimeout(timer)));
    });
    if (links.has(link)) await options.onLink?.(link);
  }

  const server = net.createServer((socket) => accept(socket).catch(chosen.onError));
  await once(server.listen(parse(address)), "listening");
  server.on("error", chosen.onError);
  const { address: host, port } = server.address();
  return {
    address: `${host.includes(":") ? `[${host}]` : host}:${port}`,
    links,
    async close(graceMs) {
      const stopped = new Promise((resolve) => server.close(resolve));
      await Promise.all([...links].map((link) => link.shutdown(graceMs)));
      await stopped;
    },
  };
}
