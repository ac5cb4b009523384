// The page as a whole.

import { hasToken, isRelayed, useLink } from "./api.js";
import { h, patch } from "./dom.js";
import { escalations } from "./escalations.js";
import { clock, sentence } from "./format.js";
import { gate } from "./gate.js";
import { held, leases } from "./leases.js";
import { choice } from "./lists.js";
import { pools } from "./pools.js";
import { refresh, signOut } from "./session.js";
import { onChange, set, state } from "./state.js";
import { tasks } from "./tasks.js";

const WINDOWS = [["5m", "5 min"], ["1h", "1 h"], ["24h", "24 h"]];

function draw() {
  const { data, failure } = state;
  const isShutOut = [401, 403].includes(failure?.status);
  const isAway = failure && !isShutOut;
  const blocked = data?.task_counts.blocked;
  document.title = `${isAway ? "(offline) " : blocked ? `(${blocked}) ` : ""}stovetop`;
  patch(document.getElementById("page"), [
    top(data, isAway),
    h("div", { class: "away", role: "alert" }, isAway && away(failure, data)),
    h("main", { class: isAway && "stale" },
      isShutOut && gate(failure),
      data && [
        warnings(data).map((text) => h("p", { class: "remark warn" }, sentence(text))),
        [escalations, pools, tasks, held, leases].map((view) => view(data)),
      ]),
  ]);
}

function top(data, isAway) {
  const [tone, link] = isAway ? ["bad", "Offline"] : ["good", data && "Live"];
  const choose = (window) => {
    set({ window });
    refresh();
  };
  return h("header", { class: "top" },
    h("h1", null, h("img", { src: "dashboard/icon.svg", alt: "" }), "stovetop"),
    link && h("span", { class: `link mark ${tone}`, title: data?.daemon?.config }, link),
    data?.token && h("span", { class: "quiet" }, `as ${data.token}`),
    data &&
      h("div", { class: "controls" },
        choice("Time in the charts", WINDOWS, state.window, choose),
        hasToken() && h("button", { onclick: signOut }, "Sign out")));
}

function away({ message }, data) {
  return h("p", { class: "remark bad" },
    h("b", null, "The daemon does not answer. "),
    data && `This is how it was at ${clock(data.time)}. `,
    "The page keeps trying. ",
    message ? `${sentence(message)}.` : isRelayed() && "If status --web has ended, run it anew.");
}

function warnings({ daemon, draining }) {
  const changed = `${daemon?.config} has changed since it was loaded; \`stovetop up\` reloads it`;
  return [
    draining && "the daemon is stopping, and takes no more claims",
    daemon?.reloading ? "the daemon is reloading" : daemon?.config_changed && changed,
    ...(daemon?.warnings ?? []),
  ].filter(Boolean);
}

const start = () => useLink().then(refresh);

onChange(draw);
addEventListener("hashchange", start);
document.addEventListener("visibilitychange", () => !document.hidden && state.data && refresh());
start();
