"""A trace's column of times, in the forms that databases, spreadsheets and logs write."""

import contextlib
import datetime
import functools
import re
from collections.abc import Callable, Sequence

from ..errors import ConfigError

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "h": 3600.0, "d": 86400.0}
NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]{1,2})?")
_DIGIT, _MARKS = re.compile(r"\d"), re.compile(r"[-/.,]")
_EPOCH = 1e8, 4.2e9  # from 1973 to 2103
_SPREADSHEET = 36_526, 55_000  # from 2000 to 2050, in days from 1900
_UNIT_WORDS = {
    "ms": r"ms|milli\w*",
    "us": r"us|micro\w*",
    "ns": r"ns|nano\w*",
    "s": "s|sec(ond)?s?",
    "m": "min(ute)?s?",
    "h": "hours?",
    "d": "days?",
}
_LATEST = 2e11  # Python's dates end soon after.
# Spaces belong to what follows them, or a padded cell could be matched in countless ways.
_CLOCK = (
    r"([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}(?:[.,][0-9]+)?))?(?:\s*([ap])\.?m\.?)?"
    r"(?:\s*(z|utc|gmt))?(?:\s*([+-][0-9]{2}(?::?[0-9]{2})?))?(?:\s*utc)?"
)
CLOCK = re.compile(_CLOCK, re.IGNORECASE)
_MOMENT = re.compile(
    rf"\[?(?:[a-z]{{3}},? (?=.*[a-z]{{3}}.*:))?(.*?)(?:[\s,@t:]+{_CLOCK}\s*)?\]?", re.I
)
_COMPACT = re.compile(r"20[0-9]{6}(?:[0-9]{2}){0,3}")  # 202501310930
_DATES = (
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%d/%b/%Y", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y"),
    *("%b %d, %Y", "%B %d, %Y", "%b %d %Y"),
)
DATE_ORDERS = {
    "dmy": ("%d/%m/%Y", "%d/%m/%y", "%d-%m-%Y"),
    "mdy": ("%m/%d/%Y", "%m/%d/%y", "%m-%d-%Y"),
}


class UnreadableError(Exception):
    """The cell at `index` is not what its column holds."""

    def __init__(self, index: int, why: str) -> None:
        self.index, self.why = index, why


def is_date(text: str) -> bool:
    """Return whether `text` is a date, with or without a time of day. A plain number is not."""
    if NUMBER.fullmatch(text) or not _DIGIT.search(text):
        return False
    for order in DATE_ORDERS:
        with contextlib.suppress(ValueError):
            return bool(_moment(text, order))
    return False


def is_epoch(text: str) -> bool:
    return bool(NUMBER.fullmatch(text) and _epoch_unit(_number(text)))


def read(
    cells: Sequence[str],
    words: list[str],
    unit: str | None,
    order: str | None,
    zone: datetime.tzinfo | None,
    note: Callable[[str], None],
) -> list[float]:
    """Read cells as Unix seconds. `words` are the column's name; `note` gets what was assumed."""
    if not NUMBER.fullmatch(cells[0]):
        return _from_dates(cells, order, zone, note)
    if not unit and all(map(_COMPACT.fullmatch, cells)):
        spelt = [f"{cell[:8]}T{cell[8:] or '00'}" for cell in cells]
        if isinstance(_moments_or_fault(spelt, None), list):
            return _from_dates(spelt, order, zone, note)
    numbers = []
    for index, cell in enumerate(cells):
        if not NUMBER.fullmatch(cell):
            raise UnreadableError(index, "is not a number, as the times before it are")
        numbers.append(_number(cell))
    factor = UNITS[unit or _guess_unit(numbers, words, note)]
    if abs(furthest := max(numbers, key=abs)) * factor > _LATEST:
        why = "lies beyond the year 8000; mend it, or give the times' unit with --time-unit"
        raise UnreadableError(numbers.index(furthest), why)
    return [number * factor for number in numbers]


def _number(text: str) -> float:
    return float(text.replace(",", "."))


def _epoch_unit(number: float) -> str | None:
    fitting = (u for u in ("s", "ms", "us", "ns") if _EPOCH[0] <= number * UNITS[u] < _EPOCH[1])
    return next(fitting, None)


