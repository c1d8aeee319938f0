// One operation's input, as a form or as JSON. It lasts while other operations are looked at.

import { element } from "./dom.js";
import { editorFor } from "./form.js";
import { canonical, parse } from "./json.js";
import { alternatives } from "./schema.js";

export class Draft {
  node = element("div");
  isRaw = false;
  #form;
  #raw = element("textarea", { id: "raw", rows: 8, spellcheck: false, ariaLabel: "The input, as JSON" });
  #rawAsMade;

  constructor(schema) {
    this.schemaText = JSON.stringify(schema);
    const isFree = alternatives(schema, schema).some(({ kind }) => kind === "json" || kind === "map");
    this.#form = editorFor(isFree ? {} : schema, { root: schema, path: "input", depth: 0, required: !isFree });
    this.node.append(this.#form.node);
  }

  // Throws an Error that names the field at fault, and may have its `control`.
  text() {
    if (!this.isRaw) return this.#form.text() ?? "null";
    try {
      JSON.parse(this.#raw.value);
    } catch (error) {
      throw new Error(`The input is not JSON: ${error.message}`);
    }
    return this.#raw.value;
  }

  textIfReady() {
    try {
      return this.text();
    } catch {
      return undefined;
    }
  }

  showRaw() {
    const text = this.textIfReady();
    this.#raw.value = this.#rawAsMade = text === undefined ? "{}" : JSON.stringify(parse(text), null, 2);
    this.#show(true);
  }

  // Throws, and stays as JSON, if the form would change what was typed there.
  showForm() {
    if (this.#raw.value !== this.#rawAsMade) {
      const value = parse(this.text());
      this.#form.set(value);
      this.#show(false);
      const shown = this.textIfReady();
      if (shown === undefined || canonical(parse(shown)) !== canonical(value)) {
        this.#show(true);
        throw new Error("The form cannot hold this input exactly, so it stays as JSON.");
      }
    }
    this.#show(false);
  }

  // For a schema that has changed.
  takeOver(older) {
    const text = older.isRaw ? older.#raw.value : older.textIfReady();
    if (text === undefined) return;
    this.#raw.value = text;
    this.#show(true);
    try {
      if (!older.isRaw) this.showForm();
    } catch {
      // It is all there, as JSON.
    }
  }

  #show(isRaw) {
    this.isRaw = isRaw;
    this.node.replaceChildren(isRaw ? this.#raw : this.#form.node);
  }
}
