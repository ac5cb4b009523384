"""A trace: when claims came. It is made from rows of arrivals or of counts, thinned or scaled."""

import math
import random
from array import array
from collections.abc import Iterable
from typing import NamedTuple

from ..errors import ConfigError

MAX_CLAIMS = 20_000_000


class Trace(NamedTuple):
    times: "array[float]"  # Unix seconds, in order
    start: float
    end: float


class Rows(NamedTuple):
    """Each row's claims came in the `interval` that begins at its time."""

    times: list[float]  # in order
    counts: list[float] | None  # None if each row is one claim
    interval: float


def from_history(counts: Iterable[tuple[int, float]]) -> Rows:
    pairs = list(counts)
    return Rows([float(second) for second, _ in pairs], [count for _, count in pairs], 1.0)


def arrivals(rows: Rows, scale: float = 1.0, seed: int = 0) -> Trace:
    """Make a trace, spreading counts at random over their interval. No row affects an earlier one.

    `scale` multiplies the claims: its whole part copies each, and its fraction picks among them.
    """
    counts = [1.0] * len(rows.times) if rows.counts is None else rows.counts
    if (total := sum(counts) * scale) > MAX_CLAIMS:
        fits = scale * MAX_CLAIMS / total / 20
        raise ConfigError(
            f"it has {total:,.0f} claims, and at most {MAX_CLAIMS:,} can be simulated; for about "
            f"a million, thin it with --scale {fits:.1g}"
        )
    draw = random.Random(seed).random
    copies, share = divmod(scale, 1)

    def passed_over() -> float:
        """Draw how many claims come before the next that is picked."""
        return math.log1p(-draw()) // math.log1p(-share) if share else math.inf

    times: list[float] = []
    owed, skip = 0.0, passed_over()
    for time, count in zip(rows.times, counts, strict=True):
        whole, owed = divmod(owed + count, 1)
        claims = int(whole * copies)
        while skip < whole:
            claims, skip = claims + 1, skip + 1 + passed_over()
        skip -= whole
        if rows.interval:
            times += [time + draw() * rows.interval for _ in range(claims)]
        else:
            times += [time] * claims
    times.sort()
    return Trace(array("d", times), rows.times[0], rows.times[-1] + rows.interval)
