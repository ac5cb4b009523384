"""What became of each claim, and the verdicts that follow from that."""

import hashlib
import math
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from support.repos import git

from .pools import POOLS

SERVED, FAILED = "served", "failed"
DOWN, FULL, KILLED = "daemon down", "no room for a slot's record", "client killed"
_NAMES_THE_DISK = re.compile("No space left|disk is full")


@dataclass
class Claim:
    """Times are of the machine's monotonic clock, which all processes share."""

    number: int
    pool: str
    asked: float = 0
    answered: float | None = None
    refusal: str | None = None
    lease: str | None = None
    slot: str | None = None
    since: float = 0  # It had the slot at least from then,
    until: float = 0  # and until then.
    traces: list = field(default_factory=list)
    mark: str | None = None  # as it was at the end
    pieces: list = field(default_factory=list)
    failures: list = field(default_factory=list)
    is_over: bool = False

    def note(self, work=None, failure=None, **facts):
        self.pieces += [work] if work else []
        self.failures += [failure] if failure else []
        vars(self).update(facts)


@dataclass
class Span:
    start: float
    end: float = math.inf


def outcome(claim, outages, full_disks):
    def overlaps(spans):
        return any(claim.asked <= span.end and span.start <= claim.answered for span in spans)

    if claim.answered is None:
        return KILLED
    if claim.lease:
        return SERVED
    if overlaps(outages):
        return DOWN
    # The first container after a restart needs an inode, for the file by which it is found again.
    needs_room = POOLS[claim.pool].backend == "worktree" or "/containers cannot" in claim.refusal
    if needs_room and overlaps(full_disks) and _NAMES_THE_DISK.search(claim.refusal):
        return FULL
    return FAILED


def given_twice(claims):
    leases = Counter(claim.lease for claim in claims if claim.lease)
    found = [
        f"lease {lease} went to {count} claims" for lease, count in leases.items() if count > 1
    ]
    by_slot = defaultdict(list)
    for claim in sorted((each for each in claims if each.slot), key=lambda each: each.since):
        by_slot[claim.slot].append(claim)
        if claim.mark not in (None, str(claim.number)):
            found.append(f"claim {claim.number} ended with the mark {claim.mark!r}")
    for slot, holds in by_slot.items():
        longest = holds[0]
        for claim in holds[1:]:
            if claim.since < longest.until:
                found.append(f"claims {longest.number} and {claim.number} both had {slot}")
            longest = max(longest, claim, key=lambda each: each.until)
    return found


def state_seen(claims):
    return [
        f"claim {claim.number} of {claim.pool} found the {what} {whose!r}"
        for claim in claims
        for what, whose in claim.traces
    ]


def work_lost(claims, repo):
    """For when every worktree has been released, by force if need be. All is then in some ref."""
    listed = git(repo, "rev-list", "--objects", "--branches", "--glob=refs/stovetop/saved")
    stored = {line.partition(" ")[0] for line in listed.splitlines()}
    return [
        f"{piece}, of lease {claim.lease} in {claim.slot}"
        for claim in claims
        for piece in claim.pieces
        if hashlib.sha1(f"blob {len(piece)}\0{piece}".encode()).hexdigest() not in stored
    ]
