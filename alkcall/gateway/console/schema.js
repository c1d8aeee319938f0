// A JSON Schema as the kinds of value that it allows. It may be a stranger's, so work is bounded.

import { kindOf } from "./json.js";

const MOST_STEPS = 500;
const isObject = (value) => kindOf(value) === "object";
const listed = (value) => (Array.isArray(value) ? value : []);

// Each is a schema with no references or alternatives at its top, and with a `kind`.
export function alternatives(schema, root) {
  const found = [];
  const waiting = [[[schema], {}]];
  for (let steps = 0; waiting.length; steps++) {
    if (steps > MOST_STEPS) return [{ kind: "json" }];
    const [[part, ...rest], merged] = waiting.pop();
    if (part === undefined && !rest.length) {
      found.push(...kindsOf(merged).map((kind) => ({ ...merged, kind })));
    } else if (isObject(part)) {
      const { $ref, allOf, anyOf, oneOf, ...own } = part;
      const more = [...rest, ...listed(allOf), ...(typeof $ref === "string" ? [target($ref, root)] : [])];
      const options = listed(anyOf ?? oneOf);
      for (const option of options.length ? options.toReversed() : [{}]) {
        waiting.push([options.length ? [option, ...more] : more, merge(merged, own)]);
      }
    } else {
      waiting.push([rest, merged]);
    }
  }
  const literals = found.filter(({ kind }) => kind === "literal");
  const others = found.filter(({ kind }) => kind !== "literal");
  const values = literals.flatMap((each) => ("const" in each ? [each.const] : each.enum));
  return others.some(({ kind }) => kind === "json") || !found.length
    ? [{ kind: "json" }]
    : [...(values.length ? [{ kind: "literal", values }] : []), ...others];
}

function target(reference, root) {
  const steps = reference.split("/").slice(1);
  return reference.startsWith("#") ? steps.reduce((value, step) => value?.[step], root) ?? {} : {};
}

function merge(outer, inner) {
  const properties = { ...(isObject(outer.properties) && outer.properties), ...(isObject(inner.properties) && inner.properties) };
  return { ...outer, ...inner, properties, required: [...listed(outer.required), ...listed(inner.required)] };
}

function kindsOf(schema) {
  if ("const" in schema || listed(schema.enum).length) return ["literal"];
  const hasMembers = Object.keys(schema.properties ?? {}).length > 0;
  return [schema.type ?? (hasMembers ? "object" : "json")].flat().map((type) => {
    if (type === "object") return hasMembers || schema.additionalProperties === false ? "object" : "map";
    if (type === "array") return isObject(schema.items) && !schema.prefixItems ? "array" : "json";
    if (type === "string") return schema.contentEncoding === "base64" ? "bytes" : "string";
    return ["null", "boolean", "integer", "number"].includes(type) ? type : "json";
  });
}
