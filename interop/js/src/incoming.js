// A call that the other end made, from its request to its last event.

import { Balance, Inbox, SIGNAL_WINDOW } from "./credit.js";
import { aborted, CallError, internal, notFound, timedOut } from "./errors.js";
import { payloadFault, sendable } from "./events.js";
import { after, DEFAULT_TIMEOUT_MS, sleep } from "./timers.js";

const NOTICE_OVERDRAFT = 1024 * 1024;
const TURN_MS = 10;

/** An item of a resumable subscription. */
export class Item {
  constructor(value, cursor) {
    if (typeof cursor !== "string") throw new TypeError("a cursor is a string");
    this.value = value;
    this.cursor = cursor;
  }
}

export class Incoming {
  #wire;
  #id;
  #request;
  #host;
  #balance;
  #signals;
  #timer;
  #operation;
  #skipped = 0;
  #ended = false;
  #controller = new AbortController();

  /** `host` is what the link serves with: `registry`, `identify`, `onError`, `node` and `link`. */
  constructor(wire, id, request, host) {
    this.#wire = wire;
    this.#id = id;
    this.#request = request;
    this.#host = host;
    this.#balance = new Balance((wire.mistakenForBase ? null : request.window) ?? Infinity);
    this.#signals = new Inbox(SIGNAL_WINDOW, (bytes) => {
      if (wire.hello) wire.send("call.credit", id, { bytes, signals: true });
    });
    if (!request.expect) this.#signals.close();
  }

  async run() {
    this.#timer = after(this.#request.timeout_ms ?? DEFAULT_TIMEOUT_MS, () =>
      this.fail(timedOut()),
    );
    try {
      await this.#serve();
    } catch (error) {
      if (error instanceof CallError) return this.fail(error);
      // Once the call has ended, a handler that throws is only obeying its abort signal.
      if (this.#ended) return;
      this.fail(new CallError("INTERNAL", "internal error"));
      this.#host.onError(error);
    }
  }

  async #serve() {
    const { auth_token: token, peer, operationId } = this.#request;
    const { registry, identify, node } = this.#host;
    if (peer && peer !== node.id && peer !== node.name) throw notFound(operationId);
    const identity = (typeof token === "string" && (await identify(token))) || null;
    if (this.#ended) return;
    if (typeof token === "string" && !identity) throw new CallError("FORBIDDEN", "unknown token");

    const { operation, input } = registry.admit(this.#request, identity);
    this.#operation = operation;
    if (operation.spec.op_type === "subscription") {
      clearTimeout(this.#timer);
      await this.#stream(await operation.handler(input, this.#context(identity)));
      this.#finish("call.completed", {});
    } else {
      const output = await operation.handler(input, this.#context(identity));
      while (this.#wire.congested) await this.#wire.drained();
      this.#finish("call.responded", { output: sendable(output) });
    }
  }

  async #stream(items) {
    let turnEnds = performance.now() + TURN_MS;
    // Waiting at the foot of the loop means that nothing is produced without credit.
    for await (const item of items) {
      while (this.#wire.congested && !this.#ended) await this.#wire.drained();
      if (this.#ended) return;
      const { resumable } = this.#operation.spec;
      if (resumable !== item instanceof Item) {
        throw new TypeError("a resumable subscription yields Items, and no other does");
      }
      const [cursor, output] = resumable ? [item.cursor, item.value] : [undefined, item];
      this.#reportSkipped();
      this.#spend("call.responded", { cursor, output: sendable(output) });
      if (performance.now() > turnEnds) {
        // A generator that never waits would keep the event loop from reading its own abort.
        await sleep(0);
        turnEnds = performance.now() + TURN_MS;
      }
      await this.#balance.positive();
      if (this.#ended) return;
    }
  }

  #context(identity) {
    return {
      identity,
      link: this.#host.link,
      forwardedFor: this.#request.forwarded_for ?? null,
      traceparent: this.#request.traceparent ?? null,
      resumeFrom: this.#request.resume_from ?? null,
      signal: this.#controller.signal,
      signals: { [Symbol.asyncIterator]: () => ({ next: () => this.#nextSignal() }) },
      log: (message, { level = "info", data } = {}) =>
        this.#notice({ kind: "log", level, message, data }),
      progress: (done, total, message) => this.#notice({ kind: "progress", done, total, message }),
    };
  }

  async #nextSignal() {
    if (!this.#operation.checkSignal) throw new TypeError("the operation declares no signals");
    const next = await this.#signals.next();
    const fault = !next.done && this.#operation.checkSignal(next.value);
    if (fault) throw new CallError("INVALID_INPUT", `invalid signal: ${fault}`);
    return next;
  }

  #spend(type, payload) {
    this.#balance.bytes -= this.#wire.send(type, this.#id, payload);
  }

  #notice(notice) {
    const fault = payloadFault("call.notice", notice);
    if (fault) throw new TypeError(fault);
    if (this.#ended || !this.#request.notices) return;
    const unpaced = this.#balance.bytes === Infinity;
    if ((unpaced ? this.#wire.backlog : -this.#balance.bytes) >= NOTICE_OVERDRAFT) {
      this.#skipped += 1;
      return;
    }
    this.#reportSkipped();
    this.#spend("call.notice", notice);
  }

  #reportSkipped() {
    if (!this.#skipped) return;
    const message = `${this.#skipped} notices were skipped`;
    this.#skipped = 0;
    this.#spend("call.notice", { kind: "log", level: "warning", message });
  }

  receive({ type, payload, fault }, size) {
    if (type === "call.aborted") this.stop(aborted());
    else if (fault) this.fail(new CallError("INTERNAL", fault));
    else if (type === "call.credit" && !payload.signals) this.#balance.add(payload.bytes);
    else if (type === "call.signal") this.#signal(payload, size);
  }

  #signal({ end, value }, size) {
    if (end === true) this.#signals.close();
    else if (this.#operation && !this.#operation.checkSignal) this.#signals.consumed(size);
    else if (this.#signals.bytes < SIGNAL_WINDOW) this.#signals.put(value, size);
    else this.fail(internal("slow_consumer", "signals were sent without credit"));
  }

  fail(error) {
    try {
      this.#finish("call.error", error.payload, error);
    } catch {
      this.#wire.sendError(this.#id, new CallError("INTERNAL", "the error could not be sent"));
      this.stop(error);
    }
  }

  #finish(type, payload, reason) {
    if (this.#ended) return;
    this.#reportSkipped();
    this.#wire.send(type, this.#id, payload);
    this.stop(reason ?? new CallError("INTERNAL", "the call has ended"));
  }

  /** Ends the call on this side, and says nothing to the other. */
  stop(reason) {
    if (this.#ended) return;
    this.#ended = true;
    clearTimeout(this.#timer);
    this.#wire.forget(this.#id);
    this.#balance.release();
    this.#signals.discard(reason);
    this.#controller.abort(reason);
  }
}
