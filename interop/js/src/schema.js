// The common part of JSON Schema. A keyword outside it is refused when an operation is registered,
// so that no schema is published and then left unenforced.

export const isObject = (value) =>
  typeof value === "object" && value !== null && !Array.isArray(value);

const TYPES = {
  null: (value) => value === null,
  boolean: (value) => typeof value === "boolean",
  string: (value) => typeof value === "string",
  number: Number.isFinite,
  integer: Number.isInteger,
  array: Array.isArray,
  object: isObject,
};
const ANNOTATIONS = new Set(["$schema", "title", "description", "default", "examples", "format"]);

function same(a, b) {
  if (typeof a !== "object" || typeof b !== "object" || !a || !b) return a === b;
  const keys = Object.keys(a);
  return (
    Array.isArray(a) === Array.isArray(b) &&
    keys.length === Object.keys(b).length &&
    keys.every((key) => Object.hasOwn(b, key) && same(a[key], b[key]))
  );
}

function first(things, check) {
  for (const thing of things) {
    const fault = check(thing);
    if (fault) return fault;
  }
}

const rule = (test, words) => (value, path) => (test(value) ? undefined : `${path} ${words}`);
const only = (type, check) => (value, path) =>
  TYPES[type](value) ? check(value, path) : undefined;

const KEYWORDS = {
  type(names) {
    const tests = [names].flat().map((name) => TYPES[name]);
    if (tests.includes(undefined)) throw new TypeError(`unknown type in a schema: ${names}`);
    return rule((value) => tests.some((test) => test(value)), `must be of type ${names}`);
  },
  enum: (all) => rule((v) => all.some((one) => same(one, v)), `must be in ${JSON.stringify(all)}`),
  const: (one) => KEYWORDS.enum([one]),
  minimum: (n) =>
    only(
      "number",
      rule((v) => v >= n, `must be at least ${n}`),
    ),
  maximum: (n) =>
    only(
      "number",
      rule((v) => v <= n, `must be at most ${n}`),
    ),
  minLength: (n) =>
    only(
      "string",
      rule((v) => [...v].length >= n, "is too short"),
    ),
  maxLength: (n) =>
    only(
      "string",
      rule((v) => [...v].length <= n, "is too long"),
    ),
  minItems: (n) =>
    only(
      "array",
      rule((v) => v.length >= n, "is too short"),
    ),
  maxItems: (n) =>
    only(
      "array",
      rule((v) => v.length <= n, "is too long"),
    ),
  anyOf(schemas) {
    const checks = schemas.map(compile);
    return rule((value) => checks.some((check) => !check(value)), "fits no alternative");
  },
  items(schema) {
    const check = compile(schema);
    return only("array", (v, path) => first(v.keys(), (n) => check(v[n], `${path}[${n}]`)));
  },
  required: (keys) =>
    only("object", (v, path) =>
      first(keys, (key) => (Object.hasOwn(v, key) ? undefined : `${path}.${key} is missing`)),
    ),
  properties(schemas) {
    const checks = new Map(Object.entries(schemas).map(([key, each]) => [key, compile(each)]));
    return members((key) => checks.get(key));
  },
  additionalProperties(schema, { properties = {} }) {
    const check = compile(schema);
    return members((key) => (Object.hasOwn(properties, key) ? undefined : check));
  },
};

const members = (checkOf) =>
  only("object", (v, path) => first(Object.keys(v), (k) => checkOf(k)?.(v[k], `${path}.${k}`)));

/** Returns a function that says what is wrong with a value, if anything. */
export function compile(schema) {
  const checks = schema === false ? [rule(() => false, "is not allowed")] : [];
  for (const [keyword, argument] of Object.entries(schema)) {
    if (ANNOTATIONS.has(keyword)) continue;
    if (!Object.hasOwn(KEYWORDS, keyword)) {
      throw new TypeError(`the keyword ${keyword} needs a validator: give the registry a compile`);
    }
    checks.push(KEYWORDS[keyword](argument, schema));
  }
  return (value, path = "$") => first(checks, (check) => check(value, path));
}
