// A card for each pool: its slots now, why it is short, and its charts.

import { chart, linear, logarithmic } from "./chart.js";
import { h } from "./dom.js";
import { count, percent, plural, rate, sentence, took } from "./format.js";
import { section } from "./lists.js";
import { set, state } from "./state.js";

const LEAST_SPAN = 30;
const STATES = ["hot", "warm", "building", "leased"];
const line = (name) => ({ name, of: (point) => point[name] });

export function pools(data) {
  return section("pools", "Pools", limits(data),
    data.pools.map((pool) => card(pool, data)),
    !data.pools.length && h("p", { class: "card empty" }, "There are no pools to show."));
}

function limits({ limits: { slots, max_slots: most } }) {
  return most ? `${count(slots)} of max_slots = ${count(most)}` : plural(slots, "slot");
}

function card(pool, data) {
  const figure = (name) =>
    h("div", { key: name, class: pool[name] ? name : `${name} none` },
      h("dt", { class: STATES.includes(name) && "mark" }, name),
      h("dd", null, count(pool[name])));
  const rare = ["held", "waiting"].filter((name) => pool[name]);
  // A busy pool is filling every other moment, which must not move the page.
  const isFilling = pool.why_short === "it is filling";
  return h("article", { key: pool.name, class: "card pool", "aria-label": `Pool ${pool.name}` },
    h("header", null,
      h("div", null,
        h("h3", null, pool.name),
        isFilling && h("span", { class: "badge" }, "filling"),
        h("p", { class: "quiet" }, about(pool))),
      h("dl", { class: "figures" }, [...rare, ...STATES].map(figure))),
    charts(pool, data),
    pool.why_short && !isFilling && shortage(pool),
    pool.sizing && h("p", { class: "quiet" }, sizing(pool.sizing)),
    pool.members?.length > 0 && h("ul", { class: "members" }, pool.members.map(member)));
}

function about(pool) {
  const { size_target_declared: declared, size_target_effective: effective, claims } = pool;
  const size = declared === effective ? declared : `${effective} of ${declared}`;
  const isAuto = pool.sizing && pool.sizing.policy !== "fixed" && !pool.sizing.observe_only;
  const all = Object.values(claims).reduce((a, b) => a + b, 0);
  const parts = [
    pool.backend,
    isAuto ? `size auto: ${size}` : `size ${size}`,
    pool.build_time && `builds in ${took(pool.build_time)}`,
    all && `${percent((claims.hot + claims.warm) / all)} hits of ${plural(all, "claim")}`,
  ];
  return parts.filter(Boolean).join(" · ");
}

function shortage(pool) {
  const tone = pool.why_short.startsWith("builds are failing") ? "bad" : "warn";
  return h("p", { class: `remark ${tone}` }, h("b", null, "Short: "), pool.why_short);
}

function sizing({ policy, observe_only: observes, target, reason, confidence, would_hit: hits }) {
  const wish = `${observes ? "would want" : "wants"} ${target}`;
  const trial = hits === null ? "" : `, and would have had ${percent(hits)} hits`;
  const basis = policy === "fixed" ? "" : ` (${policy}, confidence ${percent(confidence)})`;
  return sentence(`sizing ${wish}${trial}: ${reason}${basis}`);
}

function member({ name, state, task, pressure }) {
  return h("li", { key: name },
    h("span", { class: `badge ${state}` }, state),
    h("code", null, name),
    task && ` with ${task}`,
    pressure !== null && `, context ${percent(pressure)} full`);
}

function charts(pool, data) {
  const points = pool.points.filter((point) => point.time >= data.time - data.span);
  const to = points.at(-1)?.time ?? data.time;
  const from = Math.min(points[0]?.time ?? to, to - LEAST_SPAN);
  const picked = state.cursor?.pool === pool.name ? nearest(points, state.cursor.time) : undefined;
  const pick = (time) => set({ cursor: time === undefined ? null : { pool: pool.name, time } });
  const onkeydown = (event) => {
    const last = points.length - 1;
    const at = picked ? points.indexOf(picked) : last + 1;
    const moves = { ArrowLeft: at - 1, ArrowRight: at + 1, Home: 0, End: last };
    if (event.key === "Escape") pick();
    if (!(event.key in moves) || event.altKey || event.metaKey) return;
    event.preventDefault();
    pick(points[Math.max(0, Math.min(last, moves[event.key]))]?.time);
  };
  const props = {
    key: "charts",
    class: "charts",
    role: "group",
    tabindex: 0,
    "aria-label": `Charts of ${pool.name}. The arrow keys move through time.`,
    onkeydown,
    onblur: () => pick(),
    onpointerleave: (event) => event.pointerType === "mouse" && pick(),
  };
  const view = { points, from, to, picked, pick };
  return h("div", props, kinds(pool, points).map((kind) => chart(kind, view)));
}

function kinds(pool, points) {
  const empty = "No claims in this time";
  const hits = { name: "hits", of: (point) => (point.claims ? point.hits / point.claims : null) };
  const hasForecast = points.some((point) => point.forecast !== null);
  const demand = (hasForecast ? ["demand", "forecast"] : ["demand"]).map(line);
  const latency = ["median", "p99"].map(line);
  const summary = `${count(STATES.reduce((all, name) => all + pool[name], 0))} in all`;
  const whole = (values) => linear([2, ...values]);
  return [
    { title: "Slots", lines: STATES.map(line), show: count, axis: whole, stacked: true, summary },
    { title: "Hit rate", lines: [hits], show: percent, axis: () => linear([1]), empty },
    { title: "Claim latency", lines: latency, show: took, axis: logarithmic, empty },
    { title: "Claims", lines: demand, show: rate, axis: linear },
  ];
}

function nearest(points, time) {
  const distance = (point) => Math.abs(point.time - time);
  return points.reduce((a, b) => (distance(b) < distance(a) ? b : a), points[0]);
}
