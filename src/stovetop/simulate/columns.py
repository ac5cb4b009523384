"""Which of a table's columns has the times, and which, if any, the counts."""

import re
from collections import Counter
from collections.abc import Callable

from ..errors import ConfigError
from . import times
from .table import SAMPLE, Table

_TIME = re.compile(
    r"(event|log|unix|arrival)?(time(stamp)?|date(time)?|ts|t|epoch|arrival|arrived|created"
    r"|start(ed)?|bucket|second|minute|hour|day|offset|elapsed|zeit(stempel)?|datum)s?"
)
_NOT_TIME = re.compile(r"duration|inter\w*|gap|delta|latency|response|wait|took|per|count")
_COUNT = re.compile(r"count|cnt|claims|requests|reqs|arrivals|hits|calls|anzahl|rps|qps|rpm")
_NOT_COUNT = re.compile(r"tokens?|bytes|retry|retries|errors?|id|[cg]pus?")
_MAYBE_COUNT = (["n"], ["num"], ["value"], ["total"], ["sum"])
_NUMERIC = re.compile(r"[-+]?[0-9][0-9.,' _\xa0\u202feE+-]*")
_PER = {"per h(our)?": 3600, "per min(ute)?|rpm": 60, "per s(ec(ond)?)?|rps|qps|rate": 1}


def name(table: Table, column: int) -> str:
    return table.header[column] if table.header and column < len(table.header) else ""


def label(table: Table, column: int) -> str:
    return repr(name(table, column)[:40]) if name(table, column) else str(column + 1)


def cells(table: Table, column: int) -> list[str]:
    for line, row in zip(table.lines, table.rows, strict=True):
        if len(row) <= column:
            raise ConfigError(f"line {line} has no column {label(table, column)}")
    return [row[column] for row in table.rows]


def of_times(table: Table, given: str | None) -> list[int]:
    """Return the column of times, or a column of dates and one of their times of day."""
    days = _mostly(table, lambda cell: ":" not in cell and times.is_date(cell))
    clocks = _mostly(table, times.CLOCK.fullmatch)[:1]
    numbers, named = _mostly(table, times.NUMBER.fullmatch), _named(table, _TIME, _NOT_TIME)
    counted = [column for column in numbers if column in named]
    epochs = _mostly(table, times.is_epoch)
    if given:
        fitting = [_chosen(table, given, "--time-column")]
    elif fitting := _mostly(table, times.is_date):
        if fitting == days and not clocks:  # A finer time may stand beside the date.
            fitting = [column for column in counted if column in epochs] or fitting + counted
        elif not clocks:
            fitting = [column for column in fitting if column not in days]
    else:
        fitting = [column for column in epochs if column in named] or epochs or counted
        is_unnamed = not table.header or not any(map(_NOT_TIME.fullmatch, words(table, 0)))
        if not fitting and is_unnamed and (len(table.rows[0]) == 1 or not table.header):
            fitting = [0]
    if len(fitting) > 1:
        labels = " and ".join(label(table, column) for column in fitting)
        raise ConfigError(
            f"columns {labels} hold times; choose the claims' with --time-column, or export one "
            "column that has the whole time"
        )
    if not fitting:
        raise ConfigError(
            "no column holds times such as 2025-01-31T09:30:00Z, or Unix time; if one holds "
            "seconds from the start, name it with --time-column"
        )
    return fitting + clocks * (fitting[0] in days)


def of_counts(table: Table, taken: list[int], given: str | None, is_binned: bool) -> int | None:
    """Return the column of counts, if any. `is_binned` says that times look like intervals'."""
    if given:
        return None if given.lower() == "none" else _chosen(table, given, "--count-column")
    # A column with no name, beside others that have one, numbers the rows.
    numeric = [
        column
        for column in _mostly(table, _NUMERIC.fullmatch)
        if column not in taken and (name(table, column) or not table.header)
    ]
    named = [column for column in _named(table, _COUNT, _NOT_COUNT) if column not in taken]
    if len(named) > 1:
        named = [column for column in named if column in numeric]
    if len(named) == 1:
        return named[0]
    likely = [n for n in numeric if not table.header or words(table, n) in _MAYBE_COUNT]
    if is_binned and not named and len(likely) == 1:
        return likely[0]
    if not (doubtful := named or likely or numeric * is_binned):
        return None
    labels = " or ".join(label(table, column) for column in doubtful[:5])
    raise ConfigError(
        f"column {labels} may count claims; if so name it with --count-column, and if each row "
        "is one claim give --count-column none"
    )


def rate_unit(table: Table, column: int) -> int | None:
    """Return a rate's unit in seconds, if the column's name says that it holds a rate."""
    text = " ".join(words(table, column))
    return next((unit for mark, unit in _PER.items() if re.search(rf"\b({mark})\b", text)), None)


def words(table: Table, column: int) -> list[str]:
    text = name(table, column).replace("/", " per ")
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", text)]


def _named(table: Table, wanted: re.Pattern[str], unwanted: re.Pattern[str]) -> list[int]:
    return [
        column
        for column in range(len(table.rows[0]))
        if any(map(wanted.fullmatch, found := words(table, column)))
        and not any(map(unwanted.fullmatch, found))
    ]


def _mostly(table: Table, test: Callable[[str], object]) -> list[int]:
    """Return the columns whose cells mostly pass. A cell that fails is reported later."""
    rows = table.rows[:SAMPLE]
    passed = Counter(column for row in rows for column, cell in enumerate(row) if test(cell))
    return sorted(column for column, count in passed.items() if 2 * count >= len(rows))


def _chosen(table: Table, given: str, option: str) -> int:
    names = [each.lower() for each in table.header or []]
    if given.lower() in names:
        return names.index(given.lower())
    width = len(table.rows[0])
    if given.isdecimal() and len(given) < 9 and 1 <= int(given) <= width:
        return int(given) - 1
    labels = ", ".join(label(table, column) for column in range(min(width, 20)))
    raise ConfigError(f"{option}: there is no column {given!r}; it has {labels}")
