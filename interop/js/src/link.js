// One connection. After the hello it makes no difference which end dialled.

import { CallError, connectionClosed, internal, ProtocolError, shuttingDown } from "./errors.js";
import { decode } from "./events.js";
import { MAX_BODY } from "./frames.js";
import { Incoming } from "./incoming.js";
import { Job, listJobs, startJob } from "./jobs.js";
import { Outgoing } from "./outgoing.js";
import { Registry } from "./registry.js";
import { after } from "./timers.js";
import { Wire } from "./wire.js";

const randomHex = () =>
  Array.from(crypto.getRandomValues(new Uint8Array(6)), (byte) =>
    byte.toString(16).padStart(2, "0"),
  ).join("");

const nodeIds = new WeakMap();

/** Fills in the defaults. It comes before dialling, so that a bad option leaves no socket open. */
export function settings(options = {}) {
  const {
    registry = new Registry(),
    name = "js",
    heartbeat = 10,
    maxCalls = 1024,
    stallMs = 5000,
    identify = () => null,
    onError = console.error,
    token,
  } = options;
  if (!Number.isFinite(heartbeat) || heartbeat < 0.05) {
    throw new RangeError("heartbeat is in seconds, 0.05 or more");
  }
  if (!name || name.length > 100) throw new RangeError("name has 1 to 100 characters");
  // Links that serve one registry are one node.
  if (!nodeIds.has(registry)) nodeIds.set(registry, randomHex());
  const node = { id: `${name}~${nodeIds.get(registry)}`, name };
  return { registry, node, heartbeat, maxCalls, stallMs, identify, onError, token };
}

export class Link {
  #wire;
  #settings;
  #dialled;
  #prefix = randomHex();
  #counter = 0;
  #serving = 0;
  #refusing = false;
  #askedToStop = false;
  #resolveClosed;

  constructor(transport, dialled, settings) {
    this.#wire = new Wire(transport, settings.stallMs);
    this.#settings = { ...settings, link: this };
    this.#dialled = dialled;
    this.greeted = this.#wire.greeted;
    this.closed = new Promise((resolve) => (this.#resolveClosed = resolve));
    if (dialled) this.#sayHello();
  }

  get running() {
    return this.#wire.calls.size;
  }

  async call(name, input, options) {
    const call = this.#request("once", name, input, options);
    const { value } = await call.next();
    await call.return();
    return value;
  }

  subscribe(name, input, options) {
    return this.#request("stream", name, input, options);
  }

  start(name, input, options) {
    return startJob(this, name, input, options);
  }

  job(id, options) {
    return new Job(this, id, options);
  }

  jobs(options) {
    return listJobs(this, options);
  }

  async list(options) {
    return (await this.call("services/list", { descriptions: true }, options)).operations;
  }

  schema(name, options) {
    return this.call("services/schema", { name }, options);
  }

  #request(expect, name, input, options = {}) {
    const id = `${this.#prefix}-${++this.#counter}`;
    const token = options.token ?? this.#settings.token;
    const call = new Outgoing(this.#wire, id, expect, { ...options, token });
    this.#wire.calls.set(id, call);
    if (!this.#wire.open) call.stop(connectionClosed({ started: false }));
    else if (this.#askedToStop) call.stop(shuttingDown());
    else call.start(name, input);
    return call;
  }

  async shutdown(graceMs = 10_000) {
    if (!this.#refusing && this.#wire.hello) this.#wire.send("link.closing", "", {});
    this.#refusing = true;
    const timer = after(graceMs, () => this.close());
    while (this.running) await this.#wire.callEnded.wait();
    clearTimeout(timer);
    this.close();
  }

  close(cause) {
    if (!this.#wire.open) return;
    this.#wire.close();
    for (const call of [...this.#wire.calls.values()]) call.stop(connectionClosed());
    this.#resolveClosed(cause);
  }

  /** For the transport: some bytes came, and these are the bodies that they complete. */
  receive(bodies) {
    this.#wire.heartbeat.heard();
    try {
      for (const body of bodies) {
        if (!this.#wire.open) return;
        this.#dispatch(decode(body), body.length);
      }
    } catch (error) {
      this.close(error);
      if (!(error instanceof ProtocolError)) this.#settings.onError(error);
    }
  }

  #dispatch(event, size) {
    if (event?.fault && event.type.startsWith("link.")) throw new ProtocolError(event.fault);
    if (this.#wire.hello === undefined) this.#greet(event);
    if (!event) return;
    if (event.type === "link.closing") this.#askedToStop = true;
    else if (event.type === "call.requested") this.#serve(event);
    else if (event.type.startsWith("call.")) this.#wire.deliver(event, size);
  }

  #sayHello() {
    const { heartbeat, node, token } = this.#settings;
    this.#wire.send("link.hello", "", {
      version: 1,
      codecs: ["json"],
      features: ["signal"],
      heartbeat,
      limits: { frame_size: MAX_BODY },
      node,
      // A listener cannot know who has dialled, so it volunteers no secret.
      auth_token: this.#dialled ? token : undefined,
    });
  }

  #greet(event) {
    const wire = this.#wire;
    const hello = event?.type === "link.hello" ? event.payload : null;
    wire.mistakenForBase = Boolean(hello) && !this.#dialled && wire.spoken;
    if (!hello || wire.mistakenForBase) return wire.greet(null);
    if (!this.#dialled) this.#sayHello();
    wire.greet(hello);
    if (this.#refusing) wire.send("link.closing", "", {});
    wire.heartbeat.start(this.#settings.heartbeat, hello.heartbeat, {
      beat: () => wire.send("link.alive", "", {}),
      silent: () => this.close(new ProtocolError("the other end has gone silent")),
    });
  }

  #serve({ id, payload, fault }) {
    const running = this.#wire.calls.get(id);
    if (running) return running.fail(new CallError("INTERNAL", "the id of a call was reused"));
    const refusal = this.#refusal(fault);
    if (refusal) {
      // Refusals wait for nothing, so they alone could pile up behind an end that never reads.
      if (this.#wire.backlog > 2 * MAX_BODY) throw new ProtocolError("the other end does not read");
      return this.#wire.sendError(id, refusal);
    }
    const call = new Incoming(this.#wire, id, payload, this.#settings);
    this.#wire.calls.set(id, call);
    // Counted until the handler returns, so that aborts cannot be used to pile handlers up.
    this.#serving += 1;
    call.run().finally(() => (this.#serving -= 1));
  }

  #refusal(fault) {
    if (fault) return new CallError("INVALID_INPUT", fault);
    if (this.#refusing) return shuttingDown();
    if (this.#serving >= this.#settings.maxCalls) {
      return internal("overloaded", "too many calls", { limit: "maxCalls", started: false });
    }
  }
}
