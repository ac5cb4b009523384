// What is shown in place of the data, to whoever has no access.

import { h } from "./dom.js";
import { sentence } from "./format.js";
import { signIn } from "./session.js";
import { state } from "./state.js";

export function gate({ status, message }) {
  if (status === 403) {
    return h("div", { class: "card gate" },
      h("h2", null, "No access"),
      h("p", { role: "alert" }, `${sentence(message)}.`));
  }
  const onsubmit = (event) => {
    event.preventDefault();
    signIn(event.target.querySelector("input").value.trim());
  };
  // It has no name, so that no submission of the form could carry it.
  const field = { id: "token", type: "password", autocomplete: "off", required: "", autofocus: "" };
  return h("form", { class: "card gate", onsubmit },
    h("h2", null, "Sign in"),
    h("label", { for: "token" }, "Token"),
    h("input", field),
    h("p", { class: "bad", role: "alert" }, state.refusal),
    h("button", { class: "primary" }, "Sign in"),
    h("p", { class: "quiet" },
      "The owner's is in the file ", h("code", null, "token"), " in the daemon's state folder. ",
      "Or run ", h("code", null, "stovetop status --web"), ", which signs in for you."));
}
