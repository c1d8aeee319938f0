// JSON with its numbers as they were written. JavaScript's own would round 9007199254740993.

export const NUMBER = /^-?(0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?$/;

// A number that would not be written back the same is kept as its text, where the browser can.
export function parse(text) {
  return JSON.parse(text, (_, value, context) => {
    const differs = typeof value === "number" && context?.source && context.source !== String(value);
    return differs ? JSON.rawJSON(context.source) : value;
  });
}

export function kindOf(value) {
  if (value === null) return "null";
  if (JSON.isRawJSON?.(value)) return "number";
  return Array.isArray(value) ? "array" : typeof value;
}

// The same for the same value, whatever the order of its members.
export function canonical(value) {
  const sorted = (member) => Object.fromEntries(Object.entries(member).sort(([a], [b]) => (a < b ? -1 : 1)));
  return JSON.stringify(value, (_, member) => (kindOf(member) === "object" ? sorted(member) : member));
}
