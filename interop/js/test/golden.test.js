import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import test from "node:test";

import { ProtocolError } from "../src/errors.js";
import { decode, encode } from "../src/events.js";
import { frame, FrameReader } from "../src/frames.js";

const golden = JSON.parse(readFileSync(new URL("../../../protocol/golden.json", import.meta.url)));
const bytes = (hex) => Buffer.from(hex, "hex");
const read = (hex) => Array.from(new FrameReader().feed(bytes(hex)), decode);
const isCbor = ({ hex }) => bytes(hex)[4] >= 0xa0;
// It announces no CBOR, pieces or runs, so it is sent none.
const frames = golden.frames.filter(
  ({ codec, event }) => codec === "json" && !["link.received", "call.items"].includes(event.type),
);

for (const { name, event, hex } of frames) {
  test(`reads and writes ${name}`, () => {
    assert.deepEqual(read(hex), [event]);
    const written = encode(event.type, event.id, event.payload);
    // JavaScript has one kind of number, and writes 10.0 as 10.
    const body = bytes(hex).subarray(4).toString().replace(":10.0,", ":10,");
    assert.equal(Buffer.from(written).toString(), body);
    assert.deepEqual(read(Buffer.from(frame(written)).toString("hex")), [event]);
  });
}

test("frames may be cut anywhere", () => {
  const stream = bytes(frames.map(({ hex }) => hex).join(""));
  for (let step = 1; step < 300; step++) {
    const [reader, events] = [new FrameReader(), []];
    for (let at = 0; at < stream.length; at += step) {
      events.push(...Array.from(reader.feed(stream.subarray(at, at + step)), decode));
    }
    assert.deepEqual(
      events,
      frames.map(({ event }) => event),
    );
  }
});

test("bytes are written as base64", () => {
  const { hex } = frames.find(({ name }) => name === "bytes as base64");
  for (const output of [Uint8Array.of(255, 0), Buffer.of(255, 0)]) {
    assert.deepEqual(Buffer.from(frame(encode("call.responded", "c1", { output }))), bytes(hex));
  }
});

for (const { name, hex } of golden.ignored) {
  test(`ignores ${name}`, () => assert.deepEqual(read(hex), [null]));
}

for (const refused of golden.refused) {
  test(`refuses ${refused.name}`, () => {
    // An end that reads no CBOR cannot tell whose event it was.
    if (refused.ends === "connection" || isCbor(refused)) {
      assert.throws(() => read(refused.hex), ProtocolError);
    } else {
      const [{ type, id, fault }] = read(refused.hex);
      assert.deepEqual([type, id], [refused.event.type, refused.event.id]);
      assert.match(fault, /^malformed/);
    }
  });
}

test("broken JSON ends only its call if the type and id come first", () => {
  const { id, fault } = decode(Buffer.from('{"type":"call.responded","id":"c1","payload":{"out'));
  assert.deepEqual([id, fault], ["c1", "a frame is not JSON in UTF-8"]);
  assert.throws(() => decode(Buffer.from('{"payload":{"type":"a","id":"c1"')), ProtocolError);
});
