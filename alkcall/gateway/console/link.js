// The call protocol over the node's WebSocket: as much of it as the console needs.

import { parse } from "./json.js";

const WINDOW = 64 * 1024;
const encoder = new TextEncoder();
const decoder = new TextDecoder();

export class Link {
  #socket;
  #token;
  #calls = new Map();
  #count = 0;

  constructor(token, { onOpen, onClose }) {
    const url = new URL("alknet/call", location.href);
    url.protocol = url.protocol.replace("http", "ws");
    this.#token = token || undefined;
    this.#socket = new WebSocket(url, ["alkcall"]);
    this.#socket.binaryType = "arraybuffer";
    this.#socket.onopen = () => {
      this.#send("link.hello", "", { version: 1, auth_token: this.#token });
      onOpen();
    };
    this.#socket.onmessage = ({ data }) => this.#receive(decoder.decode(data), data.byteLength);
    this.#socket.onclose = () => {
      for (const id of [...this.#calls.keys()]) this.#end(id, { code: "INTERNAL", message: "connection closed" });
      onClose();
    };
  }

  get hasToken() {
    return Boolean(this.#token);
  }

  close() {
    this.#socket.close();
  }

  call(operation, input) {
    return new Promise((resolve, reject) => {
      this.start(operation, JSON.stringify(input), "once", { onItem: resolve, onEnd: (error) => error && reject(error) });
    });
  }

  // The input, and a signal's payload, are JSON as text. With `exact`, no item's number is rounded.
  // `onEnd` is called once, with the error if there was one, unless the call is aborted first.
  start(operation, input, expect, handlers) {
    const id = `console-${++this.#count}`;
    this.#calls.set(id, { ...handlers, expect, owed: 0 });
    if (this.#socket.readyState !== WebSocket.OPEN) {
      queueMicrotask(() => this.#end(id, { code: "INTERNAL", message: "not connected" }));
    }
    const notices = Boolean(handlers.onNotice);
    const request = { operationId: `/${operation}`, expect, notices, window: WINDOW, auth_token: this.#token };
    this.#send("call.requested", id, `{"input": ${input}, ${JSON.stringify(request).slice(1)}`);
    return {
      abort: () => this.#calls.delete(id) && this.#send("call.aborted", id, {}),
      signal: (payload) => this.#send("call.signal", id, payload),
    };
  }

  #send(type, id, payload) {
    if (this.#socket.readyState === WebSocket.OPEN) {
      const text = typeof payload === "string" ? payload : JSON.stringify(payload);
      this.#socket.send(encoder.encode(`{"type": "${type}", "id": "${id}", "payload": ${text}}`));
    }
  }

  #receive(text, size) {
    const { type, id, payload } = JSON.parse(text);
    const call = this.#calls.get(id);
    if (!call) return;
    if (type === "call.error") return this.#end(id, payload);
    if (type === "call.completed") return this.#end(id);
    if (type === "call.notice") call.onNotice(payload);
    else if (type === "call.responded") call.onItem((call.exact ? parse(text).payload : payload).output);
    else return;
    if (type === "call.responded" && call.expect === "once") return this.#end(id);
    // Credit goes back a moment later, so that a torrent leaves the page time to draw and listen.
    call.owed += size;
    if (call.owed >= WINDOW / 4) {
      const bytes = call.owed;
      call.owed = 0;
      setTimeout(() => this.#send("call.credit", id, { bytes }), 16);
    }
  }

  #end(id, error) {
    const call = this.#calls.get(id);
    this.#calls.delete(id);
    call?.onEnd(error);
  }
}
