"""From a user's export to rows of claims. It guesses only where there is one sensible reading."""

import datetime
import itertools
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from ..config.settings import within
from ..errors import ConfigError
from . import table, times
from .table import SAMPLE, Table
from .times import NUMBER, UnreadableError
from .trace import Rows

_MAX_GAP = 366 * 86400
_TIME_WORDS = re.compile(
    r"(event|log|unix|arrival)?(time(stamp)?|date(time)?|ts|t|epoch|arrival|arrived|created|start(ed)?"
    r"|bucket|second|minute|hour|offset|elapsed|zeit(stempel)?|datum)s?"
)
_COUNT_WORDS = re.compile(r"count|cnt|n|num|claims|requests|reqs|arrivals|hits|calls|value|anzahl")
_NOT_CLAIMS = re.compile(r"tokens?|bytes|retry|retries|errors?|id")
_BLANK = ("", "-", "nan", "null", "none", "na", "n/a", "\\n", "undefined")


class Hints(NamedTuple):
    """The options of `stovetop simulate` that say how to read a trace."""

    time_column: str | None = None
    count_column: str | None = None  # "none" if each row is one claim
    interval: float | None = None
    time_unit: str | None = None
    date_order: str | None = None
    zone: datetime.tzinfo | None = None


def read(path: str, hints: Hints, note: Callable[[str], None]) -> Rows:
    """`note` gets what was assumed, and what may surprise."""
    with within("standard input" if path == "-" else path):
        found = table.load(path)
        columns = _time_columns(found, hints.time_column)
        cells = _cells(found, columns[0])
        if columns[1:]:
            cells = [" ".join(both) for both in zip(cells, _cells(found, columns[1]), strict=True)]
        try:
            name = _name(found, columns[0])
            when = times.read(cells, name, hints.time_unit, hints.date_order, hints.zone, note)
            order = sorted(range(len(when)), key=when.__getitem__)
            for earlier, later in itertools.pairwise(order):
                if (gap := when[later] - when[earlier]) > _MAX_GAP:
                    odd = earlier if order.index(earlier) < len(order) / 2 else later
                    raise UnreadableError(odd, f"is {gap / 86400:.0f} days from the others")
            when.sort()
            if (column := _count_column(found, columns, when, hints.count_column)) is None:
                return Rows(when, None, hints.interval or _resolution(when, note))
            counts = _counts(cells := _cells(found, column), found.separator, note)
        except UnreadableError as fault:
            line, cell = found.lines[fault.index], cells[fault.index][:80]
            raise ConfigError(f"line {line}: {cell!r} {fault.why}") from None
        rows = Rows(when, [counts[index] for index in order], _interval(when, hints.interval))
        _remark_on(rows, note)
        return rows


def _name(found: Table, column: int) -> str:
    return (found.header or [])[column] if column < len(found.header or []) else ""


def _label(found: Table, column: int) -> str:
    return repr(_name(found, column)[:40]) if _name(found, column) else str(column + 1)


def _words(found: Table, column: int) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", _name(found, column))]


def _cells(found: Table, column: int) -> list[str]:
    try:
        return [row[column] for row in found.rows]
    except IndexError:
        line = next(n for n, row in zip(found.lines, found.rows, strict=True) if len(row) <= column)
        raise ConfigError(f"line {line} has no column {_label(found, column)}") from None


def _mostly(found: Table, test: Callable[[str], object]) -> list[int]:
    """The columns whose cells mostly pass. One that does not is reported later, with its line."""
    rows = found.rows[:SAMPLE]
    passed = Counter(column for row in rows for column, cell in enumerate(row) if test(cell))
    return sorted(column for column, count in passed.items() if 2 * count >= len(rows))


def _chosen(found: Table, given: str, option: str) -> int:
    names = [name.lower() for name in found.header or []]
    if given.lower() in names:
        return names.index(given.lower())
    width = len(found.rows[0])
    if given.isdecimal() and len(given) < 9 and 1 <= int(given) <= width:
        return int(given) - 1
    labels = ", ".join(_label(found, column) for column in range(min(width, 20)))
    raise ConfigError(f"{option}: there is no column {given!r}; it has {labels}")


def _time_columns(found: Table, given: str | None) -> list[int]:
    """One, or a column of dates and one of their times of day."""
    numbers = _mostly(found, NUMBER.fullmatch)
    named = [
        n for n in range(len(found.rows[0])) if any(map(_TIME_WORDS.fullmatch, _words(found, n)))
    ]
    if given:
        fitting = [_chosen(found, given, "--time-column")]
    elif not (fitting := _mostly(found, times.is_date)):
        fitting = _mostly(found, times.is_epoch)
        fitting = [n for n in fitting if n in named] or fitting
        fitting = fitting or [n for n in numbers if n in named]
        if not fitting and (len(found.rows[0]) == 1 or (0 in numbers and not found.header)):
            fitting = [0]
    if len(fitting) > 1:
        labels = " and ".join(_label(found, column) for column in fitting)
        raise ConfigError(f"columns {labels} hold times; choose the claims' with --time-column")
    if not fitting:
        raise ConfigError(
            "no column holds times such as 2025-01-31T09:30:00Z, or Unix time; if one holds "
            "seconds from the start, name it with --time-column"
        )
    is_split = fitting[0] in _mostly(found, lambda cell: ":" not in cell and times.is_date(cell))
    return fitting + (_mostly(found, times.CLOCK.fullmatch)[:1] if is_split else [])


