// Keeping the data fresh, through a daemon's absence and a change of token.

import * as api from "./api.js";
import { set, state } from "./state.js";

const PAUSE = 1000;
const PAUSE_UNSEEN = 10000; // Its tab's title still counts the tasks that wait for a person.

let timer;
let latest = 0;

export async function refresh() {
  clearTimeout(timer);
  const turn = ++latest;
  const { window, taskState } = state;
  const outcome = await api.read(window, taskState).catch((failure) => failure);
  if (turn !== latest) return;
  if ([401, 403].includes(outcome.status)) return shutOut(outcome);
  if (outcome instanceof Error) set({ failure: outcome });
  else set({ data: { ...outcome, taskState }, failure: null, refusal: null });
  timer = setTimeout(refresh, document.hidden ? PAUSE_UNSEEN : PAUSE);
}

export function signIn(token) {
  if (!/^[!-~]+$/.test(token)) return set({ refusal: "A token is one word of ASCII." });
  api.signIn(token);
  refresh();
}

export function signOut() {
  api.signOut();
  set({ data: null, told: null });
  refresh();
}

function shutOut(failure) {
  const refusal = api.hasToken() ? "The daemon does not know that token." : null;
  api.signOut();
  set({ data: null, told: null, failure, refusal });
}
