"""One of the daemon's pools: the sizes that it asks for, and those that it gets."""

import dataclasses

from ..config.file import Config, PoolConfig
from ..core.stats import SizingStats, Stats
from ..core.tiers import SizePlan
from ..engine.engine import Engine
from ..engine.observer import Observer
from ..sizing.sizer import Sizer


class PoolObserver(Observer):
    def claimed(self, tier: str, took: float) -> None:
        pass

    def ran_empty(self) -> None:
        """Note that a claim started cold, though the pool was to have slots ready."""

    def resized(self, old: int, new: int, reason: str) -> None:
        pass

    def retargeted(self, old: int, sizing: SizingStats, cause: str) -> None:
        """Note the sizer's new target, which the limits or `observe_only` may keep from it."""


@dataclasses.dataclass
class ServedPool:
    name: str
    config: PoolConfig
    engine: Engine
    observer: PoolObserver
    sizer: Sizer
    share: SizePlan  # its sizer's plan, under `max_slots`
    target: int  # its sizer's, as last reported
    ahead: int = 0  # for a pool of agents, as the dispatcher allows

    def claimed(self, tier: str, took: float) -> None:
        self.observer.claimed(tier, took)
        tiers = self.engine.core.tiers
        if tier == "cold" and tiers.size and not tiers.is_lazy:
            self.observer.ran_empty()

    def keep_ahead(self, count: int) -> None:
        if count != self.ahead:
            self.ahead = count
            self.engine.resize(self.engine.core.tiers.plan._replace(ahead=count))

    def resize(self, ceiling: int | None, reason: str) -> None:
        """Resize the pool to its share, under memory's `ceiling`. The warm tier shrinks first."""
        plan, tiers = self.share, self.engine.core.tiers
        if ceiling is not None:
            size = min(plan.size, ceiling)
            warm = min(plan.warm_size, ceiling - size)
            plan = SizePlan(size, warm, min(plan.slack, ceiling - size - warm), plan.floor)
        old, new = tiers.size, plan.size
        if self.config.settings.size == "auto":  # Its policy sizes both tiers as one.
            old, new = old + tiers.warm_size, new + plan.warm_size
        if new != old:
            self.observer.resized(old, new, reason)
        tiers.resize(*plan._replace(ahead=self.ahead))

    def why_short(self, stats: Stats, config: Config) -> str | None:
        """Say why the pool has fewer hot slots than were declared, if it has."""
        core, declared, share = self.engine.core, self.sizer.plan.size, self.share
        max_slots = config.limits.max_slots
        if core.closed:
            return "the daemon is stopping"
        if core.tiers.is_lazy:
            return self._why_few_members(stats, config)
        if stats.last_error and (stats.hot < max(1, declared) or stats.warm < share.warm_size):
            return f"builds are failing: {stats.last_error}"
        if activity := self.engine.activity():
            return f"it is {activity}"
        if core.tiers.follows:
            return None if stats.hot >= declared else "another replica leads it, and keeps no more"
        if stats.hot >= declared or stats.size > core.tiers.hot_target <= stats.hot:
            return None  # In the second case it has been idle.
        if stats.size < share.size:
            return f"memory is short, so it keeps {stats.size} for now"
        # A policy counts on builds: they are most of a busy pool, and no shortfall.
        is_auto = self.config.settings.size == "auto"
        if stats.hot + is_auto * stats.building >= share.size:
            clamped = f"clamped from {declared} to {share.size} by max_slots = {max_slots}"
            return clamped if share.size < declared else None
        if core.lacks_room:
            return f"all max_slots = {max_slots} are in use"
        most = self.config.settings.max_builds
        if is_auto and stats.building >= most - 1:
            return f"it is filling, as fast as max_builds = {most} allows"
        return "it is filling"

    def _why_few_members(self, stats: Stats, config: Config) -> str | None:
        declared, dispatch = self.sizer.plan.size, config.dispatch
        if stats.last_error:
            return f"builds are failing: {stats.last_error}"
        if stats.size < self.share.size:
            return f"memory is short, so it keeps {stats.size} for now"
        clamped = f"clamped from {declared} to {stats.size}"
        if stats.size < dispatch.effective_size(declared):
            return f"{clamped} by max_slots = {config.limits.max_slots}"
        if stats.size < declared:
            return f"{clamped} by {dispatch.describe_cap()}"
        return None if self.engine.core.tiers.is_full() else "it is filling"
