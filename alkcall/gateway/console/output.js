// What a call has sent. Lines are drawn once a frame, and only the latest are kept.

import { byId, element } from "./dom.js";
import { kindOf } from "./json.js";

const LINES_KEPT = 1000;
const LONGEST_LINE = 20000;
const MOST_IMAGES = 16;
// How each format begins, in base64. SVG is left out, since it is a document.
const SIGNATURES = { png: /^iVBORw0KGg/, jpeg: /^\/9j\//, gif: /^R0lGOD/, webp: /^UklGR.{6}XRUJQ/ };

let waiting = [];

export function clearOutput() {
  waiting = [];
  byId("output").replaceChildren();
}

// `indent` is for a whole answer. An item stays on one line.
export function addLine(className, value, indent = 0) {
  if (!waiting.length) requestAnimationFrame(draw);
  if (waiting.push({ className, value, indent }) > 2 * LINES_KEPT) waiting.splice(0, LINES_KEPT);
}

export function redrawOutput() {
  byId("output").classList.toggle("as-text", byId("as-text").checked);
  byId("output").querySelectorAll(".item").forEach(write);
}

function draw() {
  const output = byId("output");
  const atEnd = output.scrollHeight - output.scrollTop - output.clientHeight < 40;
  output.append(...waiting.splice(0).map((line) => write(element("div", line))));
  while (output.childElementCount > LINES_KEPT) output.firstChild.remove();
  if (atEnd) output.scrollTop = output.scrollHeight;
}

function imageIn(text) {
  const base64 = text.replace(/^data:image\/\w+;base64,/, "");
  const type = base64.length > 32 && Object.keys(SIGNATURES).find((name) => SIGNATURES[name].test(base64));
  return type && { type, src: `data:image/${type};base64,${base64}`, size: Math.floor(base64.length * 0.75) };
}

// The text of a token, or of a chunk of OpenAI's API.
function tokenIn(value) {
  const choice = kindOf(value) === "object" && Array.isArray(value.choices) ? value.choices[0] ?? {} : undefined;
  const text = choice ? choice.delta?.content ?? choice.text ?? "" : value?.token ?? value?.text ?? value;
  return typeof text === "string" ? text : undefined;
}

function write(line) {
  const images = [];
  function shown(_, value) {
    const image = typeof value === "string" && images.length < MOST_IMAGES && imageIn(value);
    if (!image) return value;
    images.push(element("img", { src: image.src, alt: `A ${image.type} image` }));
    return `(a ${image.type} image of ${image.size} bytes)`;
  }
  const plain = line.className !== "item" ? line.value : byId("as-text").checked ? tokenIn(line.value) : undefined;
  const text = plain === undefined ? JSON.stringify(line.value, shown, line.indent) : shown("", plain);
  line.replaceChildren(text.length > LONGEST_LINE ? `${text.slice(0, LONGEST_LINE)}… (${text.length} characters)` : text, ...images);
  return line;
}
