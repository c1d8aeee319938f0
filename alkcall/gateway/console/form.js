// Controls for a schema. An editor has a `node`, `set(value)`, and `text()`, which gives JSON
// as text, or undefined if nothing was entered. So nothing typed passes through a number.

import { element } from "./dom.js";
import { NUMBER, kindOf } from "./json.js";
import { alternatives } from "./schema.js";

const OPEN_DEPTH = 4; // Deeper objects wait for a click, since a schema may be recursive.

// `place` has the `root` schema, and the `path`, `depth` and `required` of this value.
export function editorFor(schema, place) {
  const all = alternatives(schema, place.root);
  const options = all.length > 1 ? all.filter(({ kind }) => kind !== "null") : all;
  const isNullable = options.length < all.length;
  const isNumeric = options.every(({ kind }) => kind === "integer" || kind === "number");
  const fallback = schema?.default ?? options[0]?.default;
  const hint = fallback == null ? "" : typeof fallback === "string" ? fallback : JSON.stringify(fallback);
  const inner = { ...place, hint, required: place.required && !isNullable };
  const editor = options.length === 1 || (isNumeric && options.length) ? single(options.at(-1), inner) : union(options, inner);
  const text = editor.text;
  return { ...editor, text: () => text() ?? (place.required && isNullable ? "null" : undefined) };
}

function single(shape, place) {
  const nests = ["object", "map"].includes(shape.kind);
  const build = () => (EDITORS[shape.kind] ?? json)(shape, place);
  return nests && (!place.required || place.depth > OPEN_DEPTH) ? onDemand(build, place) : build();
}

function problem(control, place, words) {
  return Object.assign(new Error(`${place.path.replace(/^input\./, "")} ${words}`), { control });
}

const button = (label, ariaLabel, onclick) => element("button", { type: "button", className: "small", ariaLabel, onclick }, label);
const leaf = (tag, place, more) => element(tag, { name: place.path, ariaLabel: place.path, ...more });
const below = (place, step, required) => ({ root: place.root, path: place.path + step, depth: place.depth + 1, required });

function string(_, place) {
  const node = leaf("textarea", place, { rows: 1, placeholder: place.hint, spellcheck: false });
  node.onkeydown = (event) => {
    if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
    event.preventDefault();
    node.form.requestSubmit();
  };
  const text = () => (node.value || place.required ? JSON.stringify(node.value) : undefined);
  return { node, type: "string", text, set: (value) => (node.value = kindOf(value) === "string" ? value : "") };
}

function number({ kind }, place) {
  const node = leaf("input", place, { placeholder: place.hint, autocomplete: "off" });
  function text() {
    const typed = node.value.trim().replace(/^(-?)\./, "$10.");
    if (!typed && !place.required) return undefined;
    if (!NUMBER.test(typed)) throw problem(node, place, typed ? "is not a number" : "is required");
    return typed;
  }
  return { node, type: kind, text, set: (value) => (node.value = kindOf(value) === "number" ? JSON.stringify(value) : "") };
}

function choice({ kind, values = kind === "null" ? [null] : [true, false] }, place) {
  const options = values.map((value) => new Option(typeof value === "string" ? value : JSON.stringify(value), JSON.stringify(value)));
  const node = leaf("select", place);
  node.append(...(place.required ? [] : [new Option(place.hint && `(${place.hint})`, "")]), ...options);
  return { node, type: "", text: () => node.value || undefined, set: (value) => (node.value = JSON.stringify(value) ?? "") };
}

function json(_, place) {
  const node = leaf("textarea", place, { rows: 2, placeholder: place.hint || "JSON", spellcheck: false });
  function text() {
    if (!node.value.trim() && !place.required) return undefined;
    try {
      JSON.parse(node.value);
    } catch {
      throw problem(node, place, 'is not JSON; text needs "quotes"');
    }
    return node.value;
  }
  return { node, type: "JSON", wide: true, text, set: (value) => (node.value = JSON.stringify(value) ?? "") };
}

