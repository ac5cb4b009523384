"""One pool's slots: the work that is ordered for each, and the times at which each needs some."""

import math
import random
from collections import OrderedDict
from typing import Any

from ..config.settings import PoolSettings
from ..config.units import seconds
from .effects import Build, Check, Destroy, Effect
from .limits import Capacity
from .states import State
from .table import Slot, Table
from .timers import Timers

MAX_CHECKS = 4  # health checks at a time
ENDED = frozenset((State.DESTROYING, State.HELD, State.GONE))


class Stock:
    def __init__(self, rng: random.Random, capacity: Capacity[Any]) -> None:
        self.table = Table()
        self.effects: list[Effect] = []
        self.timers: Timers[Slot] = Timers()
        self.spare: OrderedDict[Slot, None] = OrderedDict()  # builds that no claim owns
        self.staged: dict[Slot, None] = {}  # built or on their way
        self.retiring: OrderedDict[Slot, None] = OrderedDict()  # hot, and not counted on
        self.unchecked: OrderedDict[Slot, None] = OrderedDict()
        self.for_warm: dict[Slot, None] = {}  # to be paused once they are reset
        self._rng = rng
        self._capacity = capacity

    def configure(self, settings: PoolSettings) -> None:
        self._ttl = seconds(settings.ttl)
        self._health_interval = seconds(settings.health_interval)

    def builds(self) -> int:
        return len(self.table.building) + len(self.table.warming)

    def unleased(self) -> list[Slot]:
        states = (state for state in State if state is not State.LEASED and state not in ENDED)
        return [slot for state in states for slot in self.table[state]]

    def add(self, slot: Slot) -> Slot:
        self.table.add(slot)
        self._capacity.used += 1
        return slot

    def build(self, slot: Slot) -> Slot:
        self.effects.append(Build(slot))
        return self.add(slot)

    def remove(self, slot: Slot, event: str) -> None:
        self.table.move(slot, event)
        self._capacity.used -= 1

    def reserve(self, slot: Slot, event: str) -> None:
        """Take a slot out of every plan, for work whose answer will settle it again."""
        for group in (self.spare, self.staged, self.retiring, self.unchecked, self.for_warm):
            if slot in group:
                del group[slot]
        self.timers.clear(slot)
        self.table.move(slot, event)

    def destroy(self, slot: Slot, reason: str) -> None:
        if slot.state not in ENDED:
            slot.unlink()
            self.reserve(slot, "destroy")
            self.effects.append(Destroy(slot, reason))

    def start_checks(self) -> None:
        # A check can be slow, so half of the idle slots stay free for claims.
        most = min(MAX_CHECKS, max(1, self.table.idle // 2))
        while self.unchecked and len(self.table.checking) < most:
            slot, _ = self.unchecked.popitem(last=False)
            self.table.move(slot, "check")
            slot.check_at = math.inf
            self.effects.append(Check(slot))

    def set_lifetime(self, slot: Slot) -> None:
        # Slots that were born together must not all be replaced together.
        share = self._rng.uniform(0.75, 0.95)
        slot.retire_at = -math.inf if slot.outdated else slot.born + self._ttl * share
        slot.expire_at = slot.born + self._ttl

    def set_next_check(self, slot: Slot, now: float) -> None:
        slot.check_at = now + self._health_interval * self._rng.uniform(0.9, 1.1)

    def schedule(self, slot: Slot, now: float) -> None:
        """Set the timer of a slot that is hot, or being checked."""
        idle_at = slot.idle_at if slot in self.table.hot else math.inf
        if (retire_at := slot.retire_at) <= now:
            self.retiring[slot], retire_at = None, math.inf
        self.timers.set(slot, min(slot.check_at, slot.expire_at, idle_at, retire_at))
