// A section, and a table that stays usable when it is long: it has a filter, and grows on request.

import { h } from "./dom.js";
import { count } from "./format.js";
import { set, state } from "./state.js";

const FIRST = 10;
const MORE = 100;

export function section(id, title, aside, ...content) {
  return h("section", { key: id, "aria-labelledby": id },
    h("header", null,
      h("h2", { id, tabindex: -1 }, title),
      h("div", { class: "aside quiet" }, aside)),
    content);
}

/** One of several. `options` are [value, label]. */
export function choice(label, options, chosen, choose) {
  const button = ([value, text]) =>
    h("button", { key: value, "aria-pressed": `${value === chosen}`, onclick: () => choose(value) },
      text);
  return h("div", { class: "choice", role: "group", "aria-label": label }, options.map(button));
}

/** `columns` are [heading, cell(row)]. `total` also counts those that the daemon did not send. */
export function table({ name, rows, total = rows.length, columns, key, text, empty }) {
  const { filter = "", limit = FIRST } = state.lists[name] ?? {};
  const change = (to) => set({ lists: { ...state.lists, [name]: { filter, limit, ...to } } });
  const wanted = filter.toLowerCase().split(/\s+/);
  const found = rows.filter((row) => {
    const all = text(row).join(" ").toLowerCase();
    return wanted.every((word) => all.includes(word));
  });
  const shown = found.slice(0, limit);
  const cells = (row) =>
    columns.map(([heading, cell]) => h("td", { "data-heading": heading }, cell(row)));
  const search = {
    type: "search",
    placeholder: "Filter",
    "aria-label": `Filter ${name}`,
    value: filter,
    oninput: (event) => change({ filter: event.target.value }),
  };
  const onclick = () => change({ limit: found.length > limit ? limit + MORE : FIRST });
  const unsent = total > rows.length ? `; the first ${count(rows.length)} can be listed here` : "";
  return h("div", { class: `card list ${name}` },
    (rows.length > FIRST || name in state.lists) &&
      h("div", { class: "tools" },
        h("input", search),
        h("span", { class: "quiet" }, `${count(shown.length)} of ${count(total)}${unsent}`),
        found.length > FIRST &&
          h("button", { onclick }, found.length > limit ? "Show more" : "Show fewer")),
    shown.length
      ? h("table", { "aria-labelledby": name },
          h("thead", null, h("tr", null, columns.map(([heading]) => h("th", null, heading)))),
          h("tbody", null, shown.map((row) => h("tr", { key: key(row) }, cells(row)))))
      : h("p", { class: "empty" }, rows.length ? "Nothing matches the filter." : empty));
}
