import assert from "node:assert/strict";
import test from "node:test";

import { Registry } from "../src/index.js";
import { compile } from "../src/schema.js";

test("each keyword admits and refuses", () => {
  for (const [schema, good, bad] of [
    [{ type: "integer" }, 1, 1.5],
    [{ type: ["object", "null"] }, null, []],
    [{ enum: [{ a: [1] }] }, { a: [1] }, { a: [2] }],
    [{ const: [] }, [], {}],
    [{ minimum: 1 }, 1, 0],
    [{ maximum: 1 }, "not a number", 2],
    [{ minLength: 2 }, "ab", "😀"],
    [{ maxLength: 1 }, "😀", "ab"],
    [{ minItems: 1 }, [0], []],
    [{ maxItems: 1 }, [0], [0, 0]],
    [{ anyOf: [{ type: "string" }, false] }, "", 0],
    [{ items: { type: "boolean" } }, [true], [true, 0]],
    [{ required: ["toString"] }, { toString: 0 }, {}],
    [{ properties: { a: { type: "null" } } }, { b: 1 }, { a: 1 }],
    [{ properties: { a: true }, additionalProperties: false }, { a: 1 }, { constructor: 1 }],
  ]) {
    assert.equal(compile(schema)(good), undefined, JSON.stringify(schema));
    assert.match(compile(schema)(bad) ?? "", /^\$/, JSON.stringify(schema));
  }
});

test("a keyword that would go unenforced is refused, unless a validator is given", () => {
  const options = { input: { pattern: "^a" } };
  assert.throws(() => new Registry().query("a/b", () => 1, options), /pattern/);
  const registry = new Registry({ compile: () => () => "no" }).query("a/b", () => 1, options);
  assert.throws(() => registry.admit({ operationId: "a/b" }), { code: "INVALID_INPUT" });
});

test("every kind of rule is kept, by callers and by forwarders", () => {
  const resource = { type: "job", action: "stop" };
  const registry = new Registry().query("a/b", () => 1, {
    scopes: ["a"],
    anyScope: ["b", "c"],
    resource,
  });
  const identity = { id: "x", scopes: ["a", "c"], resources: { job: ["stop"] } };
  const access = {
    required_scopes: ["a"],
    required_scopes_any: ["b"],
    resource_type: "job",
    resource_action: "stop",
  };
  const admit = (who, access) => registry.admit({ operationId: "/a/b", access }, who);
  assert.equal(admit(identity, access).operation.spec.name, "a/b");
  for (const less of [{ scopes: ["a"] }, { scopes: ["b"] }, { resources: { job: ["see"] } }]) {
    assert.throws(() => admit({ ...identity, ...less }), { code: "FORBIDDEN" });
  }
  for (const less of [
    { required_scopes: [] },
    { required_scopes_any: ["b", "d"] },
    { resource_action: "see" },
  ]) {
    assert.throws(() => admit(identity, { ...access, ...less }), { code: "NOT_FOUND" });
  }
});
