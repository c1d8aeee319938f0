// What the calls of one link share: the transport, the other end's hello, and the table of calls.
//
// A transport has `send(body)`, `backlog` (bytes not yet written), `drained()` and `close()`, and
// `pause()` and `resume()` if it can stop reading.

import { Bell } from "./credit.js";
import { CallError, internal } from "./errors.js";
import { encode } from "./events.js";
import { MAX_BODY } from "./frames.js";
import { Heartbeat } from "./heartbeat.js";
import { after } from "./timers.js";

const CONGESTED = 256 * 1024;
const REMEMBERED = 1024;

export class Wire {
  /** Undefined until the other end's first event, and then null for a base end. */
  hello;
  /** This end listens, and spoke before the dialler's hello came. It will be sent no credit. */
  mistakenForBase = false;
  spoken = false;
  open = true;
  calls = new Map();
  callEnded = new Bell();
  heartbeat = new Heartbeat();
  #transport;
  #stallMs;
  #stalls = 0;
  #answered = new Set();
  #greet;

  constructor(transport, stallMs) {
    this.#transport = transport;
    this.#stallMs = stallMs;
    this.greeted = new Promise((resolve) => (this.#greet = resolve));
  }

  greet(hello) {
    this.hello = hello;
    this.#greet(hello);
  }

  /** Returns the size of the body, which is what credit counts. */
  send(type, id, payload) {
    const body = encode(type, id, payload);
    if (body.length > Math.min(MAX_BODY, this.hello?.limits?.frame_size ?? MAX_BODY)) {
      // The small events that steer and end calls go regardless: without them a call would hang.
      if (/^call\.(requested|responded|notice|signal|error)$/.test(type)) {
        throw internal("too_large", `a frame of ${body.length} bytes`, { limit: "frame_size" });
      }
    }
    if (this.open) this.#transport.send(body);
    this.spoken = true;
    this.heartbeat.sent();
    return body.length;
  }

  /** For an error that must end its call somehow. */
  sendError(id, error) {
    try {
      this.send("call.error", id, error.payload);
    } catch (failure) {
      if (!(failure instanceof CallError)) throw failure;
      this.send("call.aborted", id, {});
    }
  }

  get backlog() {
    return this.#transport.backlog;
  }

  get congested() {
    return this.open && this.backlog > CONGESTED;
  }

  drained() {
    return this.#transport.drained();
  }

  /**
   * Holds a base end back by the socket, and calls `giveUp` if that lasts. Returns the function that
   * reads on, or nothing where stopping is impossible, or credit should have made it needless.
   */
  stopReading(giveUp) {
    if (this.hello || !this.#transport.pause) return undefined;
    const timer = after(this.#stallMs, giveUp);
    if (this.#stalls++ === 0) this.#transport.pause();
    return () => {
      clearTimeout(timer);
      if (--this.#stalls === 0) this.#transport.resume();
    };
  }

  /**
   * A base end ignores `expect`, so what passed for its answer may be the first item of a stream.
   * The latest such ids are kept, and a second item gets the stream aborted.
   */
  answeredByBase(id) {
    this.#answered.add(id);
    if (this.#answered.size > REMEMBERED)
      this.#answered.delete(this.#answered.values().next().value);
  }

  deliver(event, size) {
    const call = this.calls.get(event.id);
    if (call) call.receive(event, size);
    else if (this.#answered.delete(event.id) && event.type === "call.responded") {
      this.send("call.aborted", event.id, {});
    }
  }

  forget(id) {
    this.calls.delete(id);
    this.callEnded.ring();
  }

  close() {
    this.open = false;
    this.heartbeat.stop();
    this.#greet(null);
    this.#transport.close();
  }
}
