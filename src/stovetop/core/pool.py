"""Every decision of one pool.

The caller reports what happened (`claim`, `ready`, `died`...), then calls `decide`, which compares
what is wanted with what there is and returns the effects that close the gap. It calls `decide`
again at `next_due()`. A pass can be repeated at any time and does no harm.

A claim that cannot be served at once goes through these stages, and may leave from any of them:

    queued     over `max_leases`; first in, first out
    hoping     waiting up to `wait` for a slot that is already on its way
    cold       needs a build of its own, and is first in line for one
    building   has that build

A new template comes in two steps. After `stage`, its slots are built beside the old ones, which go
on serving. After `commit`, only new ones are served.
"""

import itertools
import math
import operator
import random
from collections import Counter, OrderedDict
from collections.abc import Iterable

from ..config.settings import PoolSettings
from ..config.units import seconds, show_seconds
from .builds import Builds
from .effects import Build, Check, Destroy, Effect, Grant, Refuse, Reset
from .limits import Room
from .states import State
from .stats import Stats
from .table import Claim, Slot, Table, Tier
from .timers import Timers

ADOPTED = -1  # the generation of a slot that this pool did not build
MAX_CHECKS = 4  # health checks at a time
REFILL_DELAY = 0.01
SURPLUS_LIFE = 30.0  # how long a slot beyond `size` is kept, in case another claim comes
RESET_SURPLUS_LIFE = 600.0  # Likewise one that was reset, since its pool has asked for reuse.
_CLOSED, _OUTDATED = "the pool was closed", "its template changed"
_START = operator.attrgetter("started")
_IN_UPKEEP = (State.CHECKING, State.RESETTING)
_UNLEASED = (State.BUILDING, State.WARMING, State.STAGED, State.HOT, *_IN_UPKEEP)
_ENDED = (State.DESTROYING, State.HELD, State.GONE)


