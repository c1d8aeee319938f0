// A call that this end made. One class serves both kinds: an answer is a stream of one item.

import { Balance, Inbox, SIGNAL_WINDOW } from "./credit.js";
import { aborted, CallError, internal, timedOut } from "./errors.js";
import { payloadFault, sendable } from "./events.js";
import { after, DEFAULT_TIMEOUT_MS } from "./timers.js";

const DEFAULT_WINDOW = 1024 * 1024;
const OVERDRAFT = 2 * 1024 * 1024;

export class Outgoing {
  /** The cursor of the last item read. */
  cursor;
  #wire;
  #id;
  #once;
  #options;
  #window;
  #inbox;
  #timer;
  #resumeReading;
  #ended = false;
  #signalBalance = new Balance(SIGNAL_WINDOW);
  #signalsEnded = false;
  #lastSignal = Promise.resolve();
  #onAbort = () => this.abort(this.#options.signal.reason);

  constructor(wire, id, expect, options) {
    this.#wire = wire;
    this.#id = id;
    this.#once = expect === "once";
    this.#options = options;
    this.#window = options.window ?? DEFAULT_WINDOW;
    this.cursor = options.resumeFrom;
    this.#inbox = new Inbox(this.#window, (bytes) => {
      if (wire.hello) wire.send("call.credit", id, { bytes });
    });
  }

  start(name, input) {
    const { signal, onNotice, timeoutMs = DEFAULT_TIMEOUT_MS, ...options } = this.#options;
    try {
      signal?.throwIfAborted();
      const request = {
        operationId: name.startsWith("/") ? name : `/${name}`,
        input: sendable(input),
        auth_token: options.token,
        expect: this.#once ? "once" : "stream",
        timeout_ms: this.#once ? timeoutMs : undefined,
        // A base end may not be sent credit, so it is not promised any.
        window: this.#wire.hello === null ? undefined : this.#window,
        notices: onNotice ? true : undefined,
        resume_from: options.resumeFrom,
        traceparent: options.traceparent,
        peer: options.peer,
        affinity: options.affinity,
      };
      const fault = payloadFault("call.requested", request);
      if (fault) throw new TypeError(fault);
      this.#wire.send("call.requested", this.#id, request);
    } catch (error) {
      return this.stop(error);
    }
    signal?.addEventListener("abort", this.#onAbort);
    if (this.#once) this.#timer = after(timeoutMs, () => this.fail(timedOut()));
  }

  receive({ type, payload, fault }, size) {
    if (fault) this.fail(new CallError("INTERNAL", fault));
    else if (type === "call.responded" || type === "call.notice") this.#take(type, payload, size);
    else if (type === "call.error")
      this.stop(new CallError(payload.code, payload.message, payload));
    else if (type === "call.aborted") this.stop(aborted());
    else if (type === "call.credit" && payload.signals) this.#signalBalance.add(payload.bytes);
    else if (type === "call.completed") {
      this.stop(this.#once ? new CallError("INVALID_OPERATION_TYPE", "a subscription") : undefined);
    }
  }

  get #full() {
    return this.#inbox.bytes > this.#window + OVERDRAFT;
  }

  #take(type, payload, size) {
    const last = this.#once && type === "call.responded";
    if (this.#full && !last && !this.#resumeReading) {
      const giveUp = () => this.fail(internal("slow_consumer", "the stream was not read in time"));
      this.#resumeReading = this.#wire.stopReading(giveUp);
      if (!this.#resumeReading) return giveUp();
    }
    this.#inbox.put({ type, payload }, size);
    if (!last) return;
    if (!this.#wire.hello) this.#wire.answeredByBase(this.#id);
    this.stop();
  }

  #readOn() {
    this.#resumeReading?.();
    this.#resumeReading = undefined;
  }

  async next() {
    try {
      for (;;) {
        const { done, value: event } = await this.#inbox.next();
        if (done) return await this.return();
        if (!this.#full) this.#readOn();
        if (event.type === "call.responded") {
          this.cursor = event.payload.cursor ?? this.cursor;
          return { done: false, value: event.payload.output };
        }
        this.#options.onNotice?.(event.payload);
      }
    } catch (error) {
      this.abort(error);
      throw error;
    }
  }

  async return() {
    this.#leave();
    return { done: true, value: undefined };
  }

  [Symbol.asyncIterator]() {
    return this;
  }

  abort(reason = new DOMException("the call was aborted", "AbortError")) {
    this.#leave(reason);
  }

  #leave(reason) {
    // The listener outlives the call on the wire, since unread items can still be abandoned.
    this.#options.signal?.removeEventListener("abort", this.#onAbort);
    this.fail(reason);
    this.#inbox.discard(reason);
  }

  send(value) {
    return this.#signal({ value });
  }

  end() {
    return this.#signal({ end: true });
  }

  /** Signals queue behind each other, so that the end mark cannot pass one that awaits credit. */
  #signal(payload) {
    if (this.#signalsEnded) return Promise.reject(new TypeError("the signals have been ended"));
    this.#signalsEnded = Boolean(payload.end);
    const sent = this.#lastSignal.then(async () => {
      await this.#wire.greeted;
      if (!payload.end) await this.#signalBalance.positive();
      if (this.#ended) return false;
      if (!this.#wire.hello?.features?.includes("signal")) {
        throw new CallError("INVALID_OPERATION_TYPE", "the other end takes no signals");
      }
      const event = payload.end ? payload : { value: sendable(payload.value) };
      this.#signalBalance.bytes -= this.#wire.send("call.signal", this.#id, event);
      return true;
    });
    this.#lastSignal = sent.catch(() => {});
    return sent;
  }

  /** Ends the call on both sides. */
  fail(error) {
    if (!this.#ended) this.#wire.send("call.aborted", this.#id, {});
    this.stop(error);
  }

  /** Ends the call on this side, and says nothing to the other. */
  stop(error) {
    if (this.#ended) return;
    this.#ended = true;
    clearTimeout(this.#timer);
    this.#wire.forget(this.#id);
    this.#readOn();
    this.#signalBalance.release();
    this.#inbox.close(error);
  }
}
