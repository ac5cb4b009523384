"""Seasonal: the recent level, plus what this time of day usually adds, plus the trend."""

import math
from statistics import fmean
from typing import Annotated

from msgspec import Meta

from ..config.settings import Duration
from ..config.units import seconds
from ..errors import ConfigError
from .policy import Goal, Observation, show_rate
from .stocking import slots_for
from .traffic import DAY, HOUR, Traffic

_BASE = 3 * HOUR
_INTERVAL = 60.0  # between forecasts


class _Settings(Goal, frozen=True, kw_only=True):
    window: Duration
    safety_margin: Annotated[float, Meta(gt=0, le=100)]
    scale_up_cooldown: Duration
    scale_down_cooldown: Duration


class Seasonal:
    """For traffic that repeats each day. It does not react to bursts."""

    def __init__(
        self,
        *,
        hit_rate: float = 0.99,
        min_size: int = 0,
        max_size: int | None = None,
        window: float | str = "30m",
        safety_margin: float = 1.2,
        scale_up_cooldown: float | str = "5m",
        scale_down_cooldown: float | str = "15m",
    ) -> None:
        self._settings = _Settings(
            hit_rate=hit_rate,
            min_size=min_size,
            max_size=max_size,
            window=window,
            safety_margin=safety_margin,
            scale_up_cooldown=scale_up_cooldown,
            scale_down_cooldown=scale_down_cooldown,
        )
        self.max_size = max_size
        self.forecast = 0.0
        self.reason = "it has no history yet"
        self._window = seconds(window)
        if not 0 < self._window <= DAY:
            raise ConfigError('window: must be more than 0, and at most "1d"')
        self._cooldowns = seconds(scale_down_cooldown), seconds(scale_up_cooldown)
        self._traffic = Traffic()
        self._rate = 0.0  # the forecast that is being stocked for
        self._size = self._settings.fit(1)
        self._looked_at = self._changed_at = -math.inf

    def target(self, observation: Observation) -> int:
        now = observation.now
        self._traffic.add(now, observation.claims)
        is_due = abs(now - self._looked_at) >= _INTERVAL and self._traffic.age >= _INTERVAL
        if is_due and not observation.replayed:
            self._looked_at = now
            self._reconsider(now, observation.build_time)
        return self._size

    def _reconsider(self, now: float, build_time: float) -> None:
        base, time_of_day, trend = self._parts(now)
        self.forecast = max(0.0, base + time_of_day + trend)
        self._size = self._slots(self._rate, build_time)
        wanted = self._slots(self.forecast, build_time)
        if wanted == self._size:
            return
        if abs(now - self._changed_at) >= self._cooldowns[wanted > self._size]:
            self._rate, self._size, self._changed_at = self.forecast, wanted, now
            self.reason = (
                f"it expects {show_rate(self.forecast)}: a base of {base:.3g} a second, "
                f"{time_of_day:+.2g} for the time of day, and {trend:+.2g} for the trend"
            )

    def _slots(self, rate: float, build_time: float) -> int:
        settings = self._settings
        mean = rate * settings.safety_margin * build_time
        return settings.fit(slots_for(mean, 1 - settings.hit_rate))

    def _parts(self, now: float) -> tuple[float, float, float]:
        rate, span = self._traffic.rate, min(_BASE, self._traffic.age)

        def rise(end: float) -> float:
            return rate(end - span / 2, end) - rate(end - span, end - span / 2)

        earlier = [now - back for back in self._traffic.earlier_days(now - span)]
        time_of_day = usual_rise = 0.0
        if earlier:
            time_of_day = fmean(rate(t, t + self._window) - rate(t - span, t) for t in earlier)
            usual_rise = fmean(map(rise, earlier))
        # From the middle of the base to that of the window, but no further ahead than it has seen.
        reach = (span + min(self._window, span)) / span
        return rate(now - span, now), time_of_day, (rise(now) - usual_rise) * reach
