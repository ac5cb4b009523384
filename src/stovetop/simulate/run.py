"""One run: a pool's core and sizer serve a trace, and builds end on a virtual clock."""

import bisect
import collections
import heapq
import itertools
import math
import random
from typing import NamedTuple

import msgspec

from ..config.settings import PoolSettings
from ..core.effects import Build, Destroy, Grant, Refuse
from ..core.limits import Capacity
from ..core.pool import PoolCore
from ..core.table import Claim, Slot
from ..errors import ConfigError
from ..sizing import replay
from ..sizing.sizer import Sizer
from .trace import Trace

_PERCENTILES = {"p50": 0.5, "p95": 0.95, "p99": 0.99, "p99.9": 0.999, "max": 1.0}
# Slots are all hot, serve once, and never age. Claims wait for as long as it takes.
_MODEL = {
    "warm_size": 0,
    "idle_timeout": "never",
    "reuse": "never",
    "ttl": "never",
    "health_interval": "never",
    "lease_timeout": "never",
    "max_leases": None,
}


class World(NamedTuple):
    """What a pool cannot choose."""

    build_time: float
    fail_rate: float = 0.0
    hold: tuple[float, float] = (0.0, 0.0)  # A lease lasts from the one to the other, evenly.
    learn: float = 0.0  # This much of the trace is history: policies read it, and it is not scored.
    seed: int = 0


class Outcome(msgspec.Struct):
    policy: str
    claims: int
    hits: int
    failed: int  # claims whose build failed
    waits: dict[str, float]
    idle_slot_hours: float
    slot_hours: float  # building, idle and leased
    most_size: int
    most_builds: int
    most_leased: int
    most_slots: int
    sizes: list[tuple[float, int]]  # each change of size, and when

    @property
    def hit_rate(self) -> float:
        return self.hits / self.claims


def run(trace: Trace, settings: PoolSettings, world: World) -> Outcome:
    return _Run(trace, msgspec.structs.replace(settings, **_MODEL), world).outcome()


class _Run:
    def __init__(self, trace: Trace, settings: PoolSettings, world: World) -> None:
        self._trace, self._world = trace, world
        self._random = random.Random(world.seed)
        self._capacity = Capacity[PoolCore]()
        self._core = PoolCore(settings, random.Random(world.seed), self._capacity)
        self._sizer = Sizer(settings)
        self._builds: collections.deque[tuple[float, Slot]] = collections.deque()
        self._leases: list[tuple[float, int, Slot]] = []  # a heap, by when each ends
        self._order = itertools.count()
        self._waits: list[float] = []  # of the claims that missed
        self._sizes: list[tuple[float, int]] = []
        self._hits = self._failed = self._most_builds = self._most_leased = self._most_slots = 0
        self._idle_seconds = self._slot_seconds = 0.0

    def outcome(self) -> Outcome:
        start = self._trace.start + self._world.learn
        first = bisect.bisect_left(self._trace.times, start)
        self._prepare(start, first)
        self._serve(start, first)
        waits, served = sorted(self._waits), self._hits + len(self._waits)
        places = {name: math.ceil(at * served) - self._hits for name, at in _PERCENTILES.items()}
        return Outcome(
            policy=self._sizer.name,
            claims=served + self._failed,
            hits=self._hits,
            failed=self._failed,
            waits={name: waits[place - 1] if place > 0 else 0.0 for name, place in places.items()},
            idle_slot_hours=self._idle_seconds / 3600,
            slot_hours=self._slot_seconds / 3600,
            most_size=max(size for _, size in self._sizes),
            most_builds=self._most_builds,
            most_leased=self._most_leased,
            most_slots=self._most_slots,
            sizes=self._sizes,
        )

    def _prepare(self, start: float, first: int) -> None:
        """Have the pool read its history and fill up, as if it had been started earlier."""
        self._fill(start)
        self._sizer.begin(self._core)
        if self._sizer.policy:
            history = collections.Counter(map(math.floor, self._trace.times[:first]))
            self._sizer.replay(replay.steps(history.items(), start))
        self._steer(start)
        self._fill(start)

    def _fill(self, start: float) -> None:
        while effects := self._core.decide(start - self._world.build_time):
            for effect in effects:
                if type(effect) is Build:
                    self._core.built(effect.slot)
                    self._core.ready(effect.slot, start)
                elif type(effect) is Destroy:
                    self._core.destroyed(effect.slot)

    def _serve(self, now: float, first: int) -> None:
        core, sizer, builds, leases = self._core, self._sizer, self._builds, self._leases
        table, capacity, never, end = core.table, self._capacity, math.inf, self._trace.end
        arrivals = itertools.islice(self._trace.times, first, None)
        arrival = next(arrivals, never)
        while True:
            built = builds[0][0] if builds else never
            released = leases[0][0] if leases else never
            steered = sizer.next_due(core)
            due = min(built, released, arrival, steered, core.next_due())
            if due > now:
                if now < end:
                    span = (due if due < end else end) - now
                    self._idle_seconds += table.idle * span
                    self._slot_seconds += capacity.used * span
                if due > end and arrival == never and not core.waiting:
                    return
                now = due
            if due == built:
                self._finish(builds.popleft()[1], now)
            elif due == released:
                core.release(heapq.heappop(leases)[2], "it was released")
            elif due == arrival:
                core.claim(Claim(now, never))
                arrival = next(arrivals, never)
            elif due == steered and not self._steer(now):
                continue
            self._decide(now)

    def _steer(self, now: float) -> bool:
        """Update the sizer, and return whether the plan changed."""
        sizer, plan = self._sizer, self._sizer.plan
        sizer.update(self._core, now, now)
        if sizer.failure:
            raise ConfigError(f"the policy {sizer.name} failed: {sizer.failure!r}")
        if not self._sizes or sizer.plan.size != plan.size:
            self._sizes.append((now, sizer.plan.size))
        if sizer.plan != plan:
            self._core.tiers.resize(*sizer.plan)
        return sizer.plan != plan

    def _finish(self, slot: Slot, now: float) -> None:
        if self._world.fail_rate and self._random.random() < self._world.fail_rate:
            self._core.failed(slot, "it was made to fail", now)
        else:
            self._core.built(slot)
            self._core.ready(slot, now)

    def _decide(self, now: float) -> None:
        core, (shortest, longest) = self._core, self._world.hold
        effects = core.decide(now)
        while effects:
            for effect in effects:
                if type(effect) is Build:
                    self._builds.append((now + self._world.build_time, effect.slot))
                    self._most_builds = max(self._most_builds, len(self._builds))
                    self._most_slots = max(self._most_slots, self._capacity.used)
                elif type(effect) is Destroy:
                    core.destroyed(effect.slot)
                elif type(effect) is Refuse:
                    self._failed += 1
                elif type(effect) is Grant:
                    if effect.claim.tier == "hot":
                        self._hits += 1
                    else:
                        self._waits.append(now - effect.claim.started)
                    if longest:
                        until = now + self._random.uniform(shortest, longest)
                        heapq.heappush(self._leases, (until, next(self._order), effect.slot))
                        self._most_leased = max(self._most_leased, len(core.table.leased))
                    else:
                        core.release(effect.slot, "it was released")
            # With no limit on slots or leases, the end of one makes way for nothing.
            effects = core.take_effects()
