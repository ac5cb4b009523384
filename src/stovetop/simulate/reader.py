"""From a user's export to rows of claims. It guesses only where there is one sensible reading."""

import contextlib
import datetime
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..config.settings import within
from ..errors import ConfigError
from . import columns, table, times
from .table import Table
from .times import NUMBER, UnreadableError
from .trace import Rows

_MAX_GAP = 366 * 86400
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
    """Read a trace's rows. `note` gets what was assumed, and what may surprise."""
    with within("standard input" if path == "-" else path):
        found = table.load(path)
        taken = columns.of_times(found, hints.time_column)
        when, order = _times(found, taken, hints, note)
        has_others = len(found.rows[0]) > len(taken)
        is_binned = has_others and (hints.interval is not None or _is_binned(when))
        if (column := columns.of_counts(found, taken, hints.count_column, is_binned)) is None:
            if has_others:
                label = columns.label(found, taken[0])
                note(f"each row is one claim, at the time in column {label}")
            return Rows(when, None, hints.interval or _resolution(when, note))
        with _located(found, cells := columns.cells(found, column)):
            counts = _counts(cells, found.separator, note)
        interval, unit = _interval(when, hints.interval), columns.rate_unit(found, column)
        factor = interval / unit if unit and interval else 1
        what = f"the claims in {interval:g} s" if factor == 1 else f"a rate for {interval:g} s"
        note(f"column {columns.label(found, column)} has {what}")
        rows = Rows(when, [counts[index] * factor for index in order], interval)
        _remark_on(rows, note)
        return rows


@contextlib.contextmanager
def _located(found: Table, cells: list[str]) -> Iterator[None]:
    try:
        yield
    except UnreadableError as fault:
        line, cell = found.lines[fault.index], cells[fault.index][:80]
        raise ConfigError(f"line {line}: {cell!r} {fault.why}") from None


def _times(
    found: Table, taken: list[int], hints: Hints, note: Callable[[str], None]
) -> tuple[list[float], list[int]]:
    """Return the times in order, and the row that each is from."""
    cells = list(map(" ".join, zip(*(columns.cells(found, n) for n in taken), strict=True)))
    with _located(found, cells):
        words = columns.words(found, taken[0])
        when = times.read(cells, words, hints.time_unit, hints.date_order, hints.zone, note)
        order = sorted(range(len(when)), key=when.__getitem__)
        for earlier, later in itertools.pairwise(order):
            if (gap := when[later] - when[earlier]) > _MAX_GAP:
                odd = earlier if order.index(earlier) < len(order) / 2 else later
                raise UnreadableError(odd, f"is {gap / 86400:.0f} days from the others")
    return sorted(when), order


def _is_binned(when: list[float]) -> bool:
    steps = _steps(when)
    is_even = len(when) > 2 and max(steps.values(), default=0) >= 0.8 * (len(when) - 1)
    return is_even or (steps.total() > 1 and bool(_grid(when, least=10)))


def _counts(cells: list[str], separator: str | None, note: Callable[[str], None]) -> list[float]:
    counts, blanks = [], 0
    for index, cell in enumerate(cells):
        plain = re.sub(r"(?<=[0-9])[' _\xa0\u202f](?=[0-9]{3})", "", cell)
        if re.fullmatch(r"[1-9][0-9]{0,2}[.,][0-9]{3}", plain) and separator not in (",", None):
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
    """Return the step that nearly all others are multiples of, allowing for jitter."""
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
    """Return 0, which keeps rounded times as they are and errs towards a larger pool."""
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
    rises = sum(earlier <= later for earlier, later in itertools.pairwise(rows.counts))
    if rises >= max(20, 0.95 * (len(rows.counts) - 1)) and len(set(rows.counts)) > rises / 4:
        note("its counts hardly fall; if they are a running total, export each interval's increase")