function bytes(_, place) {
  const picker = leaf("input", place, { type: "file" });
  const remark = element("small", { className: "quiet" });
  let base64;
  let isReading = false;
  picker.onchange = () => {
    const reader = new FileReader();
    const [file] = picker.files;
    [base64, isReading, remark.textContent] = [undefined, Boolean(file), ""];
    reader.onloadend = () => {
      if (picker.files[0] !== file) return;
      [base64, isReading] = [reader.result?.replace(/^data:(.*?,)?/, ""), Boolean(reader.error)];
      picker.dispatchEvent(new Event("input", { bubbles: true }));
    };
    if (file) reader.readAsDataURL(file);
  };
  function text() {
    if (isReading) throw problem(picker, place, "has not been read yet");
    if (base64 === undefined && place.required) throw problem(picker, place, "needs a file");
    return JSON.stringify(base64);
  }
  function set(value) {
    if (value === base64) return;
    [base64, picker.value] = [kindOf(value) === "string" ? value : undefined, ""];
    remark.textContent = base64 === undefined ? "" : "Given as base64 in the JSON";
  }
  return { node: element("div", { className: "stack" }, picker, remark), type: "file", wide: true, text, set, picker };
}

function object(shape, place) {
  const isOptional = ([name]) => !shape.required.includes(name);
  const members = Object.entries(shape.properties).sort((a, b) => isOptional(a) - isOptional(b)).map(([name, schema]) => {
    const required = shape.required.includes(name);
    const editor = editorFor(schema, below(place, `.${name}`, required));
    const notes = [editor.type, required && "required"].filter(Boolean).join(", ");
    const caption = element("span", {}, name, element("span", { className: "quiet" }, ` ${notes}`));
    const description = typeof schema?.description === "string" ? schema.description : "";
    const help = description ? [element("small", { className: "quiet", title: description }, description)] : [];
    const wide = editor.wide ? "wide" : editor.type === "string" ? "long" : "";
    return { name, editor, node: element("div", { className: `field ${wide}` }, caption, editor.node, ...help) };
  });
  function text() {
    const given = members.map(({ name, editor }) => [name, editor.text()]).filter(([, value]) => value !== undefined);
    return `{${given.map(([name, value]) => `${JSON.stringify(name)}: ${value}`).join(", ")}}`;
  }
  const set = (value) => members.forEach(({ name, editor }) => editor.set(Object.hasOwn(value ?? {}, name) ? value[name] : undefined));
  return { node: element("div", { className: "fields" }, ...members.map(({ node }) => node)), type: "", wide: true, text, set };
}

// Rows that can be added and removed. `build` makes the editor of one.
function rows(place, build, brackets, entries) {
  let editors = [];
  let count = 0;
  const list = element("div", { className: "stack" });
  function add() {
    const editor = build(below(place, `[${count++}]`, true));
    const remove = button("×", `Remove from ${place.path}`, () => {
      editors = editors.filter((other) => other !== editor);
      row.remove();
      adder.focus();
    });
    const row = element("div", { className: editor.wide ? "entry boxed" : "entry" }, editor.node, remove);
    editors.push(editor);
    list.append(row);
    return editor;
  }
  const adder = button("+ Add", `Add to ${place.path}`, () => focusIn(add().node));
  function set(value) {
    [editors, count] = [[], 0];
    list.replaceChildren();
    for (const entry of entries(value)) add().set(entry);
  }
  const text = () => (editors.length || place.required ? brackets[0] + editors.map((e) => e.text()).join(", ") + brackets[1] : undefined);
  return { node: element("div", { className: "stack" }, list, adder), wide: true, text, set };
}

function array(shape, place) {
  const entries = (value) => (Array.isArray(value) ? value : []);
  return { ...rows(place, (inner) => editorFor(shape.items, inner), "[]", entries), type: "list" };
}

