// The list of operations, by namespace. Each is a link, so that it can be shared.

import { byId, element } from "./dom.js";

const MOST_LISTED = 300;
const closed = new Set(["services"]);

export const linkTo = (name) => `#${name.split("/").map(encodeURIComponent).join("/")}`;

export function linkedName() {
  try {
    return decodeURIComponent(location.hash.slice(1));
  } catch {
    return "";
  }
}

export function drawCatalogue(operations, chosen) {
  const search = byId("search").value.toLowerCase().trim();
  const groups = new Map();
  const found = operations.filter(({ name, description }) => {
    return search.split(/\s+/).every((word) => `${name} ${description}`.toLowerCase().includes(word));
  });
  for (const operation of found) {
    if (!groups.has(operation.namespace)) groups.set(operation.namespace, []);
    groups.get(operation.namespace).push(operation);
  }
  const focused = document.activeElement.closest("#catalogue a")?.hash;
  const share = Math.ceil(MOST_LISTED / Math.min(groups.size, 10));
  const sections = [...groups].slice(0, MOST_LISTED).map(([namespace, members]) => {
    const links = members.slice(0, share).map(({ name, op_type, description }) => {
      const properties = { href: linkTo(name), title: description, ariaLabel: name, ariaCurrent: name === chosen };
      const short = name.slice(namespace.length + 1) || name;
      return element("a", properties, element("span", {}, short), element("small", {}, op_type));
    });
    const more = members.length > share ? [element("p", { className: "quiet" }, `and ${members.length - share} more`)] : [];
    const summary = element("summary", {}, namespace, element("small", {}, ` ${members.length}`));
    const section = element("details", { open: Boolean(search) || !closed.has(namespace) }, summary, ...links, ...more);
    summary.onclick = () => (section.open ? closed.add(namespace) : closed.delete(namespace));
    return section;
  });
  byId("catalogue").replaceChildren(...(found.length ? sections : [element("p", { className: "quiet" }, "Nothing to show.")]));
  [...byId("catalogue").querySelectorAll("a")].find((link) => link.hash === focused)?.focus();
}
