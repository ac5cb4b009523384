// Requests to the daemon, and the secret that they carry.
//
// It is no cookie: every port of a host gets those, and a foreign page can have them sent. A token
// stays in its tab. A relay's key dies with the relay, so other tabs may share it.

const TIMEOUT = 5000;
const POINT = "time hot warm building leased demand forecast claims hits median p99".split(" ");

export class Failure extends Error {
  /** `status` is 0 if there was no answer. */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const hasToken = () => "token" in sessionStorage;
export const isRelayed = () => localStorage.getItem("key") !== null;
export const signIn = (token) => sessionStorage.setItem("token", token);
export const signOut = () => sessionStorage.removeItem("token");

/** A link from `stovetop status --web` has a code, for which its relay gives the key once. */
export async function useLink() {
  const code = location.hash.match(/^#code=([\w-]+)$/)?.[1];
  if (!code) return;
  history.replaceState(null, "", location.pathname);
  // If it has been used, this browser may have the key already. The next request will tell.
  const answer = await ask("dashboard/key", { method: "POST" }, code).catch(() => null);
  if (answer) localStorage.setItem("key", answer.key);
}

export async function read(window, state) {
  const overview = await ask("api/pools");
  const snapshot = await ask(`api/dashboard?${new URLSearchParams({ window, state })}`);
  const named = (row) => Object.fromEntries(POINT.map((name, place) => [name, row[place]]));
  const series = new Map(Object.entries(snapshot.series));
  for (const pool of overview.pools) pool.points = (series.get(pool.name) ?? []).map(named);
  return { ...overview, ...snapshot };
}

export function change(task, action, fields = {}) {
  const target = `api/tasks/${encodeURIComponent(task)}/${action}`;
  return ask(target, { method: "POST", body: JSON.stringify(fields), signal: null });
}

async function ask(target, options, secret = sessionStorage.token ?? localStorage.getItem("key")) {
  let response, answer;
  try {
    response = await fetch(target, {
      headers: secret ? { Authorization: `Bearer ${secret}` } : {},
      cache: "no-store",
      // Under the page's `no-referrer`, some browsers would give a POST the origin "null".
      referrerPolicy: "same-origin",
      signal: AbortSignal.timeout(TIMEOUT),
      ...options,
    });
    answer = await response.json();
  } catch {
    throw new Failure(0, "");
  }
  if (!response.ok) throw new Failure(response.status, answer.error?.message ?? "");
  return answer;
}
