// One chart. Its SVG is stretched to fit, and its words are HTML, so nothing has to be measured.

import { h } from "./dom.js";
import { age, clock } from "./format.js";

const SIZE = 1000;

/**
 * `lines` are [{ name, of(point) }], where `of` gives null for no value; a line's name is also its
 * class in the style sheet. `summary` stands for the legend while no point is picked. `view` has
 * the `points`, the times `from` and `to`, the point that is `picked`, and `pick(time)`.
 */
export function chart({ title, lines, show, axis, stacked, summary, empty }, view) {
  const { points, from, to, picked } = view;
  const height = (point, place) =>
    stacked ? sum(lines.slice(0, place + 1).map((line) => line.of(point))) : lines[place].of(point);
  const heights = lines.map((_, place) => points.map((point) => height(point, place)));
  const known = heights.flat().filter((value) => value !== null);
  const { marks, share } = axis(known);
  const x = (time) => (((time - from) / (to - from)) * SIZE).toFixed(1);
  const y = (value) => ((1 - share(value)) * SIZE).toFixed(1);
  const spots = heights.map((values) =>
    values.map((value, at) => (value === null ? null : `${x(points[at].time)},${y(value)}`)),
  );
  const floor = points.map((point) => `${x(point.time)},${SIZE}`);
  const draw = ({ name }, place) =>
    stacked
      ? h("path", { class: `area ${name}`, d: band(spots[place], spots[place - 1] ?? floor) })
      : [h("path", { class: `line ${name}`, d: stroke(spots[place]) }),
         h("path", { class: `dot ${name}`, d: dots(spots[place]) })];
  const shown = picked ?? points.findLast((point) => lines[0].of(point) !== null);
  const point = (event) => {
    const box = event.currentTarget.getBoundingClientRect();
    view.pick(from + ((event.clientX - box.left) / box.width) * (to - from));
  };
  const viewBox = `0 0 ${SIZE} ${SIZE}`;
  return h("figure", { key: title, class: "chart" },
    h("figcaption", null,
      h("span", { class: "title" }, title),
      h("span", { class: "legend" },
        summary && !picked ? summary : known.length > 0 && legend(lines, show, shown))),
    h("div", { class: "plot", onpointermove: point, onpointerdown: point },
      h("svg", { viewBox, preserveAspectRatio: "none", "aria-hidden": true },
        h("path", { class: "grid", d: `M0,0H${SIZE}M0,${SIZE / 2}H${SIZE}M0,${SIZE}H${SIZE}` }),
        lines.map(draw),
        picked && h("path", { class: "cursor", d: `M${x(picked.time)},0V${SIZE}` })),
      !known.length && h("p", null, empty)),
    known.length > 0 &&
      h("div", { class: "scale" }, marks.map((mark) => h("span", null, mark && show(mark)))),
    h("div", { class: "times" },
      h("span", null, `${age(to - from)} ago`),
      h("span", null, picked ? `at ${clock(picked.time)}` : "now")));
}

/** An axis from zero, to a number whose half is round too. */
export function linear(values) {
  const most = Math.max(0, ...values) || 2;
  const power = 10 ** Math.floor(Math.log10(most));
  const top = [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= most * (1 - 1e-9)) * power;
  return { marks: [top, top / 2, 0], share: (value) => value / top };
}

/** An axis for values that differ a thousandfold, as hot and cold claims do. */
export function logarithmic(values) {
  const powers = values.filter(Boolean).map(Math.log10);
  const top = Math.ceil(Math.max(-3, ...powers));
  const half = Math.ceil((top - Math.min(top - 1, ...powers)) / 2);
  const share = (value) => Math.max(0, 1 - (top - Math.log10(value)) / (2 * half));
  return { marks: [0, 1, 2].map((step) => 10 ** (top - step * half)), share };
}

/** Four names would not fit. */
function legend(lines, show, point) {
  return lines.map(({ name, of }) =>
    h("span", { class: `mark ${name}`, title: name },
      lines.length > 1 && lines.length < 4 && `${name} `,
      h("b", null, show(point && of(point)))));
}

function stroke(spots) {
  return spots.map((spot, at) => spot && (spots[at - 1] ? `L${spot}` : `M${spot}`)).join("");
}

/** A value between two gaps makes no line. */
function dots(spots) {
  const lone = spots.filter((spot, at) => spot && !spots[at - 1] && !spots[at + 1]);
  return lone.map((spot) => `M${spot}h0`).join("");
}

function band(upper, lower) {
  return upper.length ? `M${[...upper, ...[...lower].reverse()].join("L")}Z` : "";
}

const sum = (values) => values.reduce((a, b) => a + b, 0);
