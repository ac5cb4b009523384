"""Stored history as observations, for a policy that has just been made."""

from collections import Counter
from collections.abc import Iterable

_IN_DETAIL = 3600  # The last hour goes by the second, and the rest by the minute.

Steps = list[tuple[float, int]]  # a time, and the claims since the one before


def steps(counts: Iterable[tuple[int, float]], now: float) -> Steps:
    """Turn the claims in each Unix second into steps, leaving out those from `now` on."""
    detail_from = int(now - _IN_DETAIL) // 60 * 60
    bins: Counter[int] = Counter()
    owed = 0.0  # A replica's share may be part of a claim.
    for second, claims in counts:
        if second < now:
            whole, owed = divmod(owed + claims, 1)
            bins[second if second >= detail_from else second // 60 * 60] += int(whole)
    found: Steps = []
    for start in sorted(bins):
        if not found or found[-1][0] < start:
            found.append((start, 0))
        found.append((min(now, start + (1 if start >= detail_from else 60)), bins[start]))
    return [*found, (now, 0)] if found else []
