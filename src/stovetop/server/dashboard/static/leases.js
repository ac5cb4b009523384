// Leases, and the worktrees that are held.

import { h } from "./dom.js";
import { age, count } from "./format.js";
import { section, table } from "./lists.js";

const code = (text) => text && h("code", null, text);

export function leases(data) {
  return section("leases", "Leases", data.lease_count > 0 && count(data.lease_count),
    table({
      name: "leases",
      rows: data.leases,
      total: data.lease_count,
      key: (lease) => lease.id,
      text: ({ id, pool, role, tier, token, branch }) => [id, pool, role, tier, token, branch],
      columns: [
        ["Lease", (lease) => code(lease.id)],
        ["Pool", (lease) => (lease.role ? `${lease.pool} as ${lease.role}` : lease.pool)],
        ["Tier", (lease) => h("span", { class: `mark ${lease.tier}` }, lease.tier)],
        ["Token", (lease) => lease.token],
        ["Branch", (lease) => code(lease.branch)],
        ["Age", (lease) => age(data.time - lease.claimed_at)],
      ],
      empty: ["Nothing is leased. ", code("stovetop claim"), " takes a slot."],
    }));
}

export function held(data) {
  const rows = data.worktrees.filter((worktree) => worktree.state === "held");
  const mayHold = data.pools.some((pool) => ["worktree", "agent"].includes(pool.backend));
  if (!rows.length && !mayHold) return null;
  const advice = ["Save the work, then run ", code("stovetop release PATH")];
  return section("held", "Held worktrees", rows.length > 0 && advice,
    table({
      name: "held",
      rows,
      key: (worktree) => worktree.path,
      text: ({ path, pool, branch, reason }) => [path, pool, branch, reason],
      columns: [
        ["Path", (worktree) => code(worktree.path)],
        ["Pool", (worktree) => worktree.pool],
        ["Branch", (worktree) => code(worktree.branch)],
        ["Reason", (worktree) => worktree.reason],
      ],
      empty: data.token
        ? "None of this token's."
        : "None. A worktree that is released with unsaved work waits here.",
    }));
}
