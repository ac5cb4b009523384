"""Which claim gets which slot, and what one that finds none waits for."""

import itertools
import math
from collections import Counter

from ..config.settings import PoolSettings
from ..config.units import seconds
from .builds import Builds
from .effects import Grant, Refuse
from .line import Line
from .states import State
from .stock import Stock
from .table import Claim, Slot, Tier
from .tiers import Tiers

REFILL_DELAY = 0.01


class Serving:
    def __init__(self, stock: Stock, line: Line, tiers: Tiers, past: Builds) -> None:
        self.claims = self.misses = 0  # counted as they are admitted, not when they are served
        self.served: Counter[str] = Counter(hot=0, warm=0, building=0, cold=0)
        self.quiet_until = -math.inf  # Refill waits until then.
        # How many more claims the CPUs have room for. The pool's owner sets it before a pass.
        self.allowance = math.inf
        self._stock, self._line, self._tiers, self._past = stock, line, tiers, past
        self._table = stock.table

    def configure(self, settings: PoolSettings) -> None:
        self.lease_timeout = seconds(settings.lease_timeout)
        self._max_leases = settings.max_leases or math.inf
        self._wait = seconds(settings.wait)

    @property
    def spare(self) -> int:
        """Builds that no claim counts on."""
        return max(0, len(self._stock.spare) - len(self._line.hoping))

    def take_back(self, claim: Claim) -> None:
        if claim.tier:
            self.served[claim.tier] -= 1
        claim.tier, claim.is_counted = None, True

    def count_claim(self, is_miss: bool = False) -> None:
        self.claims += 1
        self.misses += is_miss
        self._tiers.note_claim()

    def serve(self, now: float) -> None:
        line = self._line
        for claim in list(line.picking) if line.picking else ():
            self._serve_pick(claim, now)
        while line.admitted and self.allowance > 0 and (slot := self._table.oldest_hot()):
            if not (first := next((each for each in line.admitted if not each.pick), None)):
                break
            self.grant(first, slot, "warm" if slot.was_warm else "building", now)
        if line.admitted:
            self._reconsider()
        while line.queued and self.allowance > 0 and self._is_under_max_leases():
            claim, _ = line.queued.popitem(last=False)
            if not claim.is_counted:
                self.count_claim()
            # Builds compete with first requests for the processors, so while half the pool is
            # left, refill waits for a pause in the claims.
            plenty = self._table.idle > self._tiers.size // 2
            self.quiet_until = now + REFILL_DELAY if plenty else -math.inf
            if claim.pick:
                self._serve_pick(claim, now)
            elif slot := self._table.oldest_hot():
                self.grant(claim, slot, "hot", now)
            elif self._tiers.free_warm() > 0:
                line.put(claim, line.waking)
            else:
                self.misses += 1
                if self._worth_waiting(now):
                    line.put(claim, line.hoping, until=now + self._wait)
                else:
                    line.put(claim, line.cold)

    def claim_is_due(self, claim: Claim, now: float) -> None:
        is_queued = claim in self._line.queued
        is_only_held = self.allowance <= 0 and (not is_queued or self._is_under_max_leases())
        if now < claim.deadline:
            self._line.put(claim, self._line.cold)
        elif is_only_held and not claim.pick and (slot := self._table.oldest_hot()):
            if is_queued and not claim.is_counted:
                self.count_claim()
            self.grant(claim, slot, "hot" if is_queued else "building", now)
        else:
            self.refuse(Refuse(claim, "timeout"))

    def grant(self, claim: Claim, slot: Slot, tier: Tier, now: float) -> None:
        if claim.slot is slot:
            slot.unlink()
        self.withdraw(claim)
        if slot in self._stock.unchecked:
            slot.check_at = now  # It is still owed a check, should it come back unused.
        self._stock.reserve(slot, "grant")
        slot.claim, claim.slot, claim.tier = claim, slot, tier
        self.served[tier] += 1
        self.allowance -= 1
        slot.lease_timeout = self.lease_timeout
        self._stock.timers.set(slot, now + slot.lease_timeout)
        self._stock.effects.append(Grant(claim, slot))

    def refuse(self, refusal: Refuse) -> None:
        self.withdraw(refusal.claim)
        self._stock.effects.append(refusal)

    def withdraw(self, claim: Claim) -> None:
        """Take a claim out of every stage. A build that it had goes on, for whoever is next."""
        self._line.leave(claim)
        if claim.slot:
            self._stock.spare[claim.slot] = None
            claim.slot.unlink()

    def _is_under_max_leases(self) -> bool:
        return len(self._table.leased) + len(self._line.admitted) < self._max_leases

    def _serve_pick(self, claim: Claim, now: float) -> None:
        line, slot = self._line, claim.pick
        if not isinstance(slot, Slot):
            self.misses += 1
            line.put(claim, line.cold)
            if self.spare:
                del line.cold[claim]
                claim.slot, _ = self._stock.spare.popitem(last=False)
                claim.slot.claim = claim
        elif slot.state is State.HOT:
            self.grant(claim, slot, "hot", now)
        elif slot.state in (State.CHECKING, State.RESETTING):
            line.put(claim, line.picking)
        else:
            self.refuse(Refuse(claim, "taken"))

    def _reconsider(self) -> None:
        """Move claims to other stages, since what they wait for may have failed or come."""
        line = self._line
        while self._tiers.free_warm() < 0:
            line.put(next(reversed(line.waking)), line.cold)
        while (line.cold or line.hoping) and self._tiers.free_warm():
            line.put(next(iter(line.cold or line.hoping)), line.waking)
        while len(line.hoping) > len(self._stock.spare) + self._in_upkeep():
            line.put(next(iter(line.hoping)), line.cold)

    def _in_upkeep(self) -> int:
        return len(self._table.checking) + len(self._table.resetting)

    def _worth_waiting(self, now: float) -> bool:
        """Return whether a slot that nobody else hopes for should be ready within `wait`."""
        spare = self._stock.spare
        place = len(self._line.hoping) - self._in_upkeep()
        if not self._wait or place >= len(spare):
            return False
        if place < 0 or self._past.usual_time is None:
            return True
        # A build that has begun is expected sooner than a cold start, which has not.
        started = next(itertools.islice(spare, place, None)).started
        return started + self._past.usual_time <= now + self._wait
