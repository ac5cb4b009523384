// The queue of tasks.

import { h } from "./dom.js";
import { age, count, sentence, words } from "./format.js";
import { choice, section, table } from "./lists.js";
import { refresh } from "./session.js";
import { set, state } from "./state.js";

const QUEUED = ["blocked", "running", "waiting"];
const ENDED = ["done", "failed", "cancelled"];

export function tasks(data) {
  const counts = data.task_counts;
  if (!Object.keys(counts).length && !data.pools.some((pool) => pool.members)) return null;
  const total = (name) => (name ? [name] : QUEUED).reduce((n, each) => n + (counts[each] ?? 0), 0);
  const option = (name) => [name, `${sentence(name || "queue")} ${count(total(name))}`];
  const choose = (taskState) => {
    set({ taskState });
    refresh();
  };
  const hint = ["The queue is empty. ", h("code", null, "stovetop task add TITLE"), " adds one."];
  return section("tasks", "Tasks",
    choice("Tasks to list", ["", ...ENDED].map(option), state.taskState, choose),
    table({
      name: "tasks",
      rows: data.tasks,
      total: total(data.taskState),
      key: (task) => task.id,
      text: (t) => [t.id, t.title, t.state, words(t.outcome), t.reason, t.pool, t.kind, ...t.tags],
      columns: [
        ["Task", (task) => [h("div", null, task.title), h("code", { class: "quiet" }, task.id)]],
        ["State", (task) => h("span", { class: `badge ${task.state}` }, task.state)],
        ["Why", why],
        ["Pool", (task) => task.pool],
        ["Priority", (task) => task.priority],
        ["Age", (task) => age(data.time - task.created_at)],
      ],
      empty: data.taskState ? "There are none." : hint,
    }));
}

function why({ state, outcome, reason }) {
  const text = [outcome !== state && words(outcome), reason].filter(Boolean).join(": ");
  return text && h("div", { class: "brief quiet", title: text, tabindex: 0 }, text);
}
