// A form from an input schema. What has no simpler control is typed as JSON.

import { element } from "./dom.js";

// Returns a function that reads the input, and throws an Error that names a field at fault.
export function buildForm(container, schema) {
  const members = Object.entries(schema?.properties ?? {});
  if (!members.length && schema?.additionalProperties !== false) {
    const whole = field("input", {}, false, schema);
    container.replaceChildren(whole.label);
    return () => whole.read() ?? null;
  }
  const fields = members.map(([name, member]) => field(name, member, schema.required?.includes?.(name), schema));
  container.replaceChildren(...fields.map(({ label }) => label));
  return () => Object.fromEntries(fields.map(({ name, read }) => [name, read()]));
}

function simplified(schema, root) {
  for (let steps = 0; steps < 8 && schema; steps++) {
    const options = Array.isArray(schema.anyOf) ? schema.anyOf.filter((o) => o?.type !== "null") : [];
    if (typeof schema.$ref === "string") schema = root?.$defs?.[schema.$ref.split("/").pop()];
    else if (options.length === 1) schema = options[0];
    else if (options.length && options.every((o) => ["integer", "number"].includes(o?.type))) return { type: "number" };
    else break;
  }
  return schema ?? {};
}

function field(name, declared, required, root) {
  const schema = simplified(declared, root);
  const type = [schema.type].flat().filter((kind) => kind !== "null").join(" or ");
  const choices = Array.isArray(schema.enum) ? schema.enum : type === "boolean" ? [true, false] : null;
  const fallback = declared?.default ?? "";
  const placeholder = typeof fallback === "string" ? fallback : JSON.stringify(fallback);
  let control;
  let parse = JSON.parse;
  if (choices) {
    const options = choices.map((choice) => new Option(String(choice), JSON.stringify(choice)));
    control = element("select", {}, new Option(placeholder && `(${placeholder})`, ""), ...options);
  } else if (type === "integer" || type === "number") {
    control = element("input", { type: "number", step: type === "integer" ? "1" : "any", placeholder });
    parse = Number;
  } else if (type === "string") {
    control = element("input", { placeholder });
    parse = String;
  } else {
    control = element("textarea", { rows: type === "array" ? 1 : 3, placeholder: placeholder || "JSON", spellcheck: false });
  }
  Object.assign(control, { name: `input.${name}`, required: Boolean(required) && type !== "string" });
  const hint = schema.contentEncoding === "base64" ? "base64" : type || (choices ? "" : "JSON");
  const caption = element("span", {}, name, element("span", { className: "quiet" }, ` ${hint}${required ? ", required" : ""}`));
  const wide = control.tagName === "TEXTAREA" && control.rows > 1;
  const label = element("label", { className: wide ? "wide" : "", title: declared?.description ?? "" }, caption, control);

  function read() {
    if (control.value === "") return required ? "" : undefined;
    try {
      return parse(control.value);
    } catch {
      control.focus();
      throw new Error(`${name} is not JSON`);
    }
  }

  return { name, label, read };
}
