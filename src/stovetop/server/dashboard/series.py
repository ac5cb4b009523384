"""Each pool's recent past, in memory. It is read from what is counted anyway, each second."""

import math
from collections import Counter, deque

import msgspec
import prometheus_client as prometheus

from ...core.stats import Stats

STEPS = {"5m": 2, "1h": 24, "24h": 576}  # by window: the readings in each of its points
POINTS = 150
_STATES = ("hot", "warm", "building", "leased")


class Point(msgspec.Struct, array_like=True, gc=False):
    """The means of one step, which ends at `time`. `static/api.js` has the same order."""

    time: float
    hot: float
    warm: float
    building: float
    leased: float
    demand: float  # claims a second
    forecast: float | None
    claims: int
    hits: int
    median: float | None
    p99: float | None


class _Step:
    """The sums of the readings that will make a point."""

    def __init__(self) -> None:
        self.readings = self.forecasts = self.hits = 0
        self.time = self.seconds = self.forecast = 0.0
        self.slots: Counter[str] = Counter()
        self.within: Counter[float] = Counter()  # claims that took at most so long

    def add(
        self, time: float, seconds: float, stats: Stats, hits: int, within: Counter[float]
    ) -> None:
        self.readings += 1
        self.time = time
        self.seconds += seconds
        self.hits += hits
        self.within.update(within)
        for state in _STATES:
            self.slots[state] += getattr(stats, state)
        if stats.sizing and stats.sizing.policy != "fixed":
            self.forecasts += 1
            self.forecast += stats.sizing.forecast

    def point(self) -> Point:
        claims = self.within[math.inf]
        return Point(
            time=round(self.time, 1),
            **{state: round(self.slots[state] / self.readings, 2) for state in _STATES},
            demand=round(claims / self.seconds, 4),
            forecast=round(self.forecast / self.forecasts, 4) if self.forecasts else None,
            claims=claims,
            hits=self.hits,
            median=_quantile(self.within, 0.5),
            p99=_quantile(self.within, 0.99),
        )


class Series:
    def __init__(self, pool: str, claim_time: prometheus.Histogram) -> None:
        self._pool = pool
        self._claim_time = claim_time
        self._seen: dict[str, Counter[float]] = {}  # by tier, as last read
        self._points = {window: deque[Point](maxlen=POINTS) for window in STEPS}
        self._open = {window: _Step() for window in STEPS}

    def read(self, time: float, seconds: float, stats: Stats) -> None:
        """Take a reading, `seconds` after the last one."""
        new = {tier: self._new_claims(tier, count) for tier, count in stats.claims.items()}
        hits = new["hot"][math.inf] + new["warm"][math.inf]
        within: Counter[float] = Counter()
        for each in new.values():
            within.update(each)  # `+` would drop the empty buckets, and with them their bounds.
        for window, step in self._open.items():
            step.add(time, seconds, stats, hits, within)
            if step.readings == STEPS[window]:
                self._points[window].append(step.point())
                self._open[window] = _Step()

    def points(self, window: str) -> list[Point]:
        step = self._open[window]
        return [*self._points[window], *([step.point()] if step.readings else [])]

    def _new_claims(self, tier: str, count: int) -> Counter[float]:
        before = self._seen.get(tier, Counter())
        if count == before[math.inf]:
            return Counter()
        (family,) = self._claim_time.labels(self._pool, tier).collect()
        buckets = {float(s.labels["le"]): int(s.value) for s in family.samples if s.labels}
        now = self._seen[tier] = Counter(buckets)
        return Counter({bound: now[bound] - before[bound] for bound in now})


def _quantile(within: Counter[float], share: float) -> float | None:
    """Estimate a quantile as Prometheus does, taking claims to be spread evenly over a bucket."""
    wanted, low, below = share * within[math.inf], 0.0, 0
    for bound, count in sorted(within.items()) if wanted else ():
        if count >= wanted:
            high = low if bound == math.inf else bound
            return round(low + (high - low) * (wanted - below) / (count - below), 6)
        low, below = bound, count
    return None
