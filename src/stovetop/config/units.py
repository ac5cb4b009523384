"""Durations and sizes, as people write them."""

import math
import re

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_BYTES = {
    "": 1,
    "b": 1,
    **{f"{prefix}b": 1000**power for power, prefix in enumerate("kmgt", 1)},
    # Kubernetes writes these without the b.
    **{f"{prefix}i{b}": 1024**power for power, prefix in enumerate("kmgt", 1) for b in ("b", "")},
}
_NUMBER = r"([0-9]{1,18}(?:\.[0-9]{1,18})?|\.[0-9]{1,18})"
_SPAN = rf"{_NUMBER}\s*(ms|s|m|h|d)\s*"


def seconds(value: float | str) -> float:
    """Read a number of seconds, or text such as "500ms", "1h30m" or "never" (infinity)."""
    span = -1.0
    if isinstance(value, str):
        text = value.strip().lower()
        if text == "never":
            return math.inf
        if re.fullmatch(_NUMBER, text):
            span = float(text)
        elif re.fullmatch(f"(?:{_SPAN})+", text):
            span = sum(float(count) * _SECONDS[unit] for count, unit in re.findall(_SPAN, text))
    elif isinstance(value, int | float) and not isinstance(value, bool):
        span = value
    if span >= 0:
        return float(span) if span < 1e15 else math.inf
    raise ValueError(
        f'{value!r:.200} is not a duration; write seconds, "500ms", "30s", "5m" or "never"'
    )


def unless_never(span: float | None) -> float | None:
    """Turn infinity into None, for asyncio and JSON."""
    return None if span == math.inf else span


def byte_count(value: int | str) -> int:
    """Read a number of bytes, or text such as "512MiB" or "2GB"."""
    count = -1
    if isinstance(value, str):
        match = re.fullmatch(rf"{_NUMBER}\s*([a-z]*)", value.strip().lower())
        if match and match[2] in _BYTES:
            whole, _, part = match[1].partition(".")
            unit = _BYTES[match[2]]
            count = int(whole or 0) * unit + round(float(f"0.{part}") * unit)
    elif isinstance(value, int) and not isinstance(value, bool):
        count = value
    if not 0 <= count < 2**62:
        raise ValueError(f'{value!r:.200} is not a size; write bytes, "512MiB" or "2GB"')
    return count


def show_seconds(value: float) -> str:
    return f"{value * 1000:.3g} ms" if value < 0.9995 else f"{value:.4g} s"


def show_share(share: float) -> str:
    """Format a share, rounded down so that a near miss does not pass for the target."""
    return f"{math.floor(share * 10_000 + 1e-9) / 100:.2f}%"


def show_bytes(count: int) -> str:
    for unit, size in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if count >= size:
            return f"{count / size:.4g} {unit}"
    return f"{count} bytes"
