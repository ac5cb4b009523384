"""A pool's `sizing` table: its policy, and its schedules."""

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..errors import ConfigError
from .settings import Count, PoolSettings, Settings, refuse_unknown, within

DEFAULT_POLICY = "base_stock"
_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY = 86400


class ScheduleSettings(Settings, frozen=True, kw_only=True):
    """docs/configuration.md explains each of these."""

    start: str
    end: str
    timezone: str
    min_size: Count
    days: str | Sequence[str] = "mon-sun"


class Schedule(NamedTuple):
    start: int  # seconds after midnight, by the clock on the wall
    length: int
    days: frozenset[int]  # on which it starts; Monday is 0
    zone: datetime.tzinfo
    min_size: int

    def covers(self, now: float, lead: float) -> bool:
        """Return whether the schedule is in force, or will be within `lead` seconds."""
        return self._began_within(now, self.length) or self._began_within(now + lead, lead)

    def _began_within(self, now: float, span: float) -> bool:
        local = datetime.datetime.fromtimestamp(now, self.zone)
        since = local.hour * 3600 + local.minute * 60 + local.second - self.start
        return since % _DAY < span and (local.weekday() - (since < 0)) % 7 in self.days


class Sizing(NamedTuple):
    policy: object  # a name, or a policy itself; None if only a fixed size counts
    options: dict[str, Any]
    observe_only: bool
    schedules: list[Schedule]


def read(settings: PoolSettings, is_shared: bool = True) -> Sizing:
    """Read a pool's `sizing`. A shared table may name a policy that the pool has no use for."""
    given = {} if settings.sizing is None else settings.sizing
    keys = dict(given) if isinstance(given, Mapping) else {"policy": given}
    with within("sizing"):
        observe_only = keys.pop("observe_only", False)
        if not isinstance(observe_only, bool):
            raise ConfigError("observe_only: write true or false, without quotes")
        if observe_only and settings.size == "auto":
            raise ConfigError("observe_only: set `size` to the number that is to serve meanwhile")
        with within("schedule"):
            schedules = _schedules(keys.pop("schedule", []), settings.max_size)
        if settings.size != "auto" and not observe_only:
            if keys and not is_shared:
                raise ConfigError(
                    f'{next(iter(keys))}: needs size = "auto", or observe_only = true beside it'
                )
            return Sizing(None, {}, False, schedules)
        return Sizing(keys.pop("policy", DEFAULT_POLICY), keys, observe_only, schedules)


def zone(name: str) -> datetime.tzinfo:
    import zoneinfo  # It is slow to import, and every command reads the configuration.

    try:
        return datetime.UTC if name == "UTC" else zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        has_any = bool(zoneinfo.available_timezones())
        fix = 'write one such as "Europe/Berlin"' if has_any else "run `pip install tzdata`"
        raise ConfigError(f"timezone: there is no time zone {name[:100]!r}; {fix}") from None


def _schedules(given: object, max_size: int | None) -> list[Schedule]:
    tables = [given] if isinstance(given, Mapping) else given
    if not isinstance(tables, list) or not all(isinstance(table, Mapping) for table in tables):
        raise ConfigError("write each as a table, under [[pools.NAME.sizing.schedule]]")
    return [_schedule(table, max_size) for table in tables]


def _schedule(table: Mapping[str, Any], max_size: int | None) -> Schedule:
    refuse_unknown(table, ScheduleSettings.__struct_fields__)
    if missing := [key for key in ("start", "end", "timezone", "min_size") if key not in table]:
        raise ConfigError(f"each needs {' and '.join(missing)}")
    as_text: dict[str, Any] = {
        k: str(v) if isinstance(v, datetime.time) else v for k, v in table.items()
    }
    keys = ScheduleSettings(**as_text)
    if max_size is not None and keys.min_size > max_size:
        raise ConfigError(f"min_size: {keys.min_size} is more than max_size, which is {max_size}")
    start, end = _time_of_day(keys.start, "start"), _time_of_day(keys.end, "end")
    if start == end:
        raise ConfigError('end: is the same as start; a whole day is from "00:00" to "24:00"')
    length = (end - start) % _DAY or _DAY
    return Schedule(start % _DAY, length, _days(keys.days), zone(keys.timezone), keys.min_size)


def _time_of_day(text: str, key: str) -> int:
    match = re.fullmatch(r"([0-9]{1,2}):([0-5][0-9])(?::([0-5][0-9]))?", text.strip())
    if match and (time := int(match[1]) * 3600 + int(match[2]) * 60 + int(match[3] or 0)) <= _DAY:
        return time
    raise ConfigError(f'{key}: cannot read {text[:100]!r}; write a time such as "17:30"')


def _days(given: str | Sequence[str]) -> frozenset[int]:
    days: set[int] = set()
    for span in (given if isinstance(given, str) else ",".join(given)).split(","):
        first, last = (_day(name) for name in (span.split("-", 1) * 2)[:2])
        days.update((first + step) % 7 for step in range((last - first) % 7 + 1))
    return frozenset(days)


def _day(name: str) -> int:
    for number, day in enumerate(_DAYS):
        if len(name.strip()) >= 3 and day.startswith(name.strip().lower()):
            return number
    raise ConfigError(f'days: cannot read {name[:100]!r}; write "mon-fri", or ["sat", "sun"]')
