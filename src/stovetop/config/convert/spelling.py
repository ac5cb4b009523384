"""Writing values as TOML, so that whatever a user's text holds, it stays text."""

import re
from collections.abc import Mapping, Sequence
from decimal import Decimal

Value = str | int | float | bool | Sequence["Value"] | Mapping[str, "Value"]
_ESCAPES = {'"': '\\"', "\\": "\\\\", "\n": "\\n", "\t": "\\t"}


def key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else value(name)


def value(given: Value) -> str:
    if isinstance(given, str):
        return '"' + printable("".join(_ESCAPES.get(c, c) for c in given)) + '"'
    if isinstance(given, Mapping):
        return "{ " + ", ".join(f"{key(k)} = {value(v)}" for k, v in given.items()) + " }"
    if isinstance(given, Sequence):
        return "[" + ", ".join(map(value, given)) + "]"
    return str(given).lower()


def printable(text: str) -> str:
    """Escape text into one line, which can neither end a comment nor steer a terminal."""
    return "".join(c if c.isprintable() else _escaped(ord(c)) for c in text)


def duration(seconds: Decimal) -> str:
    for unit, length in (("h", 3600), ("m", 60)):
        if seconds and seconds % length == 0:
            return f"{seconds // length}{unit}"
    return f"{round(seconds, 9).normalize():f}s"


def size(count: int) -> int | str:
    for unit, length in (("GiB", 2**30), ("GB", 10**9), ("MiB", 2**20), ("MB", 10**6)):
        if count and count % length == 0:
            return f"{count // length}{unit}"
    return count


def _escaped(code: int) -> str:
    return f"\\u{code:04X}" if code < 0x10000 else f"\\U{code:08X}"
