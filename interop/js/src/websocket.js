import { ProtocolError } from "./errors.js";
import { Link, settings } from "./link.js";
import { sleep } from "./timers.js";

export async function dialWebSocket(address, options = {}) {
  if (!globalThis.WebSocket) {
    throw new Error("this runtime has no WebSocket: Node 20 needs --experimental-websocket");
  }
  const [url, chosen, { signal }] = [new URL(address), settings(options), options];
  if (url.pathname === "/") url.pathname = "/alknet/call";
  signal?.throwIfAborted();
  // No subprotocol is offered: it means the same as `alkcall`, and a base end would choose none.
  const socket = new WebSocket(url);
  socket.binaryType = "arraybuffer";
  return new Promise((resolve, reject) => {
    const giveUp = (error) => {
      signal?.removeEventListener("abort", onAbort);
      socket.onerror = socket.onclose = null;
      reject(error);
      socket.close();
    };
    const onAbort = () => giveUp(signal.reason);
    signal?.addEventListener("abort", onAbort);
    socket.onerror = socket.onclose = () => giveUp(new Error(`cannot connect to ${url.origin}`));
    socket.onopen = () => {
      signal?.removeEventListener("abort", onAbort);
      resolve(attach(socket, chosen));
    };
  });
}

function attach(socket, settings) {
  const transport = {
    send: (body) => socket.readyState === socket.OPEN && socket.send(body),
    get backlog() {
      return socket.bufferedAmount;
    },
    // A WebSocket has no event for this.
    drained: () => sleep(5),
    close: () => socket.close(),
  };
  const link = new Link(transport, true, settings);
  socket.onmessage = ({ data }) => {
    if (typeof data === "string") link.close(new ProtocolError("a text message"));
    else link.receive([new Uint8Array(data)]);
  };
  socket.onerror = () => link.close(new Error("the WebSocket failed"));
  socket.onclose = () => link.close();
  return link;
}
