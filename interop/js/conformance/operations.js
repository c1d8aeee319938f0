// The operations that the conformance runner calls. They run in a browser too.

import { CallError, Item, Registry } from "../src/index.js";

const [string, integer] = [{ type: "string" }, { type: "integer" }];
const takes = (properties, ...required) => ({ input: { type: "object", properties, required } });

const untilEnded = (signal) =>
  new Promise((resolve) =>
    signal.aborted ? resolve() : signal.addEventListener("abort", resolve),
  );

export function conformanceOperations() {
  const states = new Map();

  function state({ key = "" }) {
    if (!states.has(key)) states.set(key, { running: 0, produced: 0 });
    return states.get(key);
  }

  function fail({ code }) {
    throw new CallError(code, "as asked", { details: { asked: true } });
  }

  async function wait({ key }, { signal }) {
    state({ key }).running += 1;
    await untilEnded(signal);
    state({ key }).running -= 1;
  }

  async function* count({ to, pad = 0, then = "complete", key }, { signal }) {
    const counts = state({ key });
    counts.running += 1;
    try {
      for (let n = 0; n < to; n++) {
        counts.produced += 1;
        yield { n, pad: "x".repeat(pad) };
      }
      if (then === "fail") throw new CallError("MIDWAY", "as asked");
      if (then === "wait") await untilEnded(signal);
    } finally {
      counts.running -= 1;
    }
  }

  function report(_, { log, progress }) {
    log("working");
    progress(1, 2);
    return "done";
  }

  function* steps({ to }, { progress }) {
    for (let n = 0; n < to; n++) {
      progress(n, to);
      yield n;
    }
  }

  function* resume({ to }, { resumeFrom }) {
    for (let n = Number(resumeFrom ?? -1) + 1; n < to; n++) yield new Item(n, String(n));
  }

  const scopes = ["conformance"];
  const upTo = takes({ to: integer }, "to");
  const counting = takes({ to: integer, pad: integer, then: string, key: string }, "to");
  return new Registry()
    .query("conformance/echo", ({ value }) => value, takes({ value: {} }))
    .mutation("conformance/fail", fail, takes({ code: string }, "code"))
    .query("conformance/wait", wait, takes({ key: string }))
    .query("conformance/state", state, takes({ key: string }, "key"))
    .subscription("conformance/count", count, counting)
    .query("conformance/locked", ({ n }) => n, { ...takes({ n: integer }, "n"), scopes })
    .query("conformance/hidden", () => null, { scopes, visibility: "internal" })
    .query("conformance/report", report)
    .subscription("conformance/steps", steps, upTo)
    .subscription("conformance/resume", resume, { ...upTo, resumable: true })
    .subscription("conformance/signals", (_, { signals }) => signals, { signals: {} });
}