def _guess_unit(numbers: list[float], words: list[str], note: Callable[[str], None]) -> str:
    # Times from the start of a trace can be as large as Unix times, but they begin near zero.
    ordered = sorted(numbers)
    unit = _epoch_unit(ordered[len(ordered) // 2])
    if unit and unit == _epoch_unit(ordered[len(ordered) // 50]) and ordered[0] > ordered[-1] / 1e4:
        return unit
    for unit, pattern in _UNIT_WORDS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return unit
    if _SPREADSHEET[0] < ordered[0] and ordered[-1] < _SPREADSHEET[1]:
        raise ConfigError(
            "its times may be a spreadsheet's days; give --time-unit d, or --time-unit s"
        )
    if max(numbers) >= _EPOCH[0]:
        raise ConfigError(
            f"its times run from {min(numbers):.0f} to {max(numbers):.0f}, which is not Unix time "
            "in any one unit; mend the odd rows, or give the unit with --time-unit"
        )
    note("its times are too small to be Unix time, and were read as seconds (see --time-unit)")
    return "s"


def _from_dates(
    cells: Sequence[str],
    order: str | None,
    zone: datetime.tzinfo | None,
    note: Callable[[str], None],
) -> list[float]:
    moments = _moments(cells, order) if order else _in_the_order_that_fits(cells)
    naive = [index for index, moment in enumerate(moments) if moment.tzinfo is None]
    if naive and zone is None:
        if len(naive) < len(moments):
            raise UnreadableError(naive[0], "has no time zone, and others have; give --timezone")
        note("its times have no zone, and were read as UTC (see --timezone)")
    for index in naive:
        moments[index] = moments[index].replace(tzinfo=zone or datetime.UTC)
    return [moment.timestamp() for moment in moments]


def _in_the_order_that_fits(cells: Sequence[str]) -> list[datetime.datetime]:
    if _moments_or_fault(cells[:1], "dmy") == _moments_or_fault(cells[:1], None):
        return _moments(cells, None)
    readings = [_moments_or_fault(cells, order) for order in DATE_ORDERS]
    fitting = [each for each in readings if isinstance(each, list)]
    if not fitting:
        faults = (each for each in readings if isinstance(each, UnreadableError))
        raise max(faults, key=lambda fault: fault.index)
    if fitting[0] != fitting[-1]:
        raise ConfigError(
            f"a date such as {cells[0]!r} may have the day or the month first, and no row shows "
            "which; give --date-order dmy, or --date-order mdy"
        )
    return fitting[0]


def _moments_or_fault(
    cells: Sequence[str], order: str | None
) -> list[datetime.datetime] | UnreadableError:
    try:
        return _moments(cells, order)
    except UnreadableError as fault:
        return fault


def _moments(cells: Sequence[str], order: str | None) -> list[datetime.datetime]:
    moments: list[datetime.datetime] = []
    try:
        for cell in cells:
            moments.append(_moment(cell, order))
    except ValueError:
        why = "is not a time; write ISO 8601, as in 2025-01-31T09:30:00Z, or Unix time"
        raise UnreadableError(len(moments), why) from None
    return moments


def _moment(text: str, order: str | None) -> datetime.datetime:
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        if len(text) > 64 or not (match := _MOMENT.fullmatch(text)):
            raise
    date, hour, minute, second, half, utc, offset = match.groups()
    hours = int(hour or 0) if not half else int(hour) % 12 + 12 * (half.lower() == "p")
    seconds = _number(second or "0")
    zone = _offset(offset or "+00") if offset or utc else None
    moment = _date(date, order).replace(hour=hours, minute=int(minute or 0), tzinfo=zone)
    if seconds >= (59 if moment.year == datetime.MAXYEAR else 61):  # No date follows that year.
        raise ValueError(text)
    return moment + datetime.timedelta(seconds=seconds)


@functools.cache
def _offset(text: str) -> datetime.tzinfo | None:
    return datetime.time.fromisoformat(f"00:00{text}").tzinfo


@functools.lru_cache(1024)
def _date(text: str, order: str | None) -> datetime.datetime:
    marks = _MARKS.findall(text)
    for pattern in (*_DATES, *DATE_ORDERS.get(order or "", ())):
        if _MARKS.findall(pattern) == marks:  # strptime is slow, and keeps only five patterns.
            with contextlib.suppress(ValueError):
                return datetime.datetime.strptime(text, pattern)
    raise ValueError(text)
