"""Which of a pool's idle slots are hot and which are warm.

Every slot is built hot, and one that is not needed there is paused. A hot slot that stays idle for
`idle_timeout` is paused too, and lowers the hot target by one; each claim raises it by one again.

A lazy pool has no warm tier. Its `size` is the most slots that it keeps idle. It builds ahead only
up to `min_size`, leased slots included, and destroys a slot that stays idle for `idle_timeout`.

A pool that follows another replica wants just the hot slots that it has, whatever its sizes.
"""

import math
from typing import NamedTuple

from ..config.settings import PoolSettings
from ..config.units import seconds
from .effects import Pause, Resume
from .line import Line
from .stock import Stock
from .table import Slot

SURPLUS_LIFE = 30.0  # how long a slot beyond `size` is kept, in case another claim comes
RESET_SURPLUS_LIFE = 600.0  # Likewise one that was reset, since its pool has asked for reuse.


class SizePlan(NamedTuple):
    """The arguments of `Tiers.resize`."""

    size: int
    warm_size: int
    slack: int = 0
    floor: int = 0
    ahead: float = math.inf

    @classmethod
    def first(cls, settings: PoolSettings) -> "SizePlan":
        return cls(settings.first_size, 0 if settings.size == "auto" else settings.warm_size)


class Tiers:
    def __init__(self, stock: Stock, line: Line, settings: PoolSettings) -> None:
        self.size, self.warm_size, self._slack, self._floor, self._ahead = SizePlan.first(settings)
        self._stock = stock
        self._table = stock.table
        self._line = line
        self._demand = math.inf  # hot slots, as far as claims have shown
        self._min_size, self._idle_timeout = settings.min_size, seconds(settings.idle_timeout)
        self._idle_rule_changed = False
        self.follows = False

    def follow(self, follows: bool) -> None:
        if follows != self.follows:
            self.follows, self._demand, self._idle_rule_changed = follows, math.inf, True
            self._trim()

    def configure(self, settings: PoolSettings) -> None:
        self._at_once, self.is_lazy = settings.max_builds, settings.is_lazy
        rule = settings.min_size, seconds(settings.idle_timeout)
        if rule != (self._min_size, self._idle_timeout):
            self._min_size, self._idle_timeout = rule
            self._demand, self._idle_rule_changed = math.inf, True

    def restart_idle_clocks(self, now: float) -> None:
        """Restart the slots' idle clocks, if the settings that they were set by have changed."""
        if self._idle_rule_changed:
            self._idle_rule_changed = False
            for slot in (*self._table.hot, *self._table.checking):
                self._rest(slot, now)

    @property
    def hot_target(self) -> int:
        if self.follows:
            return self._table.idle
        if self.is_lazy:
            return max(0, self._kept_ahead() - len(self._table.leased) - len(self._line.admitted))
        if self._demand >= self.size:
            return self.size
        return int(max(self.least, self._demand))

    @property
    def plan(self) -> SizePlan:
        return SizePlan(self.size, self.warm_size, self._slack, self._floor, self._ahead)

    @property
    def least(self) -> int:
        """The slots that idleness leaves."""
        return min(max(self._min_size, self._floor), self.size)

    def resize(
        self, size: int, warm_size: int, slack: int = 0, floor: int = 0, ahead: float = math.inf
    ) -> None:
        """Set the sizes, and destroy any surplus.

        Up to `slack` further slots are kept but not replaced. Idleness leaves `floor` hot.
        A lazy pool keeps no more than `ahead` for the sake of `floor` or `min_size`.
        """
        self._ahead = ahead
        shrunk = min(size - self.size, warm_size - self.warm_size) + slack < self._slack
        self.size, self.warm_size, self._slack, self._floor = size, warm_size, slack, floor
        if shrunk:
            self._trim()

    def _trim(self) -> None:
        if self.follows:
            return
        size, warm_size, slack = self.size, self.warm_size, self._slack
        to_promote = max(0, self.hot_target - self._hot())
        while len(warm := self._table.warm) > warm_size + slack + to_promote:
            self._stock.destroy(next(iter(warm)), "the pool was made smaller")
        most = size + self._warm_shortfall() + max(0, slack - max(0, len(warm) - warm_size))
        while self._table.idle > most and (slot := self._table.oldest_hot()):
            self._stock.destroy(slot, "the pool was made smaller")

    def note_claim(self) -> None:
        self._demand = self.hot_target + 1 if self._demand < self.size else math.inf

    def takes_back(self) -> bool:
        """Return whether the pool has a use for a slot that is being released."""
        return self._free() < self.size if self.is_lazy else bool(self.size or self.warm_size)

    def is_full(self) -> bool:
        warm = len(self._table.warm)
        return self._table.idle >= self.hot_target and warm >= self.warm_size

    def free_warm(self) -> int:
        """Count the slots that a further claim could wake; negative if too many claims wait."""
        table = self._table
        return len(table.pausing) + len(table.warm) + len(table.resuming) - len(self._line.waking)

    def shortfalls(self) -> tuple[int, int]:
        """Return how many slots both tiers lack, and how many of those the hot one does."""
        # One that is on its way to be warm is left to be so.
        for_hot = self.hot_target - self._hot()
        if warm := self._warm():
            awaited = max(0, len(self._line.waking) - len(self._table.resuming))
            awaited += len(self._line.hoping)
            warm = min(warm, max(self.warm_size + awaited, len(self._table.warm)))
        for_both = for_hot + self.warm_size - warm
        return for_both, for_hot if for_hot < for_both else for_both

    def wake(self) -> None:
        warm, resuming = self._table.warm, self._table.resuming
        while warm and len(resuming) < len(self._line.waking):
            self._resume(next(iter(warm)))

    def promote(self) -> None:
        warm, resuming = self._table.warm, self._table.resuming
        while warm and len(resuming) < self._at_once:
            coming = max(0, len(self._stock.spare) - self._warm_shortfall())
            if self._hot() + coming >= self.hot_target:
                break
            self._resume(next(iter(warm)))

    def demote(self) -> None:
        while self._warm_shortfall() and self._counted_on() > self.hot_target:
            hot = reversed(self._table.hot)
            if not (slot := next((slot for slot in hot if slot not in self._stock.retiring), None)):
                break
            self.pause(slot)

    def park(self, slot: Slot, now: float) -> None:
        """Settle a slot that has just become hot."""
        retiring, idle_at = self._stock.retiring, math.inf
        surplus = self._table.idle - len(self._line.admitted) - self.hot_target
        if self.is_lazy and not retiring:
            if self._free() > self.size and not self._line.hoping:
                self._stock.destroy(slot, "the pool has its size without it")
                return
        elif surplus > 0 and slot not in retiring:
            if retiring:
                self._stock.destroy(old := next(iter(retiring)), "it was replaced")
                idle_at = old.idle_at  # Else a short `ttl` would keep the pool from cooling.
            elif surplus > self._slack:
                self._unless_wanted_warm(slot, now, SURPLUS_LIFE)
        self._rest(slot, now, idle_at)

    def park_again(self, slot: Slot, now: float) -> None:
        """Settle a slot that was reset. It is next in line, so steady claims need no builds."""
        if not self.is_lazy and self._counted_on() - len(self._line.admitted) > self.hot_target:
            self._unless_wanted_warm(slot, now, RESET_SURPLUS_LIFE)
        self._rest(slot, now)

    def cool(self, slot: Slot) -> None:
        """Pause or destroy a slot that has been idle for `idle_timeout`, if it can be spared."""
        slot.idle_at, floor = math.inf, self.least
        if self.follows:
            return
        if self.is_lazy:
            if self._free() + len(self._table.leased) > self._kept_ahead():
                self._stock.destroy(slot, "it was idle")
            return
        if slot in self._stock.retiring and self._table.idle > floor:
            self._stock.destroy(slot, "it was idle")
        elif slot not in self._stock.retiring and self._counted_on() > floor:
            self.pause(slot)
        else:
            return
        self._demand = min(self.hot_target, self._table.idle)

    def pause(self, slot: Slot) -> None:
        self._stock.reserve(slot, "pause")
        self._stock.effects.append(Pause(slot))

    def paused(self, slot: Slot, now: float) -> None:
        self._table.move(slot, "paused")
        life = RESET_SURPLUS_LIFE if self._idle_timeout == math.inf else self._idle_timeout
        is_extra = len(self._table.warm) > self.warm_size
        self._stock.timers.set(slot, min(slot.retire_at, now + life if is_extra else math.inf))

    def warm_is_due(self, slot: Slot, now: float) -> None:
        """Destroy a warm slot whose time is up. The hot tier serves until it is replaced."""
        if now >= slot.retire_at:
            self._stock.destroy(slot, "its template changed" if slot.outdated else "it expired")
        elif len(self._table.warm) > self.warm_size:
            self._stock.destroy(slot, "it was idle")
        else:
            self._stock.timers.set(slot, slot.retire_at)

    def _free(self) -> int:
        return self._table.idle + len(self._table.resetting)

    def _kept_ahead(self) -> int:
        return int(min(self.least, self._ahead))

    def _counted_on(self) -> int:
        return self._table.idle - len(self._stock.retiring)

    def _hot(self) -> int:
        """Count the slots that will be hot, and free, with no further build."""
        coming = len(self._table.resetting) + len(self._table.resuming) - len(self._stock.for_warm)
        return self._counted_on() + coming - len(self._line.waking)

    def _warm(self) -> int:
        return len(self._table.pausing) + len(self._table.warm) + len(self._stock.for_warm)

    def _warm_shortfall(self) -> int:
        return self.warm_size and max(0, self.warm_size - self._warm())

    def _unless_wanted_warm(self, slot: Slot, now: float, life: float) -> None:
        if not self._warm_shortfall():
            slot.retire_at, slot.expire_at = now, min(slot.expire_at, now + life)
            self._table.put_first(slot)  # To claim it leaves no gap to fill.

    def _rest(self, slot: Slot, now: float, idle_at: float = math.inf) -> None:
        slot.idle_at = min(idle_at, now + self._idle_timeout)
        self._stock.schedule(slot, now)

    def _resume(self, slot: Slot) -> None:
        self._stock.reserve(slot, "resume")
        self._stock.effects.append(Resume(slot))
