// Tasks that wait for a person, and the buttons that answer them.

import { change } from "./api.js";
import { h } from "./dom.js";
import { count, sentence, words } from "./format.js";
import { section } from "./lists.js";
import { refresh } from "./session.js";
import { set, state } from "./state.js";

const FIRST = 5;
const MAX_QUESTION = 100_000; // A longer one may not fit in a request.
const ANSWERS = { allow: "Allow", always: "Always allow", deny: "Deny" };
const TROUBLES = {
  needs_permission: "Its agent asks for permission",
  dirty_worktree: "Its work could not be committed",
  push_failed: "Its branch could not be pushed",
};

export function escalations({ blocked, task_counts: counts }) {
  if (!blocked.length && !state.told) return null;
  const all = state.showsAllBlocked;
  const onclick = () => set({ showsAllBlocked: !all });
  const told = h("span", { role: "status", class: state.told?.tone }, state.told?.text);
  const title = blocked.length
    ? `Waiting for you: ${count(counts.blocked)}`
    : "Nothing waits for you";
  return section("escalations", title, told,
    blocked.slice(0, all ? undefined : FIRST).map(card),
    blocked.length > FIRST &&
      h("button", { key: "all", onclick }, all ? "Show fewer" : "Show all"));
}

function card(task) {
  const isIdle = !state.changing.includes(task.id) && !state.failure;
  const button = (label, action, fields, look) => {
    // The second click of a double one would land on whatever has taken this one's place.
    const onclick = (event) => isIdle && event.detail < 2 && act(task, label, action, fields);
    return h("button", { key: label, class: look, "aria-disabled": !isIdle, onclick }, label);
  };
  const question = task.reason?.length <= MAX_QUESTION ? task.reason : null;
  const answer = (name) =>
    button(ANSWERS[name], "answer", { answer: name, question }, name === "allow" && "primary");
  const isQuestion = task.outcome === "needs_permission";
  const trouble = TROUBLES[task.outcome] ?? sentence(words(task.outcome));
  // Another question is another card, so that a key that was meant for the last cannot answer it.
  const key = `${task.id} ${task.reason}`;
  return h("article", { key, class: "card escalation", "aria-label": `Task ${task.id}` },
    h("div", null,
      h("h3", null, task.title),
      h("p", { class: "quiet" }, [trouble, task.id, task.pool].filter(Boolean).join(" · ")),
      h("pre", null, task.reason),
      !isQuestion && task.path &&
        h("p", { class: "quiet" }, "Mend that in ", h("code", null, task.path), ", then retry.")),
    h("div", { class: "actions" },
      isQuestion ? task.answers.map(answer) : button("Retry", "retry", {}, "primary"),
      button("Cancel task", "cancel", {})));
}

async function act(task, label, action, fields) {
  set({ changing: [...state.changing, task.id] });
  document.getElementById("escalations").focus({ preventScroll: true });
  let told = { text: `${label}: sent for ${task.id}.` };
  try {
    await change(task.id, action, fields);
  } catch (failure) {
    told = { text: `${label} failed: ${failure.message || "no answer came"}.`, tone: "bad" };
  }
  set({ told });
  await refresh();
  set({ changing: state.changing.filter((id) => id !== task.id) });
}
