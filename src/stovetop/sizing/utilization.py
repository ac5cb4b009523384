"""Utilization: a floor from the last week's traffic, and triggers that move the size above it.

A pool's utilization here is the share of its slots that one build time's claims use up.
"""

import datetime
import math
from statistics import fmean
from typing import Annotated

from msgspec import Meta

from ..config.settings import Positive
from ..config.sizing import zone
from ..errors import ConfigError
from .policy import Bounds, Observation, show_rate
from .traffic import HOUR, Traffic

_INTERVAL = 10.0  # between looks at the triggers
_MINUTE = 60.0
_GROWTH, _SHRINKAGE = 1.5, 0.75
_SPIKE = 2.0  # A whole minute at this many times the rate of the hour before is one.
_Factor = Annotated[float, Meta(gt=0, le=100)]


class _Settings(Bounds, frozen=True, kw_only=True):
    headroom: _Factor
    weekday_factor: _Factor
    weekend_factor: _Factor
    timezone: str
    scale_up_above: _Factor
    scale_down_below: _Factor
    max_up_per_minute: Positive
    max_down_per_minute: Positive


class Utilization:
    """It keeps a share of the pool in reserve, whatever hit rate that gives."""

    def __init__(
        self,
        *,
        min_size: int = 0,
        max_size: int | None = None,
        headroom: float = 1.2,
        weekday_factor: float = 1.5,
        weekend_factor: float = 0.8,
        timezone: str = "UTC",
        scale_up_above: float = 0.8,
        scale_down_below: float = 0.3,
        max_up_per_minute: int = 50,
        max_down_per_minute: int = 20,
    ) -> None:
        self._settings = _Settings(
            min_size=min_size,
            max_size=max_size,
            headroom=headroom,
            weekday_factor=weekday_factor,
            weekend_factor=weekend_factor,
            timezone=timezone,
            scale_up_above=scale_up_above,
            scale_down_below=scale_down_below,
            max_up_per_minute=max_up_per_minute,
            max_down_per_minute=max_down_per_minute,
        )
        if scale_down_below >= scale_up_above:
            raise ConfigError("scale_down_below: must be less than scale_up_above")
        self.max_size = max_size
        self.forecast = 0.0
        self.reason = "it has no history yet"
        self._zone = zone(timezone)
        self._traffic = Traffic()
        self._size = self._wanted = self._settings.fit(1)
        self._unspent = 0.0  # of the rate limit: less than one slot
        self._looked_at: float | None = None
        self._doubled_at = -math.inf

    def target(self, observation: Observation) -> int:
        now = observation.now
        self._traffic.add(now, observation.claims)
        if self._looked_at is None or now < self._looked_at or observation.replayed:
            self._looked_at = now
        elif (elapsed := now - self._looked_at) >= _INTERVAL:
            self._looked_at = now
            self._reconsider(now, observation.build_time)
            self._move(elapsed)
        return self._size

    def _reconsider(self, now: float, build_time: float) -> None:
        settings, traffic, size = self._settings, self._traffic, self._size
        recent = traffic.rate(now - _MINUTE, now)
        usual = self._usual(now)
        self.forecast = recent if usual is None else usual
        used = recent * build_time / max(size, 1)
        is_spike = (
            traffic.age >= 2 * _MINUTE
            and recent > _SPIKE * traffic.rate(now - HOUR, now - _MINUTE)
            and abs(now - self._doubled_at) >= _MINUTE
        )
        wanted, reason = self._wanted, self.reason
        if is_spike and used > settings.scale_up_above / _SPIKE:
            self._doubled_at = now
            wanted, reason = 2 * size, f"demand has spiked to {show_rate(recent)}"
        elif used > settings.scale_up_above:
            wanted, reason = max(wanted, math.ceil(size * _GROWTH)), f"utilization is {used:.0%}"
        elif used < settings.scale_down_below:
            wanted, reason = math.floor(size * _SHRINKAGE), f"utilization is {used:.0%}"
        if usual is not None:
            floor = settings.min_size + math.ceil(usual * settings.headroom * build_time)
            if floor > wanted:
                wanted, reason = floor, f"it expects {show_rate(usual)} at this hour"
        self._wanted, self.reason = settings.fit(max(1, wanted)), reason

    def _usual(self, now: float) -> float | None:
        """Return the mean rate around this time in the last seven days, times the day's factor."""
        start, end = now - HOUR / 2, now + HOUR / 2
        if not (days := self._traffic.earlier_days(start)):
            return None
        is_weekend = datetime.datetime.fromtimestamp(now, self._zone).weekday() >= 5
        factor = self._settings.weekend_factor if is_weekend else self._settings.weekday_factor
        return factor * fmean([self._traffic.rate(start - back, end - back) for back in days])

    def _move(self, elapsed: float) -> None:
        gap, settings = self._wanted - self._size, self._settings
        limit = settings.max_up_per_minute if gap > 0 else settings.max_down_per_minute
        steps, self._unspent = divmod(self._unspent + limit * elapsed / _MINUTE, 1)
        self._size += int(max(-steps, min(gap, steps)))
