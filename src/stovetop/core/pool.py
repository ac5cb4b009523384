"""Every decision of one pool.

The caller reports what happened (`claim`, `ready`, `died`...), then calls `decide`, which compares
what is wanted with what there is and returns the effects that close the gap. It calls `decide`
again at `next_due()`. A pass can be repeated at any time and does no harm.

`line` has the claims that wait, `stock` the slots, `serving` which gets which, and `tiers` the
balance of hot and warm.

A new template comes in two steps. After `stage`, its slots are built beside the old ones, which go
on serving. After `commit`, only new ones are served.
"""

import itertools
import math
import operator
import random
from collections.abc import Iterable

from ..config.settings import PoolSettings
from ..config.units import show_seconds
from .builds import MIN_BACKOFF, Builds
from .effects import Effect, Refuse, Reset
from .limits import Capacity
from .line import Line
from .serving import Serving
from .states import State
from .stats import SizingStats, Stats
from .stock import ENDED, Stock
from .table import Claim, Slot
from .tiers import Tiers

ADOPTED = -1  # the generation of a slot that this pool did not build
_CLOSED, _OUTDATED = "the pool was closed", "its template changed"
_ASK_AGAIN = 0.01  # for an allowance, while claims are held back
_START = operator.attrgetter("started")


class PoolCore:
    def __init__(
        self, settings: PoolSettings, rng: random.Random, capacity: "Capacity[PoolCore]"
    ) -> None:
        self._stock, self._line = Stock(rng, capacity), Line()
        self.table = self._stock.table
        self.tiers = Tiers(self._stock, self._line, settings)
        self._past = Builds(rng)
        self.serving = Serving(self._stock, self._line, self.tiers, self._past)
        self.closed = False
        self.generation = 0
        self.staging: int | None = None  # the generation that is being staged
        # Its first build waits its turn as a claim does, so that a busy pool cannot put it off.
        self.trial: Claim | None = None
        self.evictions = 0
        self.offered = 0  # slots that other replicas made, and that no build has yet gone for
        self.lacks_room = False  # whether the last pass left a build undone for `max_slots`
        self.configure(settings)
        self._capacity = capacity
        self._generations = itertools.count(1)
        capacity.pools.append(self)

        self._proven = False  # whether the staged template has built
        self._refill_at = math.inf  # when a refill that is being held back may start

    # What the pool's owner does

    def configure(self, settings: PoolSettings) -> None:
        """Apply all settings but the sizes. Slots and leases keep the lifetimes that they have."""
        self._reuses = settings.reuse != "never"
        self._is_sticky = settings.reuse == "sticky"
        self._max_reuses = math.inf if settings.max_reuses is None else settings.max_reuses
        self._max_builds = settings.max_builds
        self.serving.configure(settings)
        self._stock.configure(settings)
        self.tiers.configure(settings)

    def evict(self, slot: Slot, reason: str) -> None:
        assert slot.state is not State.LEASED
        self.evictions += 1
        self._stock.destroy(slot, reason)

    def stage(self, now: float) -> int:
        self.unstage()
        self.staging, self.trial = next(self._generations), Claim(now, math.inf)
        return self.staging

    def is_staged(self) -> bool:
        """Return whether the template has built, and `commit` would leave as many slots hot."""
        return self._proven and len(self.table.staged) >= self._to_stage()

    def unstage(self) -> None:
        self.staging, self.trial, self._proven = None, None, False
        for slot in list(self._stock.staged):
            self._stock.destroy(slot, "its template did not come into force")

    def commit(self, now: float) -> None:
        assert self.staging is not None
        self.generation, staged, self._stock.staged = self.staging, self._stock.staged, {}
        self.unstage()
        self._past.forgive()
        self.offered = 0
        for slot in self._stock.unleased():
            if slot not in staged:
                self._give_up(slot, _OUTDATED)
        for slot in staged:
            if slot.state is State.STAGED:
                self.table.move(slot, "ready")
                self.tiers.park(slot, now)
            else:
                self._stock.spare[slot] = None

    def drain(self) -> None:
        """Serve no further claim, and destroy every slot that is not leased."""
        self.closed = True
        self.unstage()
        for claim in [*self._line.admitted, *self._line.queued]:
            self.serving.refuse(Refuse(claim, "closed"))
        for slot in self._stock.unleased():
            self._stock.destroy(slot, _CLOSED)

    def close(self) -> None:
        self.drain()
        for slot in list(self.table.leased):
            self._stock.destroy(slot, _CLOSED)

    # What holders do

    def claim(self, claim: Claim) -> None:
        if self.closed:
            self._stock.effects.append(Refuse(claim, "closed"))
        else:
            self._line.join(claim)

    def cancel(self, claim: Claim, now: float) -> None:
        """Withdraw a claim whose claimant has gone without touching any slot that it got."""
        slot = claim.slot
        if not slot or slot.state is not State.LEASED:
            self.serving.withdraw(claim)
        elif self.closed or slot.generation != self.generation:
            self._stock.destroy(slot, _CLOSED if self.closed else _OUTDATED)
        else:
            slot.unlink()
            self.table.move(slot, "unused")
            self.tiers.park(slot, now)

    def release(self, slot: Slot, reason: str, can_reset: bool = False, warm: bool = False) -> None:
        """Reset or destroy a released slot. With `warm`, one that is reset is then paused."""
        if slot.state is State.RESETTING:
            return
        wanted = self._reuses and (warm or self.tiers.takes_back())
        current = slot.generation == self.generation and not slot.outdated
        if not (can_reset and wanted and current and slot.state is State.LEASED) or self.closed:
            self._stock.destroy(slot, reason)
        elif slot.reuses >= self._max_reuses:
            self._stock.destroy(slot, f"{reason}, and had reached its max_reuses")
        else:
            slot.reuses += 1
            slot.unlink()
            self._stock.reserve(slot, "reset")
            self._stock.effects.append(Reset(slot, reason, self._is_sticky))
            if warm:
                self._stock.for_warm[slot] = None
                # Else it would be woken to take its own place.
                self.serving.quiet_until = -math.inf

    def adopt(self, claim: Claim, generation: int = ADOPTED) -> Slot:
        """Add a slot for a lease that another process granted, at `claim.started`."""
        slot = claim.slot = Slot(claim.started, generation, State.LEASED, claim)
        slot.lease_timeout = self.serving.lease_timeout
        self._stock.timers.set(slot, claim.started + slot.lease_timeout)
        return self._stock.add(slot)

    def reclaim(self, claim: Claim) -> None:
        """Put `claim` first in line again, since its slot was dead before its first use."""
        self.serving.take_back(claim)
        self.claim(claim)
        if not self.closed:
            self._line.queued.move_to_end(claim, last=False)

    # What backends report. News of a slot that is already being destroyed is ignored.

    def built(self, slot: Slot) -> None:
        if slot.state is State.BUILDING:
            self.table.move(slot, "built")

    def ready(self, slot: Slot, now: float, was_found: bool = False) -> None:
        """Put a ready slot to use. One that `was_found` ran already, so was only resumed."""
        stock, was = self._stock, slot.state
        if was in ENDED:
            return
        if is_new := was is State.WARMING:
            if not was_found:
                self._past.took(now - slot.started)
            stock.spare.pop(slot, None)
            slot.born = now
        if is_new or was is State.RESETTING:
            stock.set_lifetime(slot)
        stock.set_next_check(slot, now)
        if slot in stock.staged:
            self.table.move(slot, "stage")
            self._proven = True
            return
        if is_new:
            self._past.forgive()
        self.table.move(slot, "ready")
        slot.was_warm = was is State.RESUMING
        if slot.claim:
            self.serving.grant(slot.claim, slot, "warm" if was_found else "cold", now)
        elif stock.for_warm.pop(slot, False) is None and not self._line:
            self.tiers.pause(slot)
        elif was is State.RESETTING:
            self.tiers.park_again(slot, now)
        elif was is State.CHECKING and self.table.idle - len(stock.retiring) <= self.tiers.size:
            stock.schedule(slot, now)
        else:
            self.tiers.park(slot, now)

    def paused(self, slot: Slot, now: float) -> None:
        if slot.state not in ENDED:
            self._past.failed_pauses = 0
            self.tiers.paused(slot, now)

    def failed(self, slot: Slot, error: str, now: float) -> None:
        if slot.state in ENDED:
            return
        self._past.failures += 1
        if slot.state is State.PAUSING:
            self._past.could_not_pause(error, now)
            self._stock.destroy(slot, error)
            return
        if slot in self._stock.staged:
            self._stock.destroy(slot, "its build failed")
            self.unstage()
            return
        self._past.back_off(error, now)
        if slot.claim:
            self.serving.refuse(Refuse(slot.claim, "build"))
        self._stock.destroy(slot, "its build failed")

    def died(self, slot: Slot, cause: str, now: float) -> None:
        if slot.state in (State.HOT, State.CHECKING, State.WARM):
            self._past.slow_down(now)
        self._stock.destroy(slot, cause)

    def taken(self, slot: Slot, reason: str) -> None:
        """Give up a slot that another replica has taken, whatever state it is in here."""
        if slot in self._stock.staged and not self._proven:
            self.trial = Claim(slot.started, math.inf)
        self._give_up(slot, reason)

    def stale(self, slot: Slot) -> None:
        if slot.state is State.HOT:
            self._stock.unchecked[slot] = None

    def rebuilding(self, slot: Slot) -> None:
        """Stop counting a slot as hot, or its claim as a hit, since a part of its build repeats."""
        if slot.state is State.CHECKING:
            self._stock.reserve(slot, "reset")
        elif slot.state is State.LEASED and slot.claim and slot.claim.tier == "hot":
            slot.claim.tier = "building"
            self.serving.served.update(hot=-1, building=1)

    def outdated(self, slot: Slot, now: float) -> None:
        """Retire a slot that a new build would differ from. A hot one serves until replaced."""
        slot.outdated, slot.retire_at = True, -math.inf
        if slot.state in (State.HOT, State.CHECKING, State.WARM):
            self._stock.timers.set(slot, now)

    def destroyed(self, slot: Slot) -> None:
        self._stock.remove(slot, "destroyed")

    def held(self, slot: Slot) -> None:
        self._stock.remove(slot, "hold")

    # Decisions

    def decide(self, now: float) -> list[Effect]:
        # Slots expire before claims are served, and claims after, so that a claim which cannot
        # wait at all still gets a hot slot.
        stock, line, tiers = self._stock, self._line, self.tiers
        tiers.restart_idle_clocks(now)
        while slot := stock.timers.pop_due(now):
            self._slot_is_due(slot, now)
        if line.queued or line.admitted:
            self.serving.serve(now)
            while claim := line.timers.pop_due(now):
                self.serving.claim_is_due(claim, now)
                self.serving.serve(now)
        self._refill_at, self.lacks_room = math.inf, False
        if not self.closed:
            if tiers.warm_size:
                tiers.demote()
            if line.waking:
                tiers.wake()
            if line.cold or self.staging:
                self._build(now)
            self._refill(now)
            if self.serving.allowance <= 0 and line:
                self._refill_at = min(self._refill_at, now + _ASK_AGAIN)
            if stock.unchecked:
                stock.start_checks()
        return self.take_effects()

    def take_effects(self) -> list[Effect]:
        effects, self._stock.effects = self._stock.effects, []
        return effects

    def next_due(self) -> float:
        """Return when `decide` must be called again, if nothing happens before."""
        return min(self._stock.timers.next_due(), self._line.timers.next_due(), self._refill_at)

    @property
    def build_time(self) -> float | None:
        return self._past.usual_time

    @property
    def retry_at(self) -> float:
        """Until then builds are backing off."""
        return self._past.retry_at

    @property
    def waiting(self) -> int:
        return len(self._line)

    @property
    def claims(self) -> int:
        return self.serving.claims

    @property
    def misses(self) -> int:
        return self.serving.misses

    def unpicked(self) -> int:
        """Count the leases, and the claims that will soon have one, that picked no slot."""
        claims = (*(slot.claim for slot in self.table.leased), *self._line.admitted)
        return sum(not (claim and claim.pick) for claim in claims)

    def is_held_back(self, size: int) -> bool:
        """Return whether failing builds or limits keep the pool from `size` slots in all."""
        is_clamped = self.tiers.size + self.tiers.warm_size < size
        return is_clamped or self.lacks_room or self._past.backoff > 2 * MIN_BACKOFF

    def cannot_pause(self) -> bool:
        return self._past.failed_pauses > 2

    def unbuilt(self) -> Iterable[Claim]:
        """Return the claims whose builds would start now, if `max_slots` allowed."""
        claims = itertools.chain([self.trial] if self.trial else [], self._line.cold)
        return itertools.islice(claims, max(0, self._max_builds - self._stock.builds()))

    def places_needed(self) -> int:
        """Count the places that claims and the hot tier need, beyond the builds that have begun."""
        for_hot = self.tiers.shortfalls()[1] + len(self._line.hoping) - len(self._stock.spare)
        return 0 if self.closed else max(0, for_hot) + sum(1 for _ in self.unbuilt())

    def stats(
        self, limits: dict[str, str], held: int = 0, sizing: SizingStats | None = None
    ) -> Stats:
        return Stats(
            size=self.tiers.size,
            hot=self.table.idle,
            warm=len(self.table.warm),
            building=self._stock.builds(),
            leased=len(self.table.leased),
            held=held,
            waiting=self.waiting,
            claims=dict(self.serving.served),
            build_failures=self._past.failures,
            build_time=self._past.usual_time,
            last_error=self._past.last_error,
            limits=limits,
            sizing=sizing,
        )

    def _build(self, now: float) -> None:
        """Start builds for claims, and for a template that is being staged."""
        stock = self._stock
        while (claim := min(self.unbuilt(), key=_START, default=None)) and self._may_build(claim):
            if self.staging and claim is self.trial:
                self.trial = None
                stock.staged[stock.build(Slot(now, self.staging))] = None
            elif self.serving.allowance <= 0:
                break
            else:
                del self._line.cold[claim]
                claim.slot = stock.build(Slot(now, self.generation, claim=claim))
        # No old slot gives way to a template that has yet to build.
        most = self._to_stage() if self._proven else 0
        while self.staging and len(stock.staged) < most and stock.builds() < self._max_builds:
            if not self._may_build(None):
                self._give_way(self.table.least_needed())
                break
            stock.staged[stock.build(Slot(now, self.staging))] = None

    def _refill(self, now: float) -> None:
        stock = self._stock
        if now < self.serving.quiet_until:
            self._refill_at = self.serving.quiet_until
            return
        if self.table.warm:
            self.tiers.promote()
        if now < self._past.retry_at:
            self._refill_at = self._past.retry_at
            return
        while self.offered and stock.builds() < self._max_builds and self._may_build(None):
            self.offered -= 1
            stock.spare[stock.build(Slot(now, self.generation, is_offered=True))] = None
        if self.tiers.follows:
            return
        # Refill leaves a place for a cold start, and while builds fail it tries one at a time.
        most = 1 if self._past.backoff else self._max_builds - 1 or 1
        hoping, (wanted, for_hot) = len(self._line.hoping), self.tiers.shortfalls()
        wanted, for_hot = wanted + hoping, for_hot + hoping
        if now < self._past.retry_pause_at:
            wanted, self._refill_at = for_hot, self._past.retry_pause_at
        while wanted > len(stock.spare) < most and stock.builds() < self._max_builds:
            if len(stock.spare) >= for_hot and not self._capacity.admits_warm():
                self.lacks_room = True
                break
            if not self._may_build(None):
                self._give_way(next(iter(stock.retiring), None))
                break
            stock.spare[stock.build(Slot(now, self.generation))] = None

    def _to_stage(self) -> int:
        return min(self.tiers.size, self.table.idle)

    def _may_build(self, claim: Claim | None) -> bool:
        admitted = self._capacity.admits(claim)
        self.lacks_room |= not admitted
        return admitted

    def _give_up(self, slot: Slot, reason: str) -> None:
        """A claim that it was being built for gets another build."""
        claim = None if slot.state is State.LEASED else slot.claim
        self._stock.destroy(slot, reason)
        if claim:
            self._line.put(claim, self._line.cold)

    def _give_way(self, slot: Slot | None) -> None:
        """Destroy `slot` to free capacity for its replacement, one slot at a time."""
        if slot and not (self._stock.builds() or self.table.destroying):
            self._stock.destroy(slot, "it made room for its replacement")

    def _slot_is_due(self, slot: Slot, now: float) -> None:
        if slot.state is State.LEASED:
            limit = show_seconds(slot.lease_timeout)
            self._stock.destroy(slot, f"it outlived its lease_timeout of {limit}")
        elif slot.state is State.WARM:
            self.tiers.warm_is_due(slot, now)
        elif now >= slot.expire_at:
            self._stock.destroy(slot, "it expired")
        elif slot.outdated and self.table.idle > self.tiers.hot_target:
            self._stock.destroy(slot, _OUTDATED)
        else:
            if now >= slot.check_at:
                slot.check_at = math.inf
                self._stock.unchecked[slot] = None
            if now >= slot.idle_at and slot.state is State.HOT:
                self.tiers.cool(slot)
            if slot.state in (State.HOT, State.CHECKING):
                self._stock.schedule(slot, now)
