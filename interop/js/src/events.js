// Bodies to events and back.

import { ProtocolError } from "./errors.js";
import { isObject } from "./schema.js";

const encoder = new TextEncoder();
const strict = new TextDecoder("utf-8", { fatal: true });
const lenient = new TextDecoder();

const string = (value) => typeof value === "string";
const boolean = (value) => typeof value === "boolean";
const number = Number.isFinite;
const count = (value) => Number.isInteger(value) && value >= 1 && value <= 2 ** 53;
const present = (value) => value !== undefined;
const oneOf =
  (...choices) =>
  (value) =>
    choices.includes(value);
const strings = (value) => Array.isArray(value) && value.every(string);
// Some senders write null for a member that they leave out.
const optional = (test) => (value) => value === undefined || value === null || test(value);
const misfit = (members, value) => Object.keys(members).find((key) => !members[key](value[key]));
const shaped = (members) => (value) => isObject(value) && !misfit(members, value);

const REQUEST = {
  operationId: string,
  auth_token: optional(string),
  forwarded_for: optional(shaped({ id: string })),
  expect: optional(oneOf("once", "stream")),
  timeout_ms: optional((value) => number(value) && value >= 0),
  window: optional(count),
  notices: optional(boolean),
  resume_from: optional(string),
  repeatable: optional(boolean),
  traceparent: optional(string),
  peer: optional(string),
  via: optional(strings),
  access: optional(
    shaped({ required_scopes: optional(strings), required_scopes_any: optional(strings) }),
  ),
};
const HELLO = {
  version: count,
  features: optional(strings),
  heartbeat: optional((value) => number(value) && value >= 0.05),
  limits: optional(shaped({ frame_size: optional(count) })),
  node: optional(shaped({ id: string, name: string })),
};
const LOG = {
  kind: oneOf("log"),
  level: oneOf("debug", "info", "warning", "error"),
  message: string,
  data: optional(isObject),
};
const PROGRESS = { done: number, total: optional(number), message: optional(string) };

/** The members that each type must have. Null where the payload says nothing. */
const MEMBERS = new Map([
  ["call.requested", () => REQUEST],
  ["call.responded", () => ({ output: present, cursor: optional(string) })],
  ["call.completed", null],
  ["call.error", () => ({ code: string, message: string, retryable: boolean })],
  ["call.aborted", null],
  ["call.credit", () => ({ bytes: count, signals: optional(boolean) })],
  ["call.signal", (payload) => (payload.end === true ? {} : { value: present })],
  ["call.notice", (payload) => (payload.kind === "progress" ? PROGRESS : LOG)],
  ["link.hello", () => HELLO],
  ["link.alive", null],
  ["link.closing", null],
]);

/** What is wrong with the payload of a known type, if anything. */
export function payloadFault(type, payload) {
  const members = MEMBERS.get(type);
  if (!members) return undefined;
  const key = isObject(payload) ? misfit(members(payload), payload) : "payload";
  return key && `malformed ${type}: ${key} is missing or wrong`;
}

export function encode(type, id, payload) {
  return encoder.encode(JSON.stringify({ type, id, payload }, plain));
}

function plain(key, value) {
  // `value` has been through toJSON already, which spoils a Buffer.
  if (this[key] instanceof Uint8Array) return base64(this[key]);
  if (typeof value === "number" && !number(value)) throw new TypeError(`${value} is not JSON`);
  return value;
}

/** JSON would drop these silently, and leave an event without its value. */
export function sendable(value) {
  if (typeof value === "function" || typeof value === "symbol") {
    throw new TypeError(`a ${typeof value} is not JSON`);
  }
  return value ?? null;
}

function base64(bytes) {
  let text = "";
  for (let at = 0; at < bytes.length; at += 8192) {
    text += String.fromCharCode(...bytes.subarray(at, at + 8192));
  }
  return btoa(text);
}

/**
 * Returns an event; or `{type, id, fault}` for one that ends its call; or null for one to ignore.
 * Throws ProtocolError if there is no telling which call has lost an event.
 */
export function decode(body) {
  let event;
  try {
    event = JSON.parse(strict.decode(body));
  } catch {
    event = head(body);
    return MEMBERS.has(event.type) ? { ...event, fault: "a frame is not JSON in UTF-8" } : null;
  }
  if (!isObject(event) || !string(event.type) || !string(event.id)) {
    throw new ProtocolError("a frame is not an envelope");
  }
  const { type, id, payload } = event;
  if (!MEMBERS.has(type)) return null;
  const fault = payloadFault(type, payload);
  return fault ? { type, id, fault } : { type, id, payload };
}

const MEMBER = String.raw`\s*"(type|id)"\s*:\s*"([^"\\]*)"\s*`;
const HEAD = new RegExp(String.raw`^\s*\{${MEMBER},${MEMBER}`);

function head(body) {
  const found = HEAD.exec(lenient.decode(body.subarray(0, 1024)));
  if (!found || found[1] === found[3]) throw new ProtocolError("a frame is not JSON in UTF-8");
  return { [found[1]]: found[2], [found[3]]: found[4] };
}
