"""A text file as a table: its separator, its header if it has one, and its rows."""

import contextlib
import csv
import gzip
import io
import re
import sys
import zlib
from collections.abc import Iterator
from typing import NamedTuple, cast

from ..config import text
from ..errors import ConfigError
from . import times

SAMPLE = 200  # rows, from which a table's shape is judged
_MAX_LINE = 1 << 20
_MAX_COLUMNS = 1 << 14  # as in a spreadsheet
_SEPARATORS = "\t;|,"
_OTHER_KINDS = {
    b"PK\3\4": "a spreadsheet or a zip file",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"PAR1": "a Parquet file",
    b"SQLi": "a database",
}
_RULE_OR_FOOTER = re.compile(r"[+=|: ]*-[-+=|: ]*|\([0-9]+ rows?( affected)?\)|```\w*")
# A date and its time of day are one cell, in a table that spaces separate.
_SPACED_CELL = re.compile(rf"\S{{1,30}}[-/.]\S{{1,30}} +{times.CLOCK.pattern}(?= |$)|\S+", re.I)


class Table(NamedTuple):
    header: list[str] | None
    rows: list[list[str]]  # never empty
    lines: list[int]  # where each row is in the file
    separator: str | None


def load(path: str) -> Table:
    """Read the table in a file, or in stdin if `path` is `-`."""
    lines = list(_lines(path))
    found = [(n, line) for n, line in enumerate(lines, 1) if _has_content(line)]
    if not found:
        raise ConfigError("it is empty")
    if found[0][1].lstrip().startswith(("{", "[{", '["')) or found[0][1].strip() == "[":
        raise ConfigError("this is JSON; export it as CSV, with a column of times")
    if declared := re.fullmatch(r'"?sep=([^"])"?', found[0][1], re.IGNORECASE):
        separator, found = declared[1], found[1:]
    else:
        separator = _separator([line for _, line in found[:SAMPLE]])
    records = list(_records(found, separator))
    for number, cells in records:
        if len(cells) > _MAX_COLUMNS:
            raise ConfigError(f"line {number} has {len(cells):,} columns; give each time a row")
    first = next((n for n, (_, cells) in enumerate(records) if _is_data(cells)), None)
    if first is None:
        raise ConfigError("it has no row with a time, such as 2025-01-31T09:30:00Z or Unix time")
    header = records[first - 1][1] if first else None
    if (
        first > 1
        and all(records[first - 2][1])
        and len(records[first - 2][1]) == len(header or ()) > 1
    ):
        header = records[first - 2][1]  # The row between has units.
    headings = [cells for _, cells in records[max(0, first - 2) : first]]
    kept = [record for record in records[first:] if record[1] not in headings]  # of joined files
    if len(kept) > 1 and kept[-1][1][0].lower() in ("total", "grand total", "sum"):
        kept.pop()
    return Table(header, [cells for _, cells in kept], [line for line, _ in kept], separator)


def _lines(path: str) -> Iterator[str]:
    try:
        with contextlib.ExitStack() as stack:
            file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
            start = cast(io.BufferedReader, file).peek(4)[:4]
            if kind := _OTHER_KINDS.get(start):
                raise ConfigError(f"this is {kind}; export it as CSV")
            source = gzip.GzipFile(fileobj=file) if start.startswith(b"\x1f\x8b") else file
            for number, line in enumerate(text.lines(lambda: source.read(1 << 16), _MAX_LINE), 1):
                if "\0" in line or len(line) > _MAX_LINE:
                    raise ConfigError(f"line {number} is not a row of text; export the file as CSV")
                yield line
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise ConfigError(f"it cannot be read: {cause}") from None


def _has_content(line: str) -> bool:
    line = line.strip()
    if line[:1].isdigit():
        return True
    return bool(line) and not line.startswith("#") and not _RULE_OR_FOOTER.fullmatch(line)


def _separator(lines: list[str]) -> str | None:
    """Guess the separator. Return None if spaces separate the cells, or each line is one."""
    if all(times.is_date(line.strip()) for line in lines[len(lines) > 1 :]):
        # What follows a comma may be a count. Milliseconds have three digits, with any zeros.
        tails = [line.strip().rpartition(",")[2] for line in lines[1:] if "," in line]
        if "," not in lines[0] or (not any(map(str.isdigit, tails)) and len(lines) > 1):
            return None
        if all(len(tail) == 3 for tail in tails) and any(tail[0] == "0" for tail in tails):
            return None
    fitting = {}
    for separator in _SEPARATORS:
        with contextlib.suppress(csv.Error):
            rows = list(csv.reader(lines, delimiter=separator))
            if 2 * sum(len(row) > 1 for row in rows) >= len(rows):
                fitting[separator] = rows[-20:]
    if len(fitting) > 1:  # A column of text, such as browsers' names, may be full of another.
        for separator, rows in fitting.items():
            timed = (any(_is_time(cell.strip()) for cell in row[:_MAX_COLUMNS]) for row in rows)
            if 2 * sum(timed) >= len(rows):
                return separator
    return next(iter(fitting), "," if '"' in lines[-1] else None)


def _records(
    found: list[tuple[int, str]], separator: str | None
) -> Iterator[tuple[int, list[str]]]:
    if separator is None:
        is_one_column = all(_is_time(line.strip()) for _, line in found[1:3] or found)
        for number, line in found:
            cells = [line] if is_one_column else [cell[0] for cell in _SPACED_CELL.finditer(line)]
            yield number, [cell.strip().strip('"') for cell in cells]
        return
    lines = (line for _, line in found)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for row in reader:
            if reader.line_num - done > SAMPLE or (
                reader.line_num == len(found) > done + 1 and '"' not in found[-1][1]
            ):
                raise csv.Error("a quote is opened and not closed")
            if any(cells := [cell.strip() for cell in row]):
                yield found[done][0], cells
            done = reader.line_num
    except csv.Error as error:
        raise ConfigError(f"line {found[done][0]}: {error}") from None


def _is_time(cell: str) -> bool:
    return bool(times.NUMBER.fullmatch(cell)) or times.is_date(cell)


def _is_data(cells: list[str]) -> bool:
    """Return whether a row is data. One with a faulty time must not pass for the header."""
    return any(_is_time(cell) for cell in cells) or bool(re.match("[0-9]{2}", cells[0]))