function map(shape, place) {
  const values = kindOf(shape.additionalProperties) === "object" ? shape.additionalProperties : {};
  function pair(inner) {
    const key = element("input", { placeholder: "name", ariaLabel: `Name of ${inner.path}` });
    const editor = editorFor(values, inner);
    const set = ([name, value]) => {
      key.value = name;
      editor.set(value);
    };
    return { node: element("div", { className: "pair" }, key, editor.node), text: () => `${JSON.stringify(key.value)}: ${editor.text()}`, set };
  }
  const entries = (value) => (kindOf(value) === "object" ? Object.entries(value) : []);
  return { ...rows({ ...place, required: true }, pair, "{}", entries), type: "object" };
}

function onDemand(build, place) {
  let editor;
  const node = element("div", { className: "stack" });
  function show(isOpen) {
    editor = isOpen ? editor ?? build() : undefined;
    const toggle = isOpen ? button("×", `Leave out ${place.path}`, () => show(false)) : button("+ Set", `Set ${place.path}`, () => focusIn(show(true).node));
    node.replaceChildren(isOpen ? element("div", { className: "entry boxed" }, editor.node, toggle) : toggle);
    return editor;
  }
  show(false);
  return { node, type: "object", wide: true, text: () => editor?.text(), set: (value) => show(kindOf(value) === "object")?.set(value) };
}

const JSON_KINDS = { integer: "number", bytes: "string", map: "object" };
const LABELS = { array: "list", bytes: "file", map: "object", literal: "a choice", string: "text" };

// The members that tell objects apart, such as a message's `role`.
function tags(shape, root) {
  return Object.entries(shape.properties ?? {}).flatMap(([name, schema]) => {
    const [only, ...more] = alternatives(schema, root);
    return only.values?.length === 1 && !more.length ? [[name, only.values[0]]] : [];
  });
}

function union(options, place) {
  if (options.some(({ kind }) => kind === "bytes") && options.some(({ properties }) => properties?.filename)) return namedFile(place);
  const label = (shape) => String(tags(shape, place.root)[0]?.[1] ?? (shape.kind === "object" && shape.title ? shape.title : LABELS[shape.kind] ?? shape.kind));
  const chooser = element("select", { className: "kind", ariaLabel: `Kind of ${place.path}` }, ...options.map((shape) => new Option(label(shape))));
  const node = element("div", { className: "stack" });
  const editors = [];
  const chosen = () => (editors[chooser.selectedIndex] ??= single(options[chooser.selectedIndex], place));
  const show = () => {
    const editor = chosen();
    node.replaceChildren(chooser, editor.node);
    return editor;
  };
  function fits(shape, value) {
    if (shape.values) return shape.values.includes(value);
    const tagged = kindOf(value) !== "object" || tags(shape, place.root).every(([name, tag]) => (value[name] ?? tag) === tag);
    return (JSON_KINDS[shape.kind] ?? shape.kind) === kindOf(value) && tagged;
  }
  function set(value) {
    chooser.selectedIndex = Math.max(options.findIndex((shape) => fits(shape, value)), 0);
    show().set(value);
  }
  if (!options.length) return json({}, place);
  chooser.onchange = show;
  show();
  return { node, type: "", wide: true, text: () => chosen().text(), set };
}

// An imported service's upload, which is sent with its name and type.
function namedFile(place) {
  const inner = bytes({}, place);
  function text() {
    const [content, file] = [inner.text(), inner.picker.files[0]];
    const told = file && JSON.stringify({ filename: file.name, content_type: file.type || undefined });
    return file ? `${told.slice(0, -1)}, "content": ${content}}` : content;
  }
  return { ...inner, text, set: (value) => inner.set(value?.content ?? value) };
}

export function focusIn(node) {
  (node.matches("input, textarea, select") ? node : node.querySelector("input, textarea, select, button"))?.focus();
}

const EDITORS = { string, bytes, object, array, map, integer: number, number, boolean: choice, literal: choice, null: choice };
