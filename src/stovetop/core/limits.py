"""The decisions that span pools: sharing out `max_slots`, and which idle slot goes first."""

import math
from collections.abc import Iterable, Mapping
from typing import Generic, Protocol, TypeVar

from .table import Claim, Slot, Table


class CappedPool(Protocol):
    """What a `Capacity` needs of each pool that shares it. `PoolCore` explains the methods."""

    table: Table

    def unbuilt(self) -> Iterable[Claim]: ...

    def places_needed(self) -> int: ...

    def evict(self, slot: Slot, reason: str) -> None: ...


P = TypeVar("P", bound=CappedPool)


def clamp(declared: Mapping[str, int], cap: float) -> dict[str, int]:
    """Return sizes that add up to at most `cap`. The largest shrink first."""
    sizes: dict[str, int] = {}
    for name in sorted(declared, key=declared.__getitem__):
        sizes[name] = int(min(declared[name], cap / (len(declared) - len(sizes))))
        cap -= sizes[name]
    return {name: sizes[name] for name in declared}


class Capacity(Generic[P]):
    """Places for slots, shared by pools. A slot has one from before its build to its very end."""

    def __init__(self, max_slots: float = math.inf) -> None:
        self.max_slots = max_slots
        self.used = 0
        self.pools: list[P] = []

    def admits(self, claim: Claim | None) -> bool:
        """Return whether a build may start for `claim`, or for a refill. Older claims go first."""
        if self.max_slots == math.inf:
            return True
        started = claim.started if claim else math.inf
        ahead = sum(other.started < started for pool in self.pools for other in pool.unbuilt())
        return self.used + ahead < self.max_slots

    def admits_warm(self) -> bool:
        """Return whether a warm slot has a place, beyond those that claims and hot tiers need."""
        if self.max_slots == math.inf:
            return True
        return self.used + sum(pool.places_needed() for pool in self.pools) < self.max_slots

    def make_room(self, now: float) -> None:
        """Evict idle slots for the claims that have no place to be built in."""
        wanted = sum(1 for pool in self.pools for _ in pool.unbuilt())
        leaving = sum(len(pool.table.destroying) for pool in self.pools)
        while self.used - leaving + wanted > self.max_slots:
            if not self.evict(now, "it was evicted to stay within max_slots"):
                break
            leaving += 1

    def evict(self, now: float, reason: str) -> P | None:
        """Destroy one idle slot, if there is any, and return its pool.

        The slot with the highest age x (1 - its pool's utilization) goes: the oldest, unless it
        belongs to a pool that is in demand. A pool's warm slots go first, and staged slots last.
        """
        oldest = [(pool, slot) for pool in self.pools if (slot := pool.table.least_needed())]
        oldest = oldest or [(pool, s) for pool in self.pools for s in pool.table.staged]
        if not oldest:
            return None
        pool, slot = max(
            oldest, key=lambda pair: (now - pair[1].started) * (1 - pair[0].table.utilization())
        )
        pool.evict(slot, reason)
        return pool