def _count_column(
    found: Table, taken: list[int], when: list[float], given: str | None
) -> int | None:
    if given:
        return None if given.lower() == "none" else _chosen(found, given, "--count-column")
    numeric = _mostly(
        found, lambda cell: re.fullmatch(r"[-+]?[0-9][0-9.,' _\xa0\u202feE+-]*", cell)
    )
    # A column with no name, beside others that have one, numbers the rows.
    others = [n for n in numeric if n not in taken and (_name(found, n) or not found.header)]
    named = [
        column
        for column in range(len(found.rows[0]))
        if (words := _words(found, column)) and column not in taken
        if any(map(_COUNT_WORDS.fullmatch, words)) and not any(map(_NOT_CLAIMS.fullmatch, words))
    ]
    if len(named) > 1:
        named = [column for column in named if column in others]
    steps = _steps(when)
    is_even = len(when) > 2 and bool(steps) and steps.most_common(1)[0][1] >= 0.8 * (len(when) - 1)
    if len(named) == 1:
        return named[0]
    if not others or (found.header and not named and not is_even):
        return None
    if not found.header and len(others) == 1 and (is_even or _grid(when, least=10)):
        return others[0]
    labels = " or ".join(_label(found, column) for column in (named or others)[:5])
    raise ConfigError(
        f"column {labels} may count claims; if so name it with --count-column, and if each row "
        "is one claim give --count-column none"
    )


def _counts(cells: list[str], separator: str | None, note: Callable[[str], None]) -> list[float]:
    counts, blanks = [], 0
    for index, cell in enumerate(cells):
        plain = re.sub(r"(?<=[0-9])[' _\xa0\u202f](?=[0-9]{3})", "", cell)
        if re.fullmatch(r"[1-9][0-9]{0,2}[.,][0-9]{3}", plain) and separator == ";":
            raise UnreadableError(index, "may be thousands or a fraction; export plain numbers")
        if re.fullmatch(r"[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]+)?", plain):
            plain = plain.replace(",", "")
        if plain.lower() in _BLANK:
            plain, blanks = "0", blanks + 1
        if not NUMBER.fullmatch(plain) or not 0 <= (count := float(plain.replace(",", "."))) < 1e15:
            raise UnreadableError(index, "is not a count of claims, which is a number from 0 up")
        counts.append(count)
    if blanks:
        note(f"{blanks} rows have no count, and were read as 0")
    return counts


def _steps(when: list[float]) -> Counter[float]:
    steps = Counter(round(later - earlier, 3) for earlier, later in itertools.pairwise(when))
    del steps[0.0]
    return steps


def _grid(when: list[float], least: float = 0.0) -> float | None:
    """The step of which nearly all others are multiples, give or take a collector's jitter."""
    steps = _steps(when)
    if not steps:
        return None
    middle = sorted(steps.elements())[steps.total() // 2]
    for step in (middle, steps.most_common(1)[0][0], min(steps)):
        shares = ((other / step, count) for other, count in steps.items())
        fits = sum(n for share, n in shares if share > 0.5 and abs(share - round(share)) <= 0.1)
        if fits >= 0.95 * steps.total() and step >= least:
            return step
    return None


def _interval(when: list[float], given: float | None) -> float:
    if given is None and (given := _grid(when)) is None:
        raise ConfigError(
            "its rows have counts, but do not show how long an interval each covers; give "
            "--interval, as in --interval 1m, or --interval 0 if each row's claims came at once"
        )
    return given


def _resolution(when: list[float], note: Callable[[str], None]) -> float:
    """Times that were rounded are kept as they are, which errs towards a larger pool."""
    if len(set(when)) < len(when) / 2 and (step := _grid(when, least=10)):
        note(
            f"its times fall on steps of {step:g} s, so claims come in bursts; if they were only "
            f"rounded, spread them with --interval {step:g}s"
        )
    return 0.0


def _remark_on(rows: Rows, note: Callable[[str], None]) -> None:
    assert rows.counts is not None
    distinct = len(set(rows.times))
    if repeats := len(rows.times) - distinct:
        note(f"{repeats} rows repeat a time, and their counts were added to it")
    if rows.interval:
        missing = round((rows.times[-1] - rows.times[0]) / rows.interval) + 1 - distinct
        if missing > 0:
            note(f"{missing} intervals have no row, and were read as having no claims")
    counts = rows.counts
    if len(counts) >= 20 and counts[0] < counts[-1] and counts == sorted(counts):
        note("its counts never fall; if they are a running total, export each interval's increase")
