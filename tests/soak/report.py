"""The table of counts, and whether the campaign passed."""

import re
from collections import Counter

from . import faults, ledger
from .pools import POOLS

LEAST_SUCCESS = 0.9999
MUST_BE_NONE = {
    "given twice": "slots given twice",
    "state seen": "state seen by a later holder",
    "work lost": "work lost",
    **{row: f"{row} leaked" for row in ("processes", "mounts", "cgroups", "containers")},
    "descriptors": "descriptors leaked",
    "stuck": "leases, slots and files stuck",
    "tracebacks": "tracebacks in the daemon's log",
}


def show(claims, found, struck, outages, full_disks, failed_reloads):
    """Returns the rows that missed."""
    outcomes = {each: [] for each in (ledger.SERVED, ledger.FAILED)}
    outcomes |= {each: [] for each in (ledger.DOWN, ledger.FULL, ledger.KILLED)}
    for claim in claims:
        outcomes[ledger.outcome(claim, outages, full_disks)].append(claim)
    _row("claims", len(claims))
    for name in POOLS:
        _row(f"  {name}", sum(claim.pool == name for claim in claims))
    for name in faults.DECK:
        _row(name.replace("_", " "), struck[name])
    _row("reloads that changed nothing", len(failed_reloads), failed_reloads)
    for name, those in outcomes.items():
        causes = [
            f"{each.pool}: {each.refusal}" for each in those if name != ledger.DOWN and each.refusal
        ]
        _row(f"claims: {name}", len(those), causes)
    broken = [f"{POOLS[each.pool].backend}: {each.failures[0]}" for each in claims if each.failures]
    _row("leases that failed after a good claim", len(broken), broken)
    _row("pieces of work", sum(len(claim.pieces) for claim in claims))
    for row, title in MUST_BE_NONE.items():
        _row(title, len(found[row]), found[row], as_they_are=True)
    served, failed = len(outcomes[ledger.SERVED]), len(outcomes[ledger.FAILED])
    success = served / max(1, served + failed)
    _row("success while the daemon was up", f"{success:.4%}")
    with_no_room = served / max(1, served + failed + len(outcomes[ledger.FULL]))
    _row("  counting those that found no room", f"{with_no_room:.4%}")
    misses = [title for row, title in MUST_BE_NONE.items() if found[row]]
    misses += [f"{name} never struck" for name in faults.DECK if not struck[name]]
    return misses + ["success while the daemon was up"] * (success < LEAST_SUCCESS)


def _row(title, count, details=(), as_they_are=False):
    print(f"{title:<40}{count:>10}")
    for text, times in Counter(details if as_they_are else map(_cause, details)).most_common(30):
        print(f"    {times:>5} x {text}")


def _cause(message):
    """Without the names and numbers that differ from one case to the next."""
    return re.sub(
        r"(?<![\w.])/[^\s:;,']+|\b[0-9a-f]{7,}\b|\d+",
        "_",
        " ".join(message.split()).partition(". (")[0],
    )[:260]
