// The chosen operation: its form, and its call as it runs.

import { byId, element } from "./dom.js";
import { buildForm } from "./form.js";

const LINES_KEPT = 1000;
const LONGEST_LINE = 20000;

export class Runner {
  #link;
  #spec;
  #read;
  #call;
  #items = 0;
  #waiting = [];

  // `link` is a function, since the link is replaced when it is lost.
  constructor(link) {
    this.#link = link;
    byId("form").onsubmit = (event) => this.#submitted(event, () => this.#run());
    byId("signals").onsubmit = (event) => {
      this.#submitted(event, () => this.#call?.signal({ value: JSON.parse(byId("signal").value) }));
    };
    byId("end-signals").onclick = () => this.#call?.signal({ end: true });
    byId("stop").onclick = () => this.stop();
    byId("as-text").onchange = ({ target }) => {
      byId("output").classList.toggle("as-text", target.checked);
      for (const line of byId("output").querySelectorAll(".item")) this.#write(line);
    };
  }

  show(spec) {
    this.stop();
    this.#spec = spec;
    this.#read = buildForm(byId("fields"), spec.input_schema);
    byId("welcome").hidden = true;
    byId("chosen").hidden = false;
    byId("name").textContent = spec.name;
    byId("kind").textContent = spec.resumable ? `${spec.op_type}, resumable` : spec.op_type;
    byId("description").textContent = spec.description;
    byId("as-text").checked = spec.output_schema?.type === "string" && !spec.output_schema.contentEncoding;
    byId("as-text").dispatchEvent(new Event("change"));
    this.#clear("");
  }

  stop() {
    if (this.#call) {
      this.#call.abort();
      this.#ended("stopped");
    }
  }

  #submitted(event, action) {
    event.preventDefault();
    try {
      action();
    } catch (error) {
      this.#add("bad", error.message);
    }
  }

  #clear(state) {
    this.#items = 0;
    this.#waiting = [];
    byId("output").replaceChildren();
    byId("progress").hidden = true;
    byId("state").textContent = state;
  }

  #run() {
    const input = this.#read();
    const streams = this.#spec.op_type === "subscription";
    this.stop();
    this.#clear("running");
    this.#call = this.#link().start(this.#spec.name, input, streams ? "stream" : "once", {
      onItem: (value) => {
        this.#items += 1;
        this.#add("item", value);
      },
      onNotice: (notice) => this.#notice(notice),
      onEnd: (error) => {
        if (error) this.#add("bad", `${error.code}: ${error.message}`);
        this.#ended(error ? "failed" : "completed");
      },
    });
    byId("stop").disabled = false;
    byId("signals").hidden = !this.#spec.signal_schema;
  }

  #ended(how) {
    const streams = this.#spec.op_type === "subscription";
    if (document.activeElement === byId("stop")) byId("run").focus();
    this.#call = undefined;
    byId("stop").disabled = byId("signals").hidden = true;
    byId("state").textContent = streams ? `${how} after ${this.#items} item${this.#items === 1 ? "" : "s"}` : how;
  }

  #notice({ kind, level, message, data, done, total }) {
    if (kind === "log") return this.#add("log", `${level}: ${message}${data ? ` ${JSON.stringify(data)}` : ""}`);
    const [bar, caption] = byId("progress").children;
    byId("progress").hidden = false;
    if (total) Object.assign(bar, { max: total, value: done });
    else bar.removeAttribute("value");
    caption.textContent = `${done}${total ? ` of ${total}` : ""} ${message ?? ""}`;
  }

  // Lines are drawn once a frame, and only the latest are kept.
  #add(className, value) {
    if (!this.#waiting.length) requestAnimationFrame(() => this.#draw());
    if (this.#waiting.push({ className, value }) > 2 * LINES_KEPT) this.#waiting.splice(0, LINES_KEPT);
  }

  #draw() {
    const output = byId("output");
    const atEnd = output.scrollHeight - output.scrollTop - output.clientHeight < 40;
    output.append(...this.#waiting.splice(0).map((line) => this.#write(element("div", line))));
    while (output.childElementCount > LINES_KEPT) output.firstChild.remove();
    if (atEnd) output.scrollTop = output.scrollHeight;
  }

  #write(line) {
    const plain = typeof line.value === "string" && (line.className !== "item" || byId("as-text").checked);
    const text = plain ? line.value : JSON.stringify(line.value, null, this.#spec.op_type === "subscription" ? 0 : 2);
    line.textContent = text.length > LONGEST_LINE ? `${text.slice(0, LONGEST_LINE)}… (${text.length} characters)` : text;
    return line;
  }
}
