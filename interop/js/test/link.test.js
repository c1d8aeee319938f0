import assert from "node:assert/strict";
import test from "node:test";

import { CallError, Registry } from "../src/index.js";
import { collect, linkToScript, pair, until } from "./support.js";

const state = (link) => link.call("conformance/state", { key: "" });
const because = (reason) => (error) => error.code === "INTERNAL" && error.details.reason === reason;
const MEGABYTE = "x".repeat(1 << 20);

test("a listener calls its dialler, on a new link and from a handler", async (t) => {
  let greeting;
  const registry = new Registry().query("a/ask", (_, { link }) => link.call("b/name"));
  const onLink = (link) => (greeting = link.call("b/name"));
  const own = new Registry().query("b/name", () => "dialler");
  const { link } = await pair(t, { registry, onLink }, { registry: own });
  assert.deepEqual([await link.call("a/ask"), await greeting], ["dialler", "dialler"]);
  assert.equal((await link.greeted).version, 1);
});

test("a generator that never waits is still stopped by its abort", async (t) => {
  const { link, server } = await pair(t);
  for await (const _ of link.subscribe("conformance/count", { to: 2 ** 50 }, { window: 2 ** 50 })) {
    break;
  }
  await until(async () => (await state(link)).running === 0);
  assert.deepEqual(
    [link, ...server.links].map((each) => each.running),
    [0, 0],
  );
});

test("a token gives an identity, and an unknown one is refused", async (t) => {
  const identify = async (token) =>
    token === "good" ? { id: "a", scopes: ["conformance"] } : null;
  const { link } = await pair(t, { identify }, { token: "good" });
  assert.equal(await link.call("conformance/locked", { n: 1 }), 1);
  await assert.rejects(link.call("conformance/echo", {}, { token: "bad" }), { code: "FORBIDDEN" });
});

test("a handler's bug is reported at home and not to the caller", async (t) => {
  const errors = [];
  const registry = new Registry()
    .query("a/throws", () => Promise.reject(new Error("secret")))
    .query("a/nan", () => NaN)
    .query("a/details", () => Promise.reject(new CallError("X", "", { details: 1n })));
  const { link } = await pair(t, { registry, onError: (error) => errors.push(error.message) });
  for (const name of ["a/throws", "a/nan"]) {
    await assert.rejects(link.call(name), { code: "INTERNAL", message: "internal error" });
  }
  await assert.rejects(link.call("a/details"), { code: "INTERNAL" });
  assert.deepEqual(errors, ["secret", "NaN is not JSON"]);
});

test("calls past the limit are refused as not started", async (t) => {
  const { link } = await pair(t, { maxCalls: 1 });
  await link.subscribe("conformance/count", { to: 1, then: "wait" }).next();
  const details = { reason: "overloaded", limit: "maxCalls", started: false };
  await assert.rejects(link.call("conformance/echo"), { details, retryable: true });
});

test("a shutdown lets a running call finish, and starts no other", async (t) => {
  const { link, server } = await pair(t);
  const stream = link.subscribe("conformance/signals");
  await stream.send(1);
  await stream.next();
  const closed = server.close();
  // The first crosses link.closing, and the second is never sent.
  await assert.rejects(link.call("conformance/echo"), because("shutting_down"));
  const second = link.call("conformance/echo");
  assert.equal(link.running, 1);
  await assert.rejects(second, because("shutting_down"));
  stream.send(2);
  stream.end();
  assert.deepEqual(await collect(stream), [2]);
  await closed;
});

test("a lost link fails a stream after the items that came", async (t) => {
  const { link, peer } = await linkToScript(t, {});
  const stream = link.subscribe("a/b");
  peer.send("call.responded", (await peer.next()).id, { output: 1 });
  peer.socket.end();
  await link.closed;
  assert.equal((await stream.next()).value, 1);
  await assert.rejects(stream.next(), { code: "INTERNAL", message: "connection closed" });
  await assert.rejects(link.call("a/b"), because("connection_closed"));
});

test("a deadline holds even if the other end ignores it", async (t) => {
  const { link, peer } = await linkToScript(t, {});
  await assert.rejects(link.call("a/b", null, { timeoutMs: 10 }), { code: "TIMEOUT" });
  assert.equal((await peer.next()).payload.timeout_ms, 10);
  assert.equal((await peer.next()).type, "call.aborted");
});