class PoolCore:
    def __init__(self, settings: PoolSettings, rng: random.Random, room: Room) -> None:
        self.table = Table()
        self.closed = False
        self.generation = 0
        self.staging: int | None = None  # the generation that is being staged
        # Its first build waits its turn as a claim does, so that a busy pool cannot put it off.
        self.trial: Claim | None = None
        self.evictions = 0
        self.lacks_room = False  # whether the last pass left a build undone for `max_slots`
        self.configure(settings)
        self.size = settings.size
        self._rng = rng
        self._room = room
        self._generations = itertools.count(1)
        room.pools.append(self)

        self._queued: OrderedDict[Claim, None] = OrderedDict()
        self._admitted: OrderedDict[Claim, None] = OrderedDict()  # the other three stages
        self._hoping: OrderedDict[Claim, None] = OrderedDict()
        self._cold: OrderedDict[Claim, None] = OrderedDict()
        self._spare: OrderedDict[Slot, None] = OrderedDict()  # builds that no claim owns
        self._staged: dict[Slot, None] = {}  # built or on their way
        self._retiring: OrderedDict[Slot, None] = OrderedDict()
        self._unchecked: OrderedDict[Slot, None] = OrderedDict()
        self._slot_timers: Timers[Slot] = Timers()
        self._claim_timers: Timers[Claim] = Timers()
        self._effects: list[Effect] = []

        self._proven = False  # whether the staged template has built
        self._past = Builds(rng)
        self._quiet_until = -math.inf
        self._refill_at = math.inf  # when a refill that is being held back may start
        self._served: Counter[str] = Counter(hot=0, warm=0, building=0, cold=0)

    # What the pool's owner does

    def configure(self, settings: PoolSettings) -> None:
        """All but the size. Slots and leases keep the lifetimes that they were given."""
        self._max_leases = settings.max_leases or math.inf
        self._reuses = settings.reuse == "reset"
        self._max_builds = settings.max_builds
        self._wait = seconds(settings.wait)
        self._ttl = seconds(settings.ttl)
        self._lease_timeout = seconds(settings.lease_timeout)
        self._health_interval = seconds(settings.health_interval)

    def resize(self, size: int) -> None:
        shrunk, self.size = size < self.size, size
        while shrunk and self.table.idle > size and (slot := self.table.oldest_hot()):
            self._destroy(slot, "the pool was made smaller")

    def evict(self, slot: Slot, reason: str) -> None:
        assert slot.state in (State.HOT, State.STAGED)
        self.evictions += 1
        self._destroy(slot, reason)

    def stage(self, now: float) -> int:
        self.unstage()
        self.staging, self.trial = next(self._generations), Claim(now, math.inf)
        return self.staging

    def is_staged(self) -> bool:
        """Whether the template has built, and `commit` would leave as many slots hot as now."""
        return self._proven and len(self.table[State.STAGED]) >= min(self.size, self.table.idle)

    def unstage(self) -> None:
        self.staging, self.trial, self._proven = None, None, False
        for slot in list(self._staged):
            self._destroy(slot, "its template did not come into force")

    def commit(self, now: float) -> None:
        assert self.staging is not None
        self.generation, staged, self._staged = self.staging, self._staged, {}
        self.unstage()
        self._past.forgive()
        for slot in self._unleased():
            if slot not in staged:
                claim = slot.claim
                self._destroy(slot, _OUTDATED)
                if claim:
                    self._go_cold(claim)
        for slot in staged:
            if slot.state is State.STAGED:
                self.table.move(slot, "ready")
                self._park(slot, now)
            else:
                self._spare[slot] = None

    def drain(self) -> None:
        """Serve no further claim, and destroy every slot that is not leased."""
        self.closed = True
        self.unstage()
        for claim in [*self._admitted, *self._queued]:
            self._refuse(Refuse(claim, "closed"))
        for slot in self._unleased():
            self._destroy(slot, _CLOSED)

    def close(self) -> None:
        self.drain()
        for slot in list(self.table[State.LEASED]):
            self._destroy(slot, _CLOSED)

    # What holders do

    def claim(self, claim: Claim) -> None:
        if self.closed:
            self._effects.append(Refuse(claim, "closed"))
        else:
            self._queued[claim] = None
            self._claim_timers.set(claim, claim.deadline)

    def cancel(self, claim: Claim, now: float) -> None:
        """The claimant has gone, without ever touching any slot that it was granted."""
        slot = claim.slot
        if not slot or slot.state is not State.LEASED:
            self._withdraw(claim)
        elif self.closed or slot.generation != self.generation:
            self._destroy(slot, _CLOSED if self.closed else _OUTDATED)
        else:
            self._unlink(slot)
            self.table.move(slot, "unused")
            self._park(slot, now)

    def release(self, slot: Slot, reason: str, can_reset: bool = False) -> None:
        wanted = self._reuses and self.size and slot.generation == self.generation
        if can_reset and wanted and not self.closed and slot.state is State.LEASED:
            self._unlink(slot)
            self._slot_timers.clear(slot)
            self.table.move(slot, "reset")
            self._effects.append(Reset(slot, reason))
        elif slot.state is not State.RESETTING:
            self._destroy(slot, reason)

    def adopt(self, claim: Claim) -> Slot:
        """A slot for a lease that another process granted, at `claim.started`."""
        slot = claim.slot = Slot(claim.started, ADOPTED, State.LEASED, claim)
        slot.lease_timeout = self._lease_timeout
        self._slot_timers.set(slot, claim.started + slot.lease_timeout)
        self.table.add(slot)
        self._room.used += 1
        return slot

    def reclaim(self, claim: Claim) -> None:
        """The slot that `claim` got was dead before its first use: it goes first for another."""
        claim.tier = None
        self.claim(claim)
        if not self.closed:
            self._queued.move_to_end(claim, last=False)

    # What backends report. News of a slot that is already being destroyed is ignored.

    def built(self, slot: Slot) -> None:
        if slot.state is State.BUILDING:
            self.table.move(slot, "built")

    def ready(self, slot: Slot, now: float) -> None:
        if slot.state in _ENDED:
            return
        if slot.state is State.WARMING:
            self._past.took(now - slot.started)
            self._spare.pop(slot, None)
            slot.born = now
            self._set_lifetime(slot)
        slot.check_at = now + self._health_interval * self._rng.uniform(0.9, 1.1)
        if slot in self._staged:
            self.table.move(slot, "stage")
            self._proven = True
            return
        if slot.state is State.WARMING:
            self._past.forgive()
        was = slot.state
        self.table.move(slot, "ready")
        if slot.claim:
            self._grant(slot.claim, slot, "cold", now)
        elif was is State.RESETTING:
            self._park_again(slot, now)
        elif was is State.CHECKING and self.table.idle - len(self._retiring) <= self.size:
            self._schedule(slot, now)
        else:
            self._park(slot, now)

    def failed(self, slot: Slot, error: str, now: float) -> None:
        if slot.state in _ENDED:
            return
        self._past.failures += 1
        if slot in self._staged:
            self._destroy(slot, "its build failed")
            self.unstage()
            return
        self._past.back_off(error, now)
        if slot.claim:
            self._refuse(Refuse(slot.claim, "build"))
        self._destroy(slot, "its build failed")

    def died(self, slot: Slot, cause: str, now: float) -> None:
        if slot.state in (State.HOT, State.CHECKING):
            self._past.pause(now)
        self._destroy(slot, cause)

    def stale(self, slot: Slot) -> None:
        if slot.state is State.HOT:
            self._unchecked[slot] = None

    def destroyed(self, slot: Slot) -> None:
        self.table.move(slot, "destroyed")
        self._room.used -= 1

    def held(self, slot: Slot) -> None:
        self.table.move(slot, "hold")
        self._room.used -= 1

    # Decisions

    def decide(self, now: float) -> list[Effect]:
        # Slots expire before claims are served, and claims after, so that a claim which cannot
        # wait at all still gets a hot slot.
        while slot := self._slot_timers.pop_due(now):
            self._slot_is_due(slot, now)
        self._serve(now)
        while claim := self._claim_timers.pop_due(now):
            self._claim_is_due(claim, now)
            self._serve(now)
        self._refill_at, self.lacks_room = math.inf, False
        if not self.closed:
            self._build(now)
            self._maintain()
        effects, self._effects = self._effects, []
        return effects

    def next_due(self) -> float:
        """When `decide` must be called again, if nothing happens before."""
        return min(self._slot_timers.next_due(), self._claim_timers.next_due(), self._refill_at)

    def is_full(self) -> bool:
        return self.table.idle >= self.size

    def unbuilt(self) -> Iterable[Claim]:
        """The claims whose builds would start now, if there were room."""
        claims = itertools.chain([self.trial] if self.trial else [], self._cold)
        return itertools.islice(claims, max(0, self._max_builds - self._builds()))

    def stats(self, limits: dict[str, str], held: int = 0) -> Stats:
        return Stats(
            size=self.size,
            hot=self.table.idle,
            warm=0,
            building=self._builds(),
            leased=len(self.table[State.LEASED]),
            held=held,
            waiting=len(self._queued) + len(self._admitted),
            claims=dict(self._served),
            build_failures=self._past.failures,
            build_time=self._past.usual_time,
            last_error=self._past.last_error,
            limits=limits,
        )

    def _serve(self, now: float) -> None:
        while self._admitted and (slot := self.table.oldest_hot()):
            self._grant(next(iter(self._admitted)), slot, "building", now)
        # A build or a check that failed leaves someone hoping for nothing.
        while len(self._hoping) > len(self._spare) + self._in_upkeep():
            self._go_cold(next(iter(self._hoping)))
        leased = self.table[State.LEASED]
        while self._queued and len(leased) + len(self._admitted) < self._max_leases:
            claim, _ = self._queued.popitem(last=False)
            # Builds compete with first requests for the processors, so while half the pool is
            # left, refill waits for a pause in the claims.
            plenty = self.table.idle > self.size // 2
            self._quiet_until = now + REFILL_DELAY if plenty else -math.inf
            if slot := self.table.oldest_hot():
                self._grant(claim, slot, "hot", now)
                continue
            self._admitted[claim] = None
            if self._worth_waiting(now):
                self._hoping[claim] = None
                self._claim_timers.set(claim, min(claim.deadline, now + self._wait))
            else:
                self._go_cold(claim)

    def _worth_waiting(self, now: float) -> bool:
        """Whether a slot that nobody else hopes for should be ready within `wait`."""
        place = len(self._hoping) - self._in_upkeep()
        if not self._wait or place >= len(self._spare):
            return False
        if place < 0 or self._past.usual_time is None:
            return True
        # A build that has begun is expected sooner than a cold start, which has not.
        return list(self._spare)[place].started + self._past.usual_time <= now + self._wait

    def _build(self, now: float) -> None:
        while (claim := min(self.unbuilt(), key=_START, default=None)) and self._has_room(claim):
            if self.staging and claim is self.trial:
                self.trial = None
                self._staged[self._start(Slot(now, self.staging))] = None
            else:
                del self._cold[claim]
                claim.slot = self._start(Slot(now, self.generation, claim=claim))
        self._stage(now)
        if now < (allowed_at := max(self._past.retry_at, self._quiet_until)):
            self._refill_at = allowed_at
            return
        # Refill leaves a place for a cold start, and while builds fail it tries one at a time.
        most = 1 if self._past.backoff else max(1, self._max_builds - 1)
        fresh = self.table.idle + len(self.table[State.RESETTING]) - len(self._retiring)
        wanted = min(most, self.size + len(self._hoping) - fresh)
        while len(self._spare) < wanted and self._builds() < self._max_builds:
            if not self._has_room(None):
                self._give_way(next(iter(self._retiring), None))
                break
            self._spare[self._start(Slot(now, self.generation))] = None

    def _stage(self, now: float) -> None:
        # No old slot gives way to a template that has yet to build.
        most = min(self.size, self.table.idle) if self._proven else 0
        while self.staging and len(self._staged) < most and self._builds() < self._max_builds:
            if not self._has_room(None):
                self._give_way(self.table.oldest_hot())
                break
            self._staged[self._start(Slot(now, self.staging))] = None

    def _has_room(self, claim: Claim | None) -> bool:
        admitted = self._room.admits(claim)
        self.lacks_room |= not admitted
        return admitted

    def _give_way(self, slot: Slot | None) -> None:
        """With no room to build a replacement first, slots are replaced one at a time."""
        if slot and not (self._builds() or self.table[State.DESTROYING]):
            self._destroy(slot, "it made room for its replacement")

    def _maintain(self) -> None:
        # A check can be slow, so half of the idle slots stay free for claims.
        most = min(MAX_CHECKS, max(1, self.table.idle // 2))
        while self._unchecked and len(self.table[State.CHECKING]) < most:
            slot, _ = self._unchecked.popitem(last=False)
            self.table.move(slot, "check")
            slot.check_at = math.inf
            self._effects.append(Check(slot))

    def _claim_is_due(self, claim: Claim, now: float) -> None:
        if now >= claim.deadline:
            self._refuse(Refuse(claim, "timeout"))
        else:
            self._go_cold(claim)

    def _slot_is_due(self, slot: Slot, now: float) -> None:
        if slot.state is State.LEASED:
            limit = show_seconds(slot.lease_timeout)
            self._destroy(slot, f"it outlived its lease_timeout of {limit}")
        elif now >= slot.expire_at:
            self._destroy(slot, "it expired")
        else:
            if now >= slot.check_at:
                slot.check_at = math.inf
                self._unchecked[slot] = None
            self._schedule(slot, now)

    # Steps that the decisions share

    def _builds(self) -> int:
        return len(self.table[State.BUILDING]) + len(self.table[State.WARMING])

    def _in_upkeep(self) -> int:
        return sum(len(self.table[state]) for state in _IN_UPKEEP)

    def _unleased(self) -> list[Slot]:
        return [slot for state in _UNLEASED for slot in self.table[state]]

    def _start(self, slot: Slot) -> Slot:
        self.table.add(slot)
        self._room.used += 1
        self._effects.append(Build(slot))
        return slot

    def _park(self, slot: Slot, now: float) -> None:
        """Settle a slot that has just become hot."""
        if self.table.idle - len(self._admitted) > self.size and slot not in self._retiring:
            if self._retiring:
                self._destroy(next(iter(self._retiring)), "it was replaced")
            else:
                slot.retire_at, slot.expire_at = now, min(slot.expire_at, now + SURPLUS_LIFE)
        self._schedule(slot, now)

    def _park_again(self, slot: Slot, now: float) -> None:
        """A slot that was reset is next in line, so that steady claims need no builds."""
        self._set_lifetime(slot)
        if self.table.idle - len(self._admitted) - len(self._retiring) > self.size:
            slot.retire_at, slot.expire_at = now, min(slot.expire_at, now + RESET_SURPLUS_LIFE)
        self._schedule(slot, now)

    def _set_lifetime(self, slot: Slot) -> None:
        # Slots that were born together must not all be replaced together.
        slot.retire_at = slot.born + self._ttl * self._rng.uniform(0.75, 0.95)
        slot.expire_at = slot.born + self._ttl

    def _schedule(self, slot: Slot, now: float) -> None:
        due = min(slot.check_at, slot.expire_at)
        if now >= slot.retire_at:
            self._retiring[slot] = None
        else:
            due = min(due, slot.retire_at)
        self._slot_timers.set(slot, due)

    def _go_cold(self, claim: Claim) -> None:
        self._hoping.pop(claim, None)
        self._cold[claim] = None
        self._claim_timers.set(claim, claim.deadline)

    def _grant(self, claim: Claim, slot: Slot, tier: Tier, now: float) -> None:
        if claim.slot is slot:
            self._unlink(slot)
        self._withdraw(claim)
        self._retiring.pop(slot, None)
        if self._unchecked.pop(slot, False) is None:
            slot.check_at = now  # It is still owed a check, should it come back unused.
        self.table.move(slot, "grant")
        slot.claim, claim.slot, claim.tier = claim, slot, tier
        self._served[tier] += 1
        slot.lease_timeout = self._lease_timeout
        self._slot_timers.set(slot, now + slot.lease_timeout)
        self._effects.append(Grant(claim, slot))

    def _refuse(self, refusal: Refuse) -> None:
        self._withdraw(refusal.claim)
        self._effects.append(refusal)

    def _withdraw(self, claim: Claim) -> None:
        """Take a claim out of every stage. A build that it had goes on, for whoever is next."""
        for stage in (self._queued, self._admitted, self._hoping, self._cold):
            stage.pop(claim, None)
        self._claim_timers.clear(claim)
        if claim.slot:
            self._spare[claim.slot] = None
            self._unlink(claim.slot)

    def _unlink(self, slot: Slot) -> None:
        if slot.claim:
            slot.claim.slot = None
            slot.claim = None

    def _destroy(self, slot: Slot, reason: str) -> None:
        if slot.state in _ENDED:
            return
        for group in (self._spare, self._staged, self._retiring, self._unchecked):
            group.pop(slot, None)
        self._unlink(slot)
        self._slot_timers.clear(slot)
        self.table.move(slot, "destroy")
        self._effects.append(Destroy(slot, reason))
