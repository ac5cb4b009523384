// One chart. Its SVG is stretched to fit, and its words are HTML, so nothing has to be measured.

import { h } from "./dom.js";
import { age, clock } from "./format.js";

const SIZE = 1000;

/**
 * `lines` are [{ name, of(point) }], where `of` gives null for no value; a line's name is also its
 * class in the style sheet. `view` has the `points`, the times `from` and `to`, the point that is
 * `picked`, and `pick(time)`.
 */
export function chart({ title, lines, show, stacked, top, least = 0, empty }, view) {
  const { points, from, to, picked } = view;
  const height = (point, place) =>
    stacked ? sum(lines.slice(0, place + 1).map((line) => line.of(point))) : lines[place].of(point);
  const heights = lines.map((_, place) => points.map((point) => height(point, place)));
  const known = heights.flat().filter((value) => value !== null);
  top ??= roundUp(Math.max(least, ...known));
  const x = (time) => (((time - from) / (to - from)) * SIZE).toFixed(1);
  const y = (value) => ((1 - value / top) * SIZE).toFixed(1);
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
  const frame = { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: "none", "aria-hidden": true };
  return h("figure", { key: title, class: "chart" },
    h("figcaption", null,
      h("span", { class: "title" }, title),
      known.length > 0 && legend(lines, show, shown, stacked && !picked)),
    h("div", { class: "plot", onpointermove: point, onpointerdown: point },
      h("svg", frame,
        h("path", { class: "grid", d: `M0,0H${SIZE}M0,${SIZE / 2}H${SIZE}M0,${SIZE}H${SIZE}` }),
        lines.map(draw),
        picked && h("path", { class: "cursor", d: `M${x(picked.time)},0V${SIZE}` })),
      !known.length && h("p", null, empty)),
    known.length > 0 &&
      h("div", { class: "scale" }, [show(top), show(top / 2), 0].map((v) => h("span", null, v))),
    h("div", { class: "times" },
      h("span", null, `${age(to - from)} ago`),
      h("span", null, picked ? `at ${clock(picked.time)}` : "now")));
}

/** The latest slots have their figures above the chart, and a mean would contradict them. */
function legend(lines, show, point, isBare) {
  const item = ({ name, of }) =>
    h("span", { class: `mark ${name}`, title: name },
      lines.length > 1 && lines.length < 4 && `${name} `,
      h("b", null, show(point && of(point))));
  return !isBare && h("span", { class: "legend" }, lines.map(item));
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

/** To a number whose half is round too. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 4, 6, 8, 10].find((step) => step * power >= value * (1 - 1e-9)) * power;
}

const sum = (values) => values.reduce((a, b) => a + b, 0);