test("an idle link sends heartbeats", async (t) => {
  const { peer } = await linkToScript(t, {}, { heartbeat: 0.05 });
  assert.equal((await peer.next()).type, "link.alive");
});

test("an end that promised heartbeats and falls silent is dropped", async (t) => {
  const { link } = await linkToScript(t, { heartbeat: 0.05 }, { heartbeat: 0.05 });
  assert.match((await link.closed).message, /silent/);
});

test("a stream that ignores its credit is aborted, and never looks complete", async (t) => {
  const { link, peer } = await linkToScript(t, {});
  const stream = link.subscribe("a/b", null, { window: 1 });
  const { id } = await peer.next();
  for (let n = 0; n < 4; n++) peer.send("call.responded", id, { output: MEGABYTE });
  peer.send("call.completed", id);
  assert.equal((await peer.next()).type, "call.aborted");
  await assert.rejects(collect(stream), because("slow_consumer"));
});

test("a base end is sent no additions, and its socket paces it", async (t) => {
  const { link, peer } = await linkToScript(t, null);
  const stream = link.subscribe("a/b", null, { window: 1 });
  const { id } = await peer.next();
  for (let n = 0; n < 8; n++) peer.send("call.responded", id, { output: MEGABYTE });
  peer.send("call.completed", id);
  await assert.rejects(stream.send(1), { code: "INVALID_OPERATION_TYPE" });
  assert.equal((await collect(stream)).length, 8);
  link.subscribe("a/next");
  const { type, payload } = await peer.next();
  assert.deepEqual([type, payload.window], ["call.requested", undefined]);
});

test("an unread stream from a base end is given up, and the link goes on", async (t) => {
  const { link, peer } = await linkToScript(t, null, { stallMs: 20 });
  const [stream, answer] = [link.subscribe("a/b", null, { window: 1 }), link.call("a/c")];
  const [first, second] = [await peer.next(), await peer.next()];
  for (let n = 0; n < 6; n++) peer.send("call.responded", first.id, { output: MEGABYTE });
  peer.send("call.responded", second.id, { output: "through" });
  assert.equal(await answer, "through");
  await assert.rejects(collect(stream), because("slow_consumer"));
});

test("a base end's stream that was taken for an answer is aborted", async (t) => {
  const { link, peer } = await linkToScript(t, null);
  const answer = link.call("a/b");
  const { id } = await peer.next();
  for (const output of [1, 2]) peer.send("call.responded", id, { output });
  assert.equal(await answer, 1);
  assert.deepEqual(await peer.next(), { type: "call.aborted", id, payload: {} });
});

test("signals wait for credit, and the end mark waits behind them", async (t) => {
  const { link, peer } = await linkToScript(t, { features: ["signal"] });
  const stream = link.subscribe("a/b");
  const { id } = await peer.next();
  await stream.send(MEGABYTE);
  const rest = Promise.all([stream.send(2), stream.end()]);
  await peer.next();
  link.subscribe("a/marker");
  assert.equal((await peer.next()).type, "call.requested");
  peer.send("call.credit", id, { bytes: 1 << 20, signals: true });
  assert.deepEqual(await rest, [true, true]);
  const payloads = [(await peer.next()).payload, (await peer.next()).payload];
  assert.deepEqual(payloads, [{ value: 2 }, { end: true }]);
});

test("signals sent without credit end their call", async (t) => {
  const registry = new Registry().subscription("a/deaf", () => new Promise(() => {}), {
    signals: {},
  });
  const { peer } = await linkToScript(t, {}, { registry });
  peer.send("call.requested", "c", { operationId: "a/deaf", expect: "stream" });
  for (let n = 0; n < 2; n++) peer.send("call.signal", "c", { value: MEGABYTE });
  assert.equal((await peer.next()).payload.details.reason, "slow_consumer");
});

test("notices past the overdraft are skipped and counted", async (t) => {
  const registry = new Registry().query("a/noisy", (_, { log }) => {
    for (let n = 0; n < 5; n++) log(MEGABYTE.slice(400_000));
  });
  const { peer } = await linkToScript(t, {}, { registry });
  peer.send("call.requested", "c", { operationId: "a/noisy", window: 1, notices: true });
  const events = [await peer.next(), await peer.next(), await peer.next(), await peer.next()];
  assert.deepEqual(
    events.map(({ payload }) => payload.level),
    ["info", "info", "warning", undefined],
  );
  assert.equal(events[2].payload.message, "3 notices were skipped");
});
