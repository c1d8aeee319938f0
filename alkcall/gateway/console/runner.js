// The chosen operation: its input, and its call as it runs.

import { byId } from "./dom.js";
import { Draft } from "./draft.js";
import { focusIn } from "./form.js";
import { addLine, clearOutput, redrawOutput } from "./output.js";
import { curl, python } from "./snippets.js";

const LONGEST_SNIPPET = 4000;

export class Runner {
  #link;
  #spec;
  #drafts = new Map();
  #call;
  #items = 0;

  // `link` is a function, since the link is replaced when it is lost.
  constructor(link) {
    this.#link = link;
    byId("form").onsubmit = (event) => this.#attempt(event, () => this.#run());
    byId("signals").onsubmit = (event) => this.#attempt(event, () => this.#signal(byId("signal").value));
    byId("end-signals").onclick = () => this.#call?.signal('{"end": true}');
    byId("stop").onclick = () => this.stop();
    byId("as-text").onchange = redrawOutput;
    byId("as-json").onchange = (event) => {
      this.#attempt(event, () => (event.target.checked ? this.#draft.showRaw() : this.#draft.showForm()));
      event.target.checked = this.#draft.isRaw;
    };
    for (const type of ["input", "click"]) byId("form").addEventListener(type, () => this.#showSnippets());
    byId("code").ontoggle = () => this.#showSnippets();
    for (const make of [curl, python]) {
      byId(`copy-${make.name}`).onclick = (event) => this.#attempt(event, () => this.#copy(make, event.target));
    }
  }

  get #draft() {
    return this.#drafts.get(this.#spec.name);
  }

  show(spec) {
    this.stop();
    this.#spec = spec;
    const older = this.#draft;
    if (older?.schemaText !== JSON.stringify(spec.input_schema)) {
      this.#drafts.set(spec.name, new Draft(spec.input_schema));
      if (older) this.#draft.takeOver(older);
    }
    byId("fields").replaceChildren(this.#draft.node);
    byId("as-json").checked = this.#draft.isRaw;
    byId("welcome").hidden = byId("mistake").hidden = true;
    byId("chosen").hidden = false;
    byId("name").textContent = spec.name;
    byId("kind").textContent = spec.resumable ? `${spec.op_type}, resumable` : spec.op_type;
    byId("description").textContent = spec.description;
    byId("as-text").checked = (spec.output_schema?.type === "string" && !spec.output_schema.contentEncoding) || spec.namespace === "models";
    this.#clear("");
    this.#showSnippets();
    focusIn(byId("form"));
  }

  stop() {
    if (this.#call) {
      this.#call.abort();
      this.#ended("stopped");
    }
  }

  #attempt(event, action) {
    if (event.type === "submit") event.preventDefault();
    byId("mistake").hidden = true;
    try {
      action();
    } catch (error) {
      Object.assign(byId("mistake"), { hidden: false, textContent: error.message });
      error.control?.focus();
    }
  }

  #showSnippets() {
    const input = byId("code").open ? this.#draft.textIfReady() ?? "{}" : undefined;
    for (const make of input === undefined ? [] : [curl, python]) {
      const text = make(this.#spec, input, this.#link().hasToken);
      byId(make.name).textContent = text.length > LONGEST_SNIPPET ? `${text.slice(0, LONGEST_SNIPPET)}…` : text;
    }
  }

  // A page that is neither on this machine nor in TLS has no `navigator.clipboard`.
  #copy(make, button) {
    const text = make(this.#spec, this.#draft.text(), this.#link().hasToken);
    const put = (event) => {
      event.clipboardData.setData("text/plain", text);
      event.preventDefault();
    };
    document.addEventListener("copy", put);
    button.textContent = document.execCommand("copy") ? "Copied" : "Select it to copy";
    document.removeEventListener("copy", put);
    setTimeout(() => (button.textContent = "Copy"), 1500);
  }

  #clear(state) {
    this.#items = 0;
    clearOutput();
    redrawOutput();
    byId("progress").hidden = true;
    byId("state").textContent = state;
  }

  #run() {
    const input = this.#draft.text();
    const streams = this.#spec.op_type === "subscription";
    this.stop();
    this.#clear("running");
    this.#call = this.#link().start(this.#spec.name, input, streams ? "stream" : "once", {
      onItem: (value) => {
        this.#items += 1;
        addLine("item", value, streams ? 0 : 2);
      },
      onNotice: (notice) => this.#notice(notice),
      onEnd: (error) => {
        if (error) addLine("bad", `${error.code}: ${error.message}`);
        this.#ended(error ? "failed" : "completed");
      },
      exact: true,
    });
    byId("stop").disabled = false;
    byId("signals").hidden = !this.#spec.signal_schema;
    byId("output").scrollIntoView({ block: "nearest" });
  }

  #signal(text) {
    JSON.parse(text);
    this.#call?.signal(`{"value": ${text}}`);
  }

  #ended(how) {
    const streams = this.#spec.op_type === "subscription";
    if (document.activeElement === byId("stop")) byId("run").focus();
    this.#call = undefined;
    byId("stop").disabled = byId("signals").hidden = true;
    byId("state").textContent = streams ? `${how} after ${this.#items} item${this.#items === 1 ? "" : "s"}` : how;
  }

  #notice({ kind, level, message, data, done, total }) {
    if (kind === "log") return addLine("log", `${level}: ${message}${data ? ` ${JSON.stringify(data)}` : ""}`);
    const [bar, caption] = byId("progress").children;
    byId("progress").hidden = false;
    if (total) Object.assign(bar, { max: total, value: done });
    else bar.removeAttribute("value");
    caption.textContent = `${done}${total ? ` of ${total}` : ""} ${message ?? ""}`;
  }
}
